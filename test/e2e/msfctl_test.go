package e2e

import (
	"bufio"
	"bytes"
	"encoding/json"
	"fmt"
	"net/netip"
	"os"
	"os/exec"
	"slices"
	"testing"
	"time"

	"github.com/gopacket/gopacket"
	"github.com/gopacket/gopacket/layers"

	"github.com/msf-gateway/msf/internal/api"
	"github.com/msf-gateway/msf/msfc/mb2"
	"github.com/msf-gateway/msf/test/check"
	"github.com/msf-gateway/msf/test/lab"
	"github.com/msf-gateway/msf/test/media"
	"github.com/msf-gateway/msf/test/netlab"
	"github.com/msf-gateway/msf/tmgimap"
)

func TestASiteIsCommissionedWithMSFCtlAlone(t *testing.T) {
	const tmgi = "000100-001-01"
	r := newRig(t)
	r.start()
	check.Contains(t, r.msfctlMB2(0, "allocate", "2"), tmgi+" 00010000F110 1h0m0s", "000101-001-01")
	check.Contains(t, r.msfctlMB2(0, "allocate", "--refresh", "00010100F110"), "000101-001-01")

	var activated struct {
		Flow    int
		Address netip.AddrPort
	}
	output := r.msfctlMB2(0, "-o", "json", "activate", tmgi, "--sai", "1,2", "--qci", "66", "--bitrate", "1Mbit/s")
	check.OK(t, json.Unmarshal([]byte(output), &activated))
	check.Contains(t, r.msfctl(0, "diagnose --window 10ms "+tmgi), "no media has come", "is not connected")

	siteA := r.listenForMSFCtlPackets()
	output = r.msfctlMB2(0, "send", activated.Address.String(), "--count", "30", "--interval", "1ms")
	check.Contains(t, output, "Sent 30 packets, 3030 bytes")
	expectReceived(t, "at site A", siteA, 30)

	check.Contains(t, r.msfctlMB2(0, "modify", tmgi, "1", "--sai", "3", "--priority", "2", "--protected"), "success")
	poll(t, "both legs have counted", func() bool { return r.firstBearer().Counters.Sent.Packets == 60 })
	bearer := list[api.Bearer](t, r.MSFC, "bearers", tmgi)[0]
	check.Equal(t, "the QoS", fmt.Sprint(bearer.QoS), "{66 1000000 1000000 2 false true}")
	check.Equal(t, "the area", fmt.Sprint(bearer.SAIs), "[3]")
	check.Equal(t, "the packets and bytes received", fmt.Sprint(bearer.Counters.Received), "{30 3030}")

	check.Contains(t, r.msfctl(0, "bearers"),
		fmt.Sprintf("%s 1 %s active up 5G 2/2 66 2 %s 30 60 0 -\n", tmgi, as1, activated.Address))
	check.Contains(t, r.msfctl(0, "bearers --legs"), "site-a 5G 3 up up "+r.SiteA.At(lab.TunnelPort).String())
	check.Contains(t, r.msfctl(0, "status"), "Role leader\nReady yes\n", "TMGIs 2\nBearers 1 active")
	check.Contains(t, r.msfctl(0, "tmgis --limit 1"), tmgi+" "+as1+" held local in ", " 1 (10.0.241.16, 232.0.1.0)\n")
	check.Contains(t, r.msfctl(0, "targets"), "site-a tunnel 5G", "up 1/1")
	check.Contains(t, r.msfctl(0, "user-planes"), "up "+r.Gateway.Addr.String(), " 1 12000 30 60 0")
	check.Contains(t, r.msfctl(0, "diagnose --window 10ms 00010000F110 1"),
		"30 packets came so far", "leg site-b sent 30", "Nothing stops")

	check.Contains(t, r.msfctlMB2(1, "activate", tmgi, "--sai", "3"), "overlapping area")
	check.Contains(t, r.msfctlMB2(0, "deactivate", tmgi, "1"), "success")
	check.Contains(t, r.msfctlMB2(1, "release", tmgi, unknownTMGI.String()),
		tmgi+" success", "ABCDEF-001-01 unknown TMGI")
	check.Contains(t, r.msfctlMB2(0, "release", "--all"), "000101-001-01 success")
	r.awaitTMGIsAndBearers(0, 0)
	check.Equal(t, "an empty list", r.msfctl(0, "tmgis -o json"), "[]\n")
	check.Contains(t, r.msfctlMB2(1, "allocate", "--origin-host", as2), "is as2.example.net in diameter.peers")
}

// listenForMSFCtlPackets receives at site A what `msfctl mb2 send` sends, which must come in order.
func (r *rig) listenForMSFCtlPackets() *lab.Receiver {
	var next int // Only the receiver's goroutine uses it.
	receiver := lab.Receive(openUDP(r, r.SiteA, lab.TunnelPort), func(datagram []byte) (int, bool) {
		number := next
		next++
		return number, isMSFCtlPacket(datagram, r.AS.Addr, number)
	})
	return check.Close(r, receiver)
}

