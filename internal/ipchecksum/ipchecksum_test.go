package ipchecksum

import (
	"math/rand/v2"
	"testing"

	"github.com/gopacket/gopacket"

	"github.com/msf-gateway/msf/test/check"
)

func TestTheExampleOfRFC1071(t *testing.T) {
	check.Equal(t, "sum", Sum(0, []byte{0x00, 0x01, 0xf2, 0x03, 0xf4, 0xf5, 0xf6, 0xf7}), 0xddf2)
}

func TestEveryLengthAndSplitAgreesWithGopacket(t *testing.T) {
	random := rand.NewChaCha8([32]byte{1})
	for length := range 100 {
		data := make([]byte, length)
		check.Must(random.Read(data))
		want := ^gopacket.FoldChecksum(gopacket.ComputeChecksum(data, 0))
		for split := 0; split <= length; split += 2 {
			head := Sum(0, data[:split])
			check.Equal(t, "the continued sum", Sum(head, data[split:]), want)
			check.Equal(t, "the added sums", Add(head, Sum(0, data[split:])), want)
		}
	}
}
