package e2e

import (
	"bufio"
	"encoding/json"
	"errors"
	"fmt"
	"net/netip"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/gopacket/gopacket"
	"github.com/gopacket/gopacket/layers"

	"github.com/msf-gateway/msf/internal/api"
	"github.com/msf-gateway/msf/msfc/mb2"
	"github.com/msf-gateway/msf/test/check"
	"github.com/msf-gateway/msf/test/lab"
	"github.com/msf-gateway/msf/test/media"
	"github.com/msf-gateway/msf/tmgimap"
)

var spaces = regexp.MustCompile(` +`)

// exited checks the status of a run of msfctl, and returns all that it printed, with single spaces.
func (r *rig) exited(want int) func(string, error) string {
	return func(out string, err error) string {
		r.Helper()
		status := 0
		if exit, failed := errors.AsType[*exec.ExitError](err); failed {
			status, out = exit.ExitCode(), out+err.Error()
		} else {
			check.OK(r, err)
		}
		if status != want {
			r.Fatalf("exit status %d, want %d:\n%s", status, want, out)
		}
		return spaces.ReplaceAllString(out, " ")
	}
}

func (r *rig) msfctl(status int, line string) string {
	r.Helper()
	return r.exited(status)(r.MSFC.Ctl(r.Context(), strings.Fields(line)...))
}

// asServer runs msfctl mb2 on the AS's host.
func (r *rig) asServer(status int, args ...string) string {
	r.Helper()
	return r.exited(status)(r.Binaries.CtlOn(r.Context(), r.AS.Host, append([]string{
		"mb2", "--connect", "tcp://" + r.Gateway.At(lab.DiameterPort).String(), "--origin-host", as1, "--from", r.AS.Addr.String(),
	}, args...)...))
}

func ctlJSON[T any](r *rig, args ...string) T {
	r.Helper()
	v, err := lab.CtlJSON[T](r.Context(), r.MSFC, args...)
	check.OK(r, err)
	return v
}

func TestASiteIsCommissionedWithMSFCtlAlone(t *testing.T) {
	r := newRig(t).start()
	const tmgi = "000100-001-01"
	check.Contains(t, r.asServer(0, "allocate", "2"), tmgi+" 00010000F110 1h0m0s", "000101-001-01")
	check.Contains(t, r.asServer(0, "allocate", "--refresh", "00010100F110"), "000101-001-01")
	var answer struct {
		Flow    int
		Address netip.AddrPort
	}
	check.OK(t, json.Unmarshal([]byte(r.asServer(0, "-o", "json", "activate", tmgi, "--sai", "1,2", "--qci", "66", "--bitrate", "1Mbit/s")), &answer))
	check.Contains(t, r.msfctl(0, "diagnose --window 10ms "+tmgi), "no media has come", "is not connected")

	// gopacket reads what arrives at a plain socket.
	var sequence atomic.Int64
	site := lab.Receive(check.Must(r.SiteA.ListenUDP(r.SiteA.At(lab.TunnelPort))), func(datagram []byte) (int, bool) {
		packet := gopacket.NewPacket(datagram, layers.LayerTypeIPv4, gopacket.Default)
		udp, _ := packet.TransportLayer().(*layers.UDP)
		n := int(sequence.Add(1) - 1)
		if udp == nil || len(udp.Payload) != 73 {
			return n, false
		}
		ip := &layers.IPv4{Version: 4, Id: uint16(n), TTL: 64, Protocol: layers.IPProtocolUDP, SrcIP: r.AS.Addr.AsSlice(), DstIP: []byte{239, 1, 1, 1}}
		ports := &layers.UDP{SrcPort: 5004, DstPort: 5004}
		return n, ports.SetNetworkLayerForChecksum(ip) == nil && udp.Payload[0] == 0x80 && int(udp.Payload[3]) == n &&
			slices.Equal(datagram, media.Serialize(ip, ports, gopacket.Payload(udp.Payload)))
	})
	defer site.Close()
	check.Contains(t, r.asServer(0, "send", answer.Address.String(), "--count", "30", "--interval", "1ms"), "Sent 30 packets, 3030 bytes")
	check.Equal(t, "at site A", site.Await(t.Context(), 30, check.Patience), lab.Tally{Received: 30, Intact: 30})

	check.Contains(t, r.asServer(0, "modify", tmgi, "1", "--sai", "3", "--priority", "2", "--protected"), "success")
	check.Eventually(t, "both legs have counted", func() bool { return ctlJSON[[]api.Bearer](r, "bearers")[0].Counters.Sent.Packets == 60 })
	b := ctlJSON[[]api.Bearer](r, "bearers", tmgi)[0]
	check.Equal(t, "the bearer", fmt.Sprint(b.QoS, b.SAIs, b.Counters.Received), "{66 1000000 1000000 2 false true} [3] {30 3030}")
	check.Contains(t, r.msfctl(0, "bearers"), fmt.Sprintf("%s 1 %s active up 5G 2/2 66 %s 30 60 0\n", tmgi, as1, answer.Address))
	check.Contains(t, r.msfctl(0, "bearers --legs"), "site-a 5G up up "+r.SiteA.At(lab.TunnelPort).String())
	check.Contains(t, r.msfctl(0, "status"), "Role leader\nReady yes\n", "TMGIs 2\nBearers 1 active")
	check.Contains(t, r.msfctl(0, "tmgis --limit 1"), tmgi+" "+as1+" held local in ", " 1 (10.0.241.16, 232.0.1.0)\n")
	check.Contains(t, r.msfctl(0, "targets"), "site-a tunnel 5G", "up 1/1")
	check.Contains(t, r.msfctl(0, "user-planes"), "up "+r.Gateway.Addr.String(), " 1 12000 30 60 0")
	check.Contains(t, r.msfctl(0, "diagnose --window 10ms 00010000F110 1"), "30 packets came so far", "leg site-b sent 30", "Nothing stops")

	check.Contains(t, r.asServer(1, "activate", tmgi, "--sai", "3"), "overlapping area")
	check.Contains(t, r.asServer(0, "deactivate", tmgi, "1"), "success")
	check.Contains(t, r.asServer(1, "release", tmgi, unknownTMGI.String()), tmgi+" success", "ABCDEF-001-01 unknown TMGI")
	check.Contains(t, r.asServer(0, "release", "--all"), "000101-001-01 success")
	r.holds(0, 0)
	check.Equal(t, "an empty list", r.msfctl(0, "tmgis -o json"), "[]\n")
	check.Contains(t, r.asServer(1, "allocate", "--origin-host", as2), "is as2.example.net in diameter.peers")
}

