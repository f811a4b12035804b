package e2e

import (
	"fmt"
	"net/netip"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strconv"
	"strings"
	"testing"
	"time"

	"github.com/gopacket/gopacket/layers"

	"github.com/msf-gateway/msf/internal/api"
	"github.com/msf-gateway/msf/msfc/mb2"
	"github.com/msf-gateway/msf/test/check"
	"github.com/msf-gateway/msf/test/lab"
	"github.com/msf-gateway/msf/test/netlab"
	"github.com/msf-gateway/msf/tmgimap"
)

// runningCapture is an msfctl capture, whose standard output goes to a file.
type runningCapture struct {
	*testing.T
	process        *netlab.Process
	stdout, stderr string
}

// startCapture returns once the user plane is capturing.
func (r *rig) startCapture(tmgi tmgimap.TMGI, args ...string) runningCapture {
	r.Helper()
	dir := r.TempDir()
	c := runningCapture{T: r.T, stdout: filepath.Join(dir, "stdout"), stderr: filepath.Join(dir, "stderr")}
	common := []string{"--server", "http://" + r.MSFC.Admin.String(), "capture", tmgi.String(), "--duration", "10m"}
	cmd := exec.CommandContext(r.Context(), r.Binaries.MSFCtl(), append(common, args...)...)
	cmd.Stdout = check.Close(r, check.Must(os.Create(c.stdout)))
	cmd.Stderr = check.Close(r, check.Must(os.Create(c.stderr)))
	c.process = check.Must(r.Gateway.Start(cmd))
	r.Cleanup(func() { <-c.process.Done() })
	check.Eventually(r, "the capture has begun", func() bool { return readFile(c.stderr) != "" })
	check.Contains(r, readFile(c.stderr), "Recording for 10m0s.")
	return c
}

// awaitOutput waits until the standard output has a text, while msfctl runs.
func (c runningCapture) awaitOutput(text string) {
	c.Helper()
	poll(c, "the capture has "+text, func() bool { return strings.Contains(readFile(c.stdout), text) })
}

// expectEnd waits for msfctl to end with a status, and with some texts on its standard error.
func (c runningCapture) expectEnd(status int, parts ...string) {
	c.Helper()
	check.Equal(c, "the exit status", exitStatus(c, c.process.Wait()), status)
	check.Contains(c, readFile(c.stderr), parts...)
}

// datagramFields are those by which a captured datagram and one on a wire are compared.
var datagramFields = []string{"ip.src", "udp.srcport", "ip.dst", "udp.dstport", "ip.dsfield", "udp.payload"}

// rows returns the first value of some fields for each UDP datagram.
func (c capture) rows(fields ...string) (rows [][]string) {
	args := []string{"-Y", "udp && !icmp", "-T", "fields", "-E", "occurrence=f"}
	for _, field := range fields {
		args = append(args, "-e", field)
	}
	for line := range strings.Lines(c.tshark(args...)) {
		rows = append(rows, strings.Split(strings.TrimSuffix(line, "\n"), "\t"))
	}
	return rows
}

// capturedDatagrams has tshark read a capture, and returns the datagramFields of each packet by
// its interface, direction and comment. It checks that each packet is well formed, and has a time since a start.
func capturedDatagrams(t *testing.T, path string, since time.Time, decodeAs map[uint16]string) map[string][]string {
	file := capture{T: t, pcap: []byte(readFile(path)), options: []string{"-o", "ip.check_checksum:TRUE"}}
	for port, protocol := range decodeAs {
		file.options = append(file.options, "-d", fmt.Sprintf("udp.port==%d,%s", port, protocol))
	}
	fields := []string{
		"frame.interface_name", "frame.packet_flags_direction", "frame.comment",
		"_ws.malformed", "ip.checksum.status", "frame.time_epoch",
	}
	directions := map[string]string{"0x00000001": "in", "0x00000002": "out"}
	byPlace := map[string][]string{}
	for _, row := range file.rows(append(fields, datagramFields...)...) {
		place := strings.TrimSpace(row[0] + " " + directions[row[1]] + " " + row[2])
		byPlace[place] = append(byPlace[place], strings.Join(row[len(fields):], " "))

		const goodChecksum = "1"
		check.Equal(t, "what is malformed in "+place+", and the checksum", row[3:5], []string{"", goodChecksum})
		at := time.UnixMicro(int64(check.Must(strconv.ParseFloat(row[5], 64)) * 1e6))
		if at.Before(since) || at.After(time.Now()) {
			t.Errorf("a packet of %s has the time %s, and the capture began after %s", place, at, since)
		}
	}
	return byPlace
}

