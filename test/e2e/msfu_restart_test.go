package e2e

import (
	"errors"
	"fmt"
	"net/netip"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"github.com/cilium/ebpf"
	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"

	"github.com/msf-gateway/msf/internal/processing"
	"github.com/msf-gateway/msf/test/check"
	"github.com/msf-gateway/msf/test/lab"
	"github.com/msf-gateway/msf/test/netlab"
)

// pinnedCall is a call to both sites, through XDP.
type pinnedCall struct {
	*monologue
	pins string
}

func startPinnedCall(t *testing.T) pinnedCall {
	r := newRig(t).needHosts().set("pfcp.policing", "false", "pfcp.heartbeat", "200ms")
	pins := check.Close(t, check.Must(netlab.NewBPFFS())).Path() + "/msfu"
	r.MSFU.Set("xdp.pin_dir", pins)
	b := r.start().connect(as1).up(1)
	check.Equal(t, "the engine", check.Must(r.Engine(t.Context())), "xdp")
	m := r.startMonologue(b.Address, check.Close(t, check.Must(lab.ListenTunnel(r.SiteA, lab.Announced()))), check.Close(t, check.Must(r.JoinSiteB(b.TMGI))))
	m.unbroken("at first")
	return pinnedCall{m, pins}
}

func (c pinnedCall) program() (id ebpf.ProgramID) {
	check.OK(c, c.Gateway.OnLink("mb2", func(l netlink.Link) error { id = ebpf.ProgramID(l.Attrs().Xdp.ProgId); return nil }))
	return id
}

// again ends msfu, does something, starts it, and waits until msfc has restored and swept.
func (c pinnedCall) again(when string, end func() error, meanwhile func() error) {
	c.Helper()
	const swept = "user plane is associated"
	old := c.program()
	before := strings.Count(c.MSFC.Log(), swept)
	check.OK(c, errors.Join(end(), meanwhile()))
	c.unbroken("while msfu is down " + when)
	c.restart(c.MSFU)
	check.Eventually(c, "msfc has swept", func() bool { return strings.Count(c.MSFC.Log(), swept) > before })
	c.unbroken(when)
	check.Eventually(c, "the old program is gone "+when, func() bool {
		p, err := ebpf.NewProgramFromID(old)
		return errors.Is(errors.Join(err, p.Close()), os.ErrNotExist)
	})
}

func TestXDPLosesNothingWhileMSFURestarts(t *testing.T) {
	c := startPinnedCall(t)
	nothing := func() error { return nil }
	c.again("after SIGKILL", c.MSFU.Kill, nothing)
	c.again("after SIGTERM", c.MSFU.Stop, nothing)
	c.again("with its sessions damaged", c.MSFU.Kill, func() error {
		return os.WriteFile(filepath.Join(c.MSFU.StateDir(), "sessions"), []byte("nonsense\n"), 0o600)
	})
	logs(t, c.MSFU, "resumed=1 stored=1 only_in_xdp=0", "sessions.unread", "resumed=0 stored=0 only_in_xdp=1")
	c.awaitMetric(c.MSFU, "msfu_state_files_damaged", 1)
	check.Equal(t, "what sockets did", c.metric(c.MSFU, `msfu_sent_packets_total{path="socket"}`), 0)

	check.Contains(t, c.runMSFU(c.MSFU), "state.dir", "in use by a running msfu", "exit status 1")
	check.Contains(t, c.runMSFU(c.MSFU, "unload"), "in use by a running msfu")
	for _, engine := range []string{"auto", "socket"} {
		second := c.NewDaemon("second-"+engine, c.Binaries.MSFU, netip.MustParseAddrPort("127.0.0.9:9869"), nil, fmt.Sprintf(
			"{pfcp: {listen: '127.0.0.9:8805', controllers: 127.0.0.1}, mb2u: {address: %s}, engine: %s, xdp: {pin_dir: %s}}", c.Gateway.Addr, engine, c.pins))
		check.Contains(t, fmt.Sprint(second.Start(t.Context())), c.pins+": in use by a running msfu")
		second.Process = nil
	}
	c.end()
	check.Equal(t, "copies counted as lost", c.metric(c.MSFU, `msfu_dropped_packets_total{path="xdp",reason="not_copied"}`)+
		c.metric(c.MSFU, `msfu_dropped_packets_total{path="xdp",reason="driver_refused"}`), 0)

	check.OK(t, c.MSFU.Stop())
	check.Equal(t, "unload", c.runMSFU(c.MSFU, "unload"), "<nil>")
	check.Equal(t, "the program and the pins", fmt.Sprint(c.program(), check.Must(os.ReadDir(c.pins))), "0 []")
}

func TestXDPLosesNothingInAnUpgrade(t *testing.T) {
	c := startPinnedCall(t)
	otherLayout := func() error {
		m, err := ebpf.LoadPinnedMap(c.pins+"/msf_map_identity", nil)
		if err != nil {
			return err
		}
		return errors.Join(m.Put(uint32(0), make([]byte, m.ValueSize())), m.Close())
	}
	c.again("from another layout", c.MSFU.Stop, otherLayout)
	c.again("from another layout, with no sessions stored", c.MSFU.Kill, func() error {
		return errors.Join(otherLayout(), os.Remove(filepath.Join(c.MSFU.StateDir(), "sessions")))
	})
	check.Eventually(t, "two migrations are logged", func() bool { return strings.Count(c.MSFU.Log(), "program of an earlier run is replaced") == 2 })

	check.OK(t, c.MSFU.Stop())
	c.MSFU.Set("xdp.interfaces", "[missing0]")
	check.Contains(t, fmt.Sprint(c.MSFU.Start(t.Context())), "goes on forwarding", "missing0: no such interface")
	c.MSFU.Process = nil
	c.unbroken("after a failed upgrade")

	c.MSFU.Set("engine", "socket")
	c.restart(c.MSFU)
	check.Eventually(t, "no program is attached", func() bool { return c.program() == 0 })
	c.unbroken("on sockets")
	c.end()
}

