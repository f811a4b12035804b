package e2e

import (
	"bytes"
	"os/exec"
	"path/filepath"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/gopacket/gopacket"
	"github.com/gopacket/gopacket/layers"
	"github.com/gopacket/gopacket/pcapgo"

	"github.com/msf-gateway/msf/msfc/mb2"
	"github.com/msf-gateway/msf/test/check"
	"github.com/msf-gateway/msf/test/lab"
	"github.com/msf-gateway/msf/test/need"
	"github.com/msf-gateway/msf/test/netlab"
	"github.com/msf-gateway/msf/tmgimap"
)

// capture is a file for tshark to judge.
type capture struct {
	*testing.T
	pcap []byte
	env  []string
	// options are further ones for tshark.
	options []string
}

func captured(t *testing.T, tap *netlab.Tap) capture {
	var file bytes.Buffer
	w := pcapgo.NewWriter(&file)
	check.OK(t, w.WriteFileHeader(1<<17, layers.LinkTypeEthernet))
	for _, frame := range tap.Frames() {
		check.OK(t, w.WritePacket(gopacket.CaptureInfo{Timestamp: time.Now(), CaptureLength: len(frame), Length: len(frame)}, frame))
	}
	return capture{T: t, pcap: file.Bytes()}
}

// fields returns a line for each packet that matches a filter.
func (c capture) fields(filter string, fields ...string) []string {
	args := append([]string{"-n", "-r", "-", "-Y", filter, "-T", "fields", "-E", "separator=/s"}, c.options...)
	for _, field := range fields {
		args = append(args, "-e", field)
	}
	cmd := exec.CommandContext(c.Context(), need.Program(c, "tshark"), args...)
	cmd.Env, cmd.Stdin, cmd.Stderr = append([]string{"HOME=/nonexistent"}, c.env...), bytes.NewReader(c.pcap), c.Output()
	// As root it would ignore WIRESHARK_DATA_DIR.
	cmd.Dir, cmd.SysProcAttr = "/", &syscall.SysProcAttr{Credential: unprivileged()}
	output, err := cmd.Output()
	check.OK(c, err)
	var lines []string
	for line := range strings.Lines(string(output)) {
		// A retransmission is no news.
		line = strings.Join(strings.Fields(line), " ")
		if len(lines) == 0 || lines[len(lines)-1] != line {
			lines = append(lines, line)
		}
	}
	return lines
}

func (c capture) expect(filter, fields string, want ...string) {
	c.Helper()
	check.Equal(c, filter, c.fields(filter, strings.Fields(fields)...), want)
}