// datagramsOnWires returns the datagramFields of what some taps have seen, by the destination.
func datagramsOnWires(t *testing.T, taps ...*netlab.Tap) map[string][]string {
	var frames [][]byte
	for _, tap := range taps {
		frames = append(frames, tap.Frames()...)
	}
	byDestination := map[string][]string{}
	for _, row := range newCapture(t, layers.LinkTypeEthernet, frames).rows(datagramFields...) {
		destination := row[2]
		byDestination[destination] = append(byDestination[destination], strings.Join(row, " "))
	}
	return byDestination
}

func TestACaptureHasWhatTheReceiversGot(t *testing.T) {
	forEachEngine(t, func(t *testing.T, r *rig, _ string) {
		lte := check.Must(r.AddLTE(""))
		// A veth would pass several datagrams as one frame, which no wire does.
		for _, name := range []string{"nmb9", lab.LTELink} {
			link := check.Must(r.Gateway.Netlink.LinkByName(name))
			check.OK(t, r.Gateway.Netlink.LinkSetGSOMaxSegs(link, 1))
		}
		as := r.startAndConnect()
		r.expectCaptureMatchesWires(as, lte)
		check.Contains(t, r.MSFC.Log(), "action=capture user=uid:")
		r.expectCaptureFollowsChanges(as)
	})
}

// expectCaptureMatchesWires captures a call with FEC and ROHC on the legs that can have them, until it ends.
func (r *rig) expectCaptureMatchesWires(as *appServer, lte *lab.LTE) {
	const packets = 10
	request := lab.VoiceBearer(1)
	request.FEC = fecRequest
	request.ROHC = rohcRequest
	bearer := as.activateWith(request)
	poll(r, "msfu has the legs", func() bool { return len(r.sendingLegs()) == 3 })
	legs := r.firstBearer().Legs
	toLTE := legs[slices.IndexFunc(legs, func(leg api.Leg) bool { return leg.SYNC })].Tunnel
	wires := []*netlab.Tap{
		startTap(r, r.SiteA, lab.SiteLink), startTap(r, r.SiteB, lab.SiteLink), startTap(r, lte.Site, lab.SiteLink),
	}
	handset := &lab.Handset{FEC: true, ROHC: true}
	receiver := check.Must(handset.Listen(r.SiteA, lab.TunnelPort))
	defer receiver.Close()

	began := time.Now()
	path := filepath.Join(r.TempDir(), "call.pcapng")
	running := r.startCapture(bearer.TMGI, "--write", path)
	stranger := openUDP(r, r.Gateway, 7001)
	check.Must(stranger.WriteToUDPAddrPort([]byte("hi"), bearer.Address))
	r.talk(bearer.Address, packets)
	check.Eventually(r, "the voice and its repair packets have come", func() bool {
		got := handset.Reception()
		return got.Heard == packets && got.Packets > packets && lte.ENB.Tally().Data > packets
	})
	as.deactivate(bearer)
	running.expectEnd(0, "Ended early: the last bearer has ended.", " 0 missed.")

	decodeAs := map[uint16]string{bearer.Address.Port(): "data", lab.TunnelPort: "data", toLTE.Port(): "sync"}
	captured := capturedDatagrams(r.T, path, began, decodeAs)
	onWires := datagramsOnWires(r.T, wires...)
	refused := fmt.Sprintf("%s 7001 %[1]s %d 0x00 6869", r.Gateway.Addr, bearer.Address.Port())
	check.Equal(r, "the drops", captured["flow1/dropped in sender_not_allowed"], []string{refused})
	check.Equal(r, "the packets that came in", len(captured["flow1/ingress in"]), packets+1)
	check.Equal(r, "the places in the file", len(captured), 5)

	// SYNC sends all the time, and a repair packet may be on its way as the bearer ends.
	group := tmgimap.Mapping{}.IPv4(bearer.TMGI).Group
	for target, host := range map[string]netip.Addr{"site-a": r.SiteA.Addr, "site-b": group, "lte": toLTE.Addr()} {
		sent := captured["flow1/leg/"+target+" out"]
		if len(sent) <= packets {
			r.Errorf("the leg %s has %d packets, and so lacks voice or repair", target, len(sent))
		}
		check.Contains(r, strings.Join(onWires[host.String()], "\n"), strings.Join(sent, "\n"))
	}
}