// isMSFCtlPacket has gopacket build the headers anew, so that their checksums are checked independently.
func isMSFCtlPacket(datagram []byte, source netip.Addr, number int) bool {
	const (
		rtpBytes    = 73
		rtpVersion2 = 0x80
	)
	packet := gopacket.NewPacket(datagram, layers.LayerTypeIPv4, gopacket.Default)
	received, isUDP := packet.TransportLayer().(*layers.UDP)
	if !isUDP {
		return false
	}
	rtp := received.Payload
	if len(rtp) != rtpBytes || rtp[0] != rtpVersion2 || int(rtp[3]) != number {
		return false
	}

	ip := &layers.IPv4{
		Version:  4,
		Id:       uint16(number),
		TTL:      64,
		Protocol: layers.IPProtocolUDP,
		SrcIP:    source.AsSlice(),
		DstIP:    []byte{239, 1, 1, 1},
	}
	udp := &layers.UDP{SrcPort: 5004, DstPort: 5004}
	if err := udp.SetNetworkLayerForChecksum(ip); err != nil {
		return false
	}
	return bytes.Equal(datagram, media.Serialize(ip, udp, gopacket.Payload(rtp)))
}

func TestMSFCtlAsksForFECAndROHC(t *testing.T) {
	const byteOrderMark = "\ufeff"
	r := newRig(t)
	r.useOnlyTunnel()
	r.start()
	sdp := writeTempFile(t, "fec.sdp", byteOrderMark+string(lab.FECRequest(200*time.Millisecond)))

	output := r.msfctlMB2(0, "activate", "--cell", "A1-001-01", "--start", "10m", "--fec", sdp,
		"--rohc", "1=permit out 17 from any to 239.1.1.1 5004",
		"--rohc", "9=permit out 17 from any to any")
	check.Contains(t, output, "success success,profile not supported")

	bearer := r.firstBearer()
	check.Equal(t, "the state", bearer.State, "scheduled")
	check.Equal(t, "the cells", bearer.CellCount, 1)
	check.Equal(t, "the leg has FEC", bearer.Legs[0].FEC, true)
	check.Equal(t, "the leg has ROHC", bearer.Legs[0].ROHC, true)
}

// eventFollower is a run of `msfctl events --follow`.
type eventFollower struct {
	*testing.T
	process *netlab.Process
	pipe    *os.File
	lines   *bufio.Scanner
}

func (r *rig) followEvents() *eventFollower {
	reader, writer, err := os.Pipe()
	check.OK(r, err)
	check.Close(r, reader)

	args := []string{"--server", r.MSFC.Admin.String(), "events", "--follow", "-o", "json"}
	cmd := exec.CommandContext(r.Context(), r.Binaries.MSFCtl(), args...)
	cmd.Stdout = writer
	process := check.Must(r.Gateway.Start(cmd))
	check.OK(r, writer.Close())
	return &eventFollower{T: r.T, process: process, pipe: reader, lines: bufio.NewScanner(reader)}
}

// await reads until events of some kinds have come, in that order.
func (f *eventFollower) await(kinds ...string) {
	f.Helper()
	check.OK(f, f.pipe.SetReadDeadline(time.Now().Add(check.Timeout)))
	for len(kinds) > 0 {
		if !f.lines.Scan() {
			f.Fatalf("no event %s: %v", kinds[0], f.lines.Err())
		}
		var event api.Event
		check.OK(f, json.Unmarshal(f.lines.Bytes(), &event))
		if event.Kind == kinds[0] {
			kinds = kinds[1:]
		}
	}
}

func TestAnOperatorsChangesReachTheAS(t *testing.T) {
	r := newRig(t)
	r.useOnlyTunnel()
	r.start()
	events := r.followEvents()
	events.await("leading")
	as := r.connect(as1)
	first := as.activate(1)
	second := as.activate(1)
	events.await("peer_connected", "tmgi_allocated", "bearer_activated")

	check.Contains(t, r.msfctl(0, "end "+first.TMGI.Hex()+" 1"), "has ended")
	as.expectOnlyEvent(first, mb2.EventTerminated)
	r.awaitTMGIsAndBearers(2, 1)
	r.expectVoiceAtSiteA(second.Address)
	check.OK(t, as.Close())
	events.await("bearer_ended", "operator", "peer_disconnected")

	// An AS that is away is notified when it is back.
	check.Contains(t, r.msfctl(0, "release "+second.TMGI.String()), "is released, with flow 1")
	r.awaitTMGIsAndBearers(1, 0)
	check.Contains(t, r.msfctl(0, "peers"), as1+" server disconnected - 1 0 ")
	as = r.connect(as1)
	for {
		notification := as.nextNotification()
		if slices.Equal(notification.Expired, []tmgimap.TMGI{second.TMGI}) {
			break
		}
		check.Equal(t, "what comes before it is a repeat", notification.Events[0].TMGI, first.TMGI)
	}
	check.Contains(t, r.msfctl(1, "release "+second.TMGI.String()), "no AS holds TMGI")
	awaitLog(t, r.MSFC, fmt.Sprintf(`action="release TMGI" user=uid:%d`, os.Geteuid()))

	check.OK(t, r.MSFU.Kill())
	events.await("user_plane_down")
	r.restart(r.MSFU)
	events.await("user_plane_up")
	check.OK(t, events.process.Stop())
}