func TestTsharkReadsMB2AndPFCP(t *testing.T) {
	r := newRig(t).needHosts().set("targets", `[{name: a, type: tunnel, address: "$TUNNEL"}, {name: b, type: multicast, interface: n6, sais: [1]}]`)
	need.Program(t, "tshark")
	mb2Tap := check.Close(t, check.Must(r.Gateway.Tap("mb2")))
	pfcpTap := check.Close(t, check.Must(r.Gateway.Tap("lo")))
	s := r.start().connect(as1)
	request := lab.VoiceBearer(1, 0x1234)
	request.TMGI = check.Must(s.Allocate(t.Context(), 1)).TMGIs[0]
	b := check.Must(s.Activate(t.Context(), request))
	check.Must(s.Modify(t.Context(), mb2.BearerRequest{TMGI: b.TMGI, Flow: b.Flow, SAIs: []uint16{2}}))
	check.OK(t, s.Deactivate(t.Context(), b.TMGI, *b.Flow))
	check.OK(t, s.Deallocate(t.Context(), b.TMGI))
	check.OK(t, s.Close())

	c := captured(t, mb2Tap)
	c.expect("diameter && (_ws.malformed || diameter.avp.code.unknown || diameter.avp.invalid-len)", "frame.number")
	c.expect("diameter.cmd.code != 8388662", "diameter.cmd.code diameter.flags diameter.Result-Code diameter.Auth-Application-Id",
		"257 0x80 16777335,16777335", "257 0x00 2001 16777335,16777335", "282 0x80", "282 0x00 2001")
	c.expect("diameter.MBMS-StartStop-Indication == 0", "diameter.flags diameter.applicationId diameter.TMGI gtp.mbms_sa_code diameter.QoS-Class-Identifier "+
		"diameter.Guaranteed-Bitrate-DL diameter.Priority-Level diameter.Pre-emption-Capability diameter.Pre-emption-Vulnerability",
		"0xc0 16777335 00010000f110 1,4660 65 64000 5 0 1")
	c.expect("diameter.TMGI-Allocation-Response", "diameter.Result-Code diameter.3gpp.mbms_service_id e212.mcc e212.mnc gtp.mbms_ses_dur_days diameter.TMGI-Allocation-Result",
		"2001 0x000100 1 1 0 1")
	c.expect("diameter.MBMS-Bearer-Response", "diameter.flags diameter.TMGI diameter.MBMS-Flow-Identifier diameter.MBMS-Bearer-Result diameter.BMSC-Address.IPv4 diameter.BMSC-Port",
		"0x40 00010000f110 0001 1 192.0.2.1 20000", "0x40 00010000f110 0001 1")
	c.expect("diameter.BMSC-Port && gtp.mbms_ses_dur_s > 3500 && gtp.mbms_ses_dur_s <= 3600", "diameter.Feature-List-ID diameter.Feature-List", "1 2")
	c.expect("diameter.TMGI-Deallocation-Response", "diameter.TMGI diameter.TMGI-Deallocation-Result", "00010000f110 1")

	c = captured(t, pfcpTap)
	c.expect("pfcp && _ws.malformed", "frame.number")
	c.expect("pfcp.msg_type > 2", "pfcp.msg_type pfcp.cause", "5", "6 1", "14", "15 1", "50", "51 1", "52", "53 1", "54", "55 1")
	c.expect("pfcp.msg_type == 50", "pfcp.mbs_session_identifier.tmgi pfcp.local_ingress_tunnel.flags.ch pfcp.flow_desc pfcp.apply_action.mbsu pfcp.apply_action.fssm "+
		"pfcp.outer_hdr_creation.ipv4 pfcp.outer_hdr_creation.port pfcp.network_instance pfcp.ip_multicast_address.start_ipv4 pfcp.source_ip_address.ipv4",
		"00010000f110 1 permit out 17 from 192.0.2.10/32 to any 1 1 198.51.100.2 6000 n6 232.0.1.0 10.0.241.16")
	c.expect("pfcp.msg_type == 51", "pfcp.local_ingress_tunnel.ipv4 pfcp.local_ingress_tunnel.udp", "192.0.2.1 0x00004e20")
	c.expect("pfcp.msg_type == 52", "pfcp.apply_action.mbsu pfcp.apply_action.fssm pfcp.outer_hdr_creation.port", "1 0 6000")
}

// The dictionary is installed as docs/conformance.md says, into a copy of tshark's data.
func TestOurWiresharkDictionary(t *testing.T) {
	r := newRig(t).needHosts().set("tmgi.lifetime", "2s")
	need.Program(t, "tshark")
	tap := check.Close(t, check.Must(r.Gateway.Tap("mb2")))
	s := r.start().connect(as1)
	request := lab.VoiceBearer(1)
	request.FEC = []byte("v=0")
	request.ROHCMaxCID = new(uint32(15))
	request.ROHC = []mb2.ROHCRequest{{Flows: []string{"permit out 17 from any to any"}, Profile: 1, FullHeaderPeriod: 0.5}}
	check.Equal(t, "expired", []tmgimap.TMGI{check.Must(s.Activate(t.Context(), request)).TMGI}, s.notified().Expired)

	c := captured(t, tap)
	data := openDir(t)
	const install = `cp -rL /usr/share/wireshark/diameter "$0" && cp "$1" "$0/diameter/Custom.xml" && chmod -R a+rX "$0"`
	output, err := exec.CommandContext(t.Context(), "sh", "-c", install, data, filepath.Join(need.Root(), "deploy", "wireshark", "Custom.xml")).CombinedOutput()
	if err != nil {
		t.Fatalf("%v: %s", err, output)
	}
	check.Equal(t, "messages with unknown AVPs, without it", len(c.fields("diameter.avp.code.unknown", "frame.number")), 3)
	c.env = []string{"WIRESHARK_DATA_DIR=" + data}
	c.expect("diameter.avp.code.unknown || _ws.malformed", "frame.number")
	c.expect("diameter.ROHC-Request", "diameter.FEC-Request diameter.ROHC-Profile diameter.ROHC-Full-Header-Periodicity diameter.ROHC-Max-CID", "763d30 1 0.5 15")
	c.expect("diameter.Userplane-Protocol-Result", "diameter.MBMS-Bearer-Result diameter.ROHC-Result diameter.FEC-Result", "1 1 32")
	c.expect("diameter.TMGI-Expiry", "diameter.cmd.code diameter.Destination-Host diameter.MBMS-Bearer-Event diameter.MBMS-Bearer-Event-Diagnostic-Info", "8388663 as1.example.net 1 0")
}