func TestMSFUResumesEveryLegByItself(t *testing.T) {
	const initAndRefresh = 0xFD
	for _, engine := range []string{"xdp", "socket"} {
		t.Run(engine, func(t *testing.T) {
			r := newRig(t).needHosts()
			r.MSFU.Set("engine", engine)
			r.restart(r.MSFU)
			p := newPFCPPeer(t, r.Lab, "127.0.0.1")
			s := sessionToSiteA(r.Lab)
			voice := netip.AddrPortFrom(lab.Announced().Group, lab.MediaPort)
			s.Legs = append(s.Legs, processing.Leg{Tunnel: r.SiteB.At(1), ROHC: true}, processing.Leg{Tunnel: r.SiteB.At(2), FEC: true})
			s.Processing = processing.Plan{
				ROHC: &processing.ROHC{Rules: []processing.Rule{{Profile: 1, Period: time.Hour, Filter: check.Must(processing.ParseFilters("permit out 17 from any to any"))[0]}}},
				FEC: &processing.FEC{Streams: []processing.Stream{
					{Repair: netip.AddrPortFrom(voice.Addr(), 5006), SymbolSize: 128, MaxSymbols: 100, Window: processing.MaxWindow, Flows: []processing.Flow{{To: voice}}},
				}},
			}
			p.ask(p.Associate())
			p.establish(1, s)
			check.Eventually(t, "the session is stored", func() bool {
				text, _ := os.ReadFile(filepath.Join(r.MSFU.StateDir(), "sessions"))
				return strings.Contains(string(text), `"port":20000`)
			})
			compressed := check.Close(t, check.Must(r.SiteB.ListenUDP(r.SiteB.At(1))))
			protected := check.Close(t, check.Must(r.SiteB.ListenUDP(r.SiteB.At(2))))
			for _, after := range []string{"the start", "a restart", "a reboot"} {
				if after != "the start" {
					check.OK(t, r.MSFU.Kill())
					if after == "a reboot" {
						check.Equal(t, "unload", r.runMSFU(r.MSFU, "unload"), "<nil>")
					}
					// These wait in XDP's ring, and must not be sent late.
					check.OK(t, r.Talk(t.Context(), s.Ingress, 100, 3, 0))
					r.restart(r.MSFU)
				}
				r.carries(s.Ingress)
				var full []bool
				for n, b := 0, make([]byte, 200); n < 20; n++ {
					check.OK(t, errors.Join(compressed.SetReadDeadline(time.Now().Add(check.Patience)), protected.SetReadDeadline(time.Now().Add(check.Patience))))
					check.Must(compressed.Read(b))
					full = append(full, b[0] == initAndRefresh)
					length := check.Must(protected.Read(b))
					check.Equal(t, "the RTP number, and the symbol's place in its block, after "+after, []byte{b[31], b[length-1]}, []byte{byte(n), byte(n)})
				}
				check.Equal(t, "full headers, first and last, after "+after, []bool{full[0], full[19]}, []bool{true, false})
			}
		})
	}
}

func TestMSFUWorksOnAFullDisk(t *testing.T) {
	r := newRig(t).start()
	s := r.connect(as1)
	limit := func(size uint64) {
		check.OK(t, unix.Prlimit(r.MSFU.Process.Pid, unix.RLIMIT_FSIZE, &unix.Rlimit{Cur: size, Max: unix.RLIM_INFINITY}, nil))
	}
	limit(0)
	b := s.up(1)
	r.carries(b.Address)
	logs(t, r.MSFU, "a state file cannot be written")
	r.awaitMetric(r.MSFU, "msfu_state_files_failing", 1)
	limit(unix.RLIM_INFINITY)
	r.awaitMetric(r.MSFU, "msfu_state_files_failing", 0)
	check.OK(t, r.MSFC.Kill())
	r.restart(r.MSFU)
	r.awaitMetric(r.MSFU, "msfu_bearers", 1)
}

// It times msfu from its start until it has resumed every bearer.
func BenchmarkMSFURestart(b *testing.B) {
	for _, bearers := range []uint64{1, 1000, 10000} {
		b.Run(fmt.Sprint(bearers), func(b *testing.B) {
			l := check.Close(b, check.Must(lab.New(b.Context(), lab.Options{Binaries: check.Must(lab.BinariesIn(binDir)), Engine: "xdp"})))
			check.OK(b, l.MSFU.Start(b.Context()))
			p := newPFCPPeer(b, l, "127.0.0.1")
			p.ask(p.Associate())
			for seid := range bearers {
				p.establish(seid, sessionToSiteA(l))
			}
			for b.Loop() {
				b.StopTimer()
				check.OK(b, l.MSFU.Stop())
				b.StartTimer()
				check.OK(b, l.MSFU.Start(b.Context()))
			}
			check.Equal(b, "bearers", check.Must(l.MSFU.Metrics(b.Context()))["msfu_bearers"], float64(bearers))
		})
	}
}
