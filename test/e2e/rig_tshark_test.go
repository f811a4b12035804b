package e2e

import (
	"bytes"
	"os/exec"
	"slices"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/gopacket/gopacket"
	"github.com/gopacket/gopacket/layers"
	"github.com/gopacket/gopacket/pcapgo"

	"github.com/msf-gateway/msf/test/check"
	"github.com/msf-gateway/msf/test/lab"
	"github.com/msf-gateway/msf/test/need"
	"github.com/msf-gateway/msf/test/netlab"
)

// capture is a pcap file for tshark to dissect.
type capture struct {
	*testing.T
	pcap []byte
	// env and options are added to those of tshark.
	env     []string
	options []string
}

// startTap records the frames on a link of a host, until the test ends.
func startTap(tb testing.TB, host lab.Node, link string) *netlab.Tap {
	return check.Close(tb, check.Must(host.Tap(link)))
}

// captureOf returns the frames that a tap has seen since it was last asked.
func captureOf(t *testing.T, tap *netlab.Tap) capture {
	return newCapture(t, layers.LinkTypeEthernet, tap.Frames())
}

func newCapture(t *testing.T, linkType layers.LinkType, frames [][]byte) capture {
	var file bytes.Buffer
	writer := pcapgo.NewWriter(&file)
	check.OK(t, writer.WriteFileHeader(1<<17, linkType))
	for _, frame := range frames {
		info := gopacket.CaptureInfo{Timestamp: time.Now(), CaptureLength: len(frame), Length: len(frame)}
		check.OK(t, writer.WritePacket(info, frame))
	}
	return capture{T: t, pcap: file.Bytes()}
}

// tshark returns its output for the capture.
func (c capture) tshark(args ...string) string {
	c.Helper()
	args = slices.Concat([]string{"-n", "-r", "-"}, c.options, args)
	cmd := exec.CommandContext(c.Context(), need.Program(c, "tshark"), args...)
	cmd.Env = append([]string{"HOME=/nonexistent"}, c.env...)
	cmd.Stdin = bytes.NewReader(c.pcap)
	cmd.Stderr = c.Output()
	// As root it would ignore WIRESHARK_DATA_DIR.
	cmd.SysProcAttr = &syscall.SysProcAttr{Credential: unprivileged()}
	cmd.Dir = "/"
	output, err := cmd.Output()
	check.OK(c, err)
	return string(output)
}

// fields returns a line for each packet that matches a display filter, with the values of
// some fields. Spaces separate both the names of the fields and their values.
func (c capture) fields(filter, fields string) []string {
	c.Helper()
	args := []string{"-Y", filter, "-T", "fields", "-E", "separator=/s"}
	for field := range strings.FieldsSeq(fields) {
		args = append(args, "-e", field)
	}

	var lines []string
	for line := range strings.Lines(c.tshark(args...)) {
		lines = append(lines, strings.Join(strings.Fields(line), " "))
	}
	// A line that repeats the one before is a retransmission.
	return slices.Compact(lines)
}

// expect checks the lines that [capture.fields] returns.
func (c capture) expect(filter, fields string, want ...string) {
	c.Helper()
	check.Equal(c, filter, c.fields(filter, fields), want)
}

// expectNone checks that no packet matches a display filter.
func (c capture) expectNone(filter string) {
	c.Helper()
	c.expect(filter, "frame.number")
}

// Display filters for what tshark finds wrong.
const (
	badDiameter = "diameter && (_ws.malformed || diameter.avp.code.unknown || diameter.avp.invalid-len)"
	badPFCP     = "pfcp && _ws.malformed"
)
