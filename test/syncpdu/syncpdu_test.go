package syncpdu

import (
	"slices"
	"testing"

	"github.com/msf-gateway/msf/test/check"
)

// These are the check values of CRC-6/GSM, which ends by inverting, and of CRC-10/ATM.
func TestTheCRCsAreTheCataloguedOnes(t *testing.T) {
	message := []byte("123456789")
	check.Equal(t, "the header CRC", headerCRC(message)^0x3F, 0x13)
	check.Equal(t, "the payload CRC", payloadCRC(message), 0x199)
}

// dataPDU returns the PDU with a number, in a sequence whose packets have one octet each.
func dataPDU(number byte) []byte {
	b := []byte{0x10, 0, 8, 0, number, 0, 0, 0, number}
	crcs := headerCRC(b)<<10 | payloadCRC([]byte("x"))
	return append(b, byte(crcs>>8), byte(crcs), 'x')
}

func TestAFlippedBitOrAMissingPacketIsFound(t *testing.T) {
	for bit := range 8 * len(dataPDU(0)) {
		b := dataPDU(0)
		b[bit/8] ^= 1 << (bit % 8)
		if _, err := Parse(b); err == nil {
			t.Errorf("bit %d went unnoticed", bit)
		}
	}
	var s Stream
	for _, number := range []byte{0, 1, 3, 4} {
		_, err := s.Read(dataPDU(number))
		check.Equal(t, "a gap", err != nil, number == 3)
	}
}

func FuzzParse(f *testing.F) {
	f.Add(dataPDU(0))
	f.Fuzz(func(t *testing.T, b []byte) {
		p, err := Parse(b)
		if err == nil && p.Type == Data && !slices.Equal(p.Packet, b[11:]) {
			t.Errorf("%x holds %x", b, p.Packet)
		}
	})
}
