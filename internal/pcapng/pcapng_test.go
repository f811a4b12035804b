package pcapng_test

import (
	"bytes"
	"errors"
	"io"
	"strings"
	"testing"
	"time"

	"github.com/gopacket/gopacket/pcapgo"

	"github.com/msf-gateway/msf/internal/pcapng"
	"github.com/msf-gateway/msf/test/check"
)

func packet(name string, length int) pcapng.Packet {
	return pcapng.Packet{
		Interface: pcapng.Interface{Name: name, LinkType: pcapng.RawIP},
		Time:      time.Unix(1800000000, 123456789),
		Data:      make([]byte, length),
	}
}

func exampleFile() []byte {
	file := pcapng.NewFile("an example")
	file.Write(packet("in", 21))
	file.Miss(2)
	file.WriteProgress()
	commented := packet("out", 30)
	commented.Comment = strings.Repeat("é", 40000) // That is longer than an option can be.
	file.Write(commented)
	file.Miss(1)
	file.Finish(pcapng.Ending{Why: "it broke", Failed: true})
	file.Write(packet("late", 1))
	return file.Take()
}

// countPackets reads a file with another reader than ours.
func countPackets(t *testing.T, file []byte) (count uint64) {
	reader := check.Must(pcapgo.NewNgReader(bytes.NewReader(file), pcapgo.DefaultNgReaderOptions))
	for {
		_, _, err := reader.ReadPacketData()
		if errors.Is(err, io.EOF) {
			return count
		}
		check.OK(t, err)
		count++
	}
}

func TestAFileThatIsCutAnywhereIsCopiedInWholeBlocks(t *testing.T) {
	whole := exampleFile()
	summary := check.Must(pcapng.Copy(io.Discard, bytes.NewReader(whole)))
	ending := pcapng.Ending{Why: "it broke", Failed: true}
	want := pcapng.Summary{Packets: 2, Missed: 3, Bytes: int64(len(whole)), Ending: ending}
	check.Equal(t, "the summary", summary, want)

	for length := range len(whole) {
		var copied bytes.Buffer
		summary, err := pcapng.Copy(&copied, bytes.NewReader(whole[:length]))
		check.Is(t, "a cut file", err, io.ErrUnexpectedEOF)
		if summary.Packets > 0 {
			check.Equal(t, "the packets that can be read", countPackets(t, copied.Bytes()), summary.Packets)
		}
	}
}

func TestAFileCountsWhatFindsNoRoom(t *testing.T) {
	const count, length = 100, 64 << 10
	file := pcapng.NewFile("")
	big := packet("in", length)
	for range count {
		file.Write(big)
	}
	file.Finish(pcapng.Ending{})
	summary := check.Must(pcapng.Copy(io.Discard, bytes.NewReader(file.Take())))
	check.Equal(t, "the packets that waited", summary.Packets, pcapng.MaxPendingBytes/length)
	check.Equal(t, "those and the missed ones", summary.Packets+summary.Missed, count)
}

func TestAFileWithoutPacketsIsValid(t *testing.T) {
	file := pcapng.NewFile("")
	file.Finish(pcapng.Ending{})
	check.Equal(t, "the packets", countPackets(t, file.Take()), 0)
}

func FuzzCopy(f *testing.F) {
	f.Add(exampleFile())
	f.Add([]byte("<html>not a capture</html>"))
	f.Fuzz(func(t *testing.T, input []byte) {
		var copied bytes.Buffer
		summary, _ := pcapng.Copy(&copied, bytes.NewReader(input))
		if !bytes.Equal(copied.Bytes(), input[:summary.Bytes]) {
			t.Fatalf("%d bytes were written, and %d counted", copied.Len(), summary.Bytes)
		}
	})
}