// expectCaptureFollowsChanges has a capture run while a flow and a leg are added, and then while msfu is killed.
func (r *rig) expectCaptureFollowsChanges(as *appServer) {
	r.useOnlyTunnel()
	r.reload(r.MSFC)
	first := as.activate(1)
	began := time.Now()
	all := r.startCapture(first.TMGI, "--write", "-")
	path := filepath.Join(r.TempDir(), "first.pcapng")
	onlyFirst := r.startCapture(first.TMGI, "--flow", "1", "--write", path)

	request := lab.VoiceBearer(2)
	request.TMGI = first.TMGI
	second := as.activateWith(request)
	tunnelToSiteB := fmt.Sprintf(`{name: b, type: tunnel, address: "%s"}`, r.SiteB.At(lab.TunnelPort))
	r.setList("targets", tunnelToSiteA, tunnelToSiteB)
	r.reload(r.MSFC)
	siteA := openUDP(r, r.SiteA, lab.TunnelPort)
	siteB := openUDP(r, r.SiteB, lab.TunnelPort)
	all.awaitOutput("flow2/leg/b")
	poll(r, "msfu has the legs", func() bool { return len(r.sendingLegs()) == 4 })

	wires := []*netlab.Tap{startTap(r, r.SiteA, lab.SiteLink), startTap(r, r.SiteB, lab.SiteLink)}
	for _, bearer := range []mb2.BearerResponse{first, second} {
		r.sendCopies(r.AS, bearer.Address, fmt.Append(nil, "voice of flow ", bearer.Flow), 1)
		readDatagram(r, siteA)
		readDatagram(r, siteB)
	}
	poll(r, "the pipe has them", func() bool { return strings.Count(readFile(all.stdout), "voice of flow") == 6 })
	check.OK(r, onlyFirst.process.Signal(os.Interrupt))
	onlyFirst.expectEnd(0, "Ended early: interrupted.", "Packets: 3 recorded, 0 missed.")
	check.Equal(r, "the mode of the file", check.Must(os.Stat(path)).Mode(), 0o600)

	r.restart(r.MSFU)
	all.expectEnd(1, "Packets: 6 recorded", "the recording ended early: flow 1: ", "user plane")
	decodeAs := map[uint16]string{first.Address.Port(): "data", second.Address.Port(): "data", lab.TunnelPort: "data"}
	captured := capturedDatagrams(r.T, all.stdout, began, decodeAs)
	onWires := datagramsOnWires(r.T, wires...)
	for target, site := range map[string]lab.Node{"a": r.SiteA, "b": r.SiteB} {
		sent := slices.Concat(captured["flow1/leg/"+target+" out"], captured["flow2/leg/"+target+" out"])
		check.Equal(r, "the packets of the leg "+target, sent, onWires[site.Addr.String()])
	}
}

// sendingLegs returns the legs of all bearers that msfu has an engine for.
func (r *rig) sendingLegs() (legs []api.Leg) {
	for _, bearer := range list[api.Bearer](r, r.MSFC, "bearers") {
		legs = append(legs, slices.DeleteFunc(bearer.Legs, func(leg api.Leg) bool { return leg.Engine == "" })...)
	}
	return legs
}