func TestMSFCtlAsksForFECAndROHC(t *testing.T) {
	r := newRig(t).tunnelOnly().start()
	sdp := filepath.Join(t.TempDir(), "fec.sdp")
	check.OK(t, os.WriteFile(sdp, append([]byte("\ufeff"), lab.FECRequest(200*time.Millisecond)...), 0o600))
	check.Contains(t, r.asServer(0, "activate", "--cell", "A1-001-01", "--fec", sdp, "--start", "10m",
		"--rohc", "1=permit out 17 from any to 239.1.1.1 5004", "--rohc", "9=permit out 17 from any to any"), "success success,profile not supported")
	b := ctlJSON[[]api.Bearer](r, "bearers")[0]
	check.Equal(t, "the bearer", fmt.Sprint(b.State, b.CellCount, b.Legs[0].FEC, b.Legs[0].ROHC), "scheduled1 true true")
}

func TestAnOperatorsChangesReachTheAS(t *testing.T) {
	r := newRig(t).tunnelOnly().start()
	follower := exec.CommandContext(t.Context(), r.Binaries.MSFCtl(), "--server", r.MSFC.Admin.String(), "events", "--follow", "-o", "json")
	reader, writer, err := os.Pipe()
	check.OK(t, err)
	follower.Stdout = writer
	following := check.Must(r.Gateway.Start(follower))
	check.OK(t, writer.Close())
	lines := bufio.NewScanner(check.Close(t, reader))
	check.OK(t, reader.SetDeadline(time.Now().Add(3*check.Patience)))
	await := func(kinds ...string) {
		t.Helper()
		for e := (api.Event{}); len(kinds) > 0; {
			if !lines.Scan() {
				t.Fatalf("no event %s: %v", kinds[0], lines.Err())
			}
			check.OK(t, json.Unmarshal(lines.Bytes(), &e))
			if e.Kind == kinds[0] {
				kinds = kinds[1:]
			}
		}
	}
	await("leading")
	as := r.connect(as1)
	first := as.up(1)
	second := as.up(1)
	await("peer_connected", "tmgi_allocated", "bearer_activated")

	check.Contains(t, r.msfctl(0, "end "+first.TMGI.Hex()+" 1"), "has ended")
	check.Equal(t, "the news", as.notified().Events, []mb2.BearerEvent{{TMGI: first.TMGI, Flow: 1, Event: mb2.EventTerminated}})
	r.holds(2, 1)
	r.carries(second.Address)
	check.OK(t, as.Close())
	await("bearer_ended", "operator", "peer_disconnected")

	// An AS that is away is told when it is back.
	check.Contains(t, r.msfctl(0, "release "+second.TMGI.String()), "is released, with flow 1")
	r.holds(1, 0)
	check.Contains(t, r.msfctl(0, "peers"), as1+" server disconnected - 1 0 ")
	as = r.connect(as1)
	for news := as.notified(); !slices.Equal(news.Expired, []tmgimap.TMGI{second.TMGI}); news = as.notified() {
		check.Equal(t, "what comes before it is a repeat", news.Events[0].TMGI, first.TMGI)
	}
	check.Contains(t, r.msfctl(1, "release "+second.TMGI.String()), "no AS holds TMGI")
	logs(t, r.MSFC, fmt.Sprintf(`action="release TMGI" user=uid:%d`, os.Geteuid()))

	check.OK(t, r.MSFU.Kill())
	await("user_plane_down")
	r.restart(r.MSFU)
	await("user_plane_up")
	check.OK(t, following.Stop())
}
