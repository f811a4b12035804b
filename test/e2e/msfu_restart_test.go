package e2e

import (
	"bytes"
	"errors"
	"fmt"
	"net"
	"net/netip"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"github.com/cilium/ebpf"

	"github.com/msf-gateway/msf/internal/pfcp"
	"github.com/msf-gateway/msf/internal/processing"
	"github.com/msf-gateway/msf/test/check"
	"github.com/msf-gateway/msf/test/lab"
	"github.com/msf-gateway/msf/test/netlab"
)

// useOwnPinDir gives msfu a BPF file system that the test can look into, and returns its xdp.pin_dir.
func (r *rig) useOwnPinDir() string {
	bpfFS := check.Close(r, check.Must(netlab.NewBPFFS()))
	pinDir := bpfFS.Path() + "/msfu"
	r.MSFU.Set("xdp.pin_dir", pinDir)
	return pinDir
}

// startCallInXDP starts the programs, and a call to both sites.
func (r *rig) startCallInXDP() *backgroundCall {
	r.set("pfcp.policing", "false")
	r.set("pfcp.heartbeat", "200ms")
	bearer := r.startAndConnect().activate(1)
	r.expectEngine("xdp")
	call := r.startBackgroundCall(bearer.Address, listenToTunnel(r, r.SiteA), r.listenAtSiteB(bearer.TMGI))
	call.expectNoLoss("at first")
	return call
}

// xdpProgram returns the ID of the program on the link toward the AS, or 0.
func (r *rig) xdpProgram() ebpf.ProgramID {
	return ebpf.ProgramID(r.mb2Link().Attrs().Xdp.ProgId)
}

func (r *rig) sessionsFile() string {
	return filepath.Join(r.MSFU.StateDir(), "sessions")
}

// restartMSFU runs steps, of which the first ends msfu. Then it starts msfu, and waits until
// msfc has associated with it again. The call must lose nothing meanwhile.
func (c *backgroundCall) restartMSFU(when string, steps ...func() error) {
	c.Helper()
	oldProgram := c.xdpProgram()
	associations := strings.Count(c.MSFC.Log(), associatedMessage)
	for _, step := range steps {
		check.OK(c, step())
	}
	c.expectNoLoss("while msfu is down " + when)

	c.restart(c.MSFU)
	awaitLogCount(c, c.MSFC, associatedMessage, func(count int) bool { return count > associations })
	c.expectNoLoss(when)
	check.Eventually(c, "the old program is gone "+when, func() bool { return isUnloaded(oldProgram) })
}

func isUnloaded(id ebpf.ProgramID) bool {
	program, err := ebpf.NewProgramFromID(id)
	if err != nil {
		return errors.Is(err, os.ErrNotExist)
	}
	defer program.Close()
	return false
}

func TestXDPLosesNothingWhileMSFURestarts(t *testing.T) {
	r := newNamespaceRig(t)
	pinDir := r.useOwnPinDir()
	call := r.startCallInXDP()
	damageSessions := func() error { return os.WriteFile(r.sessionsFile(), []byte("nonsense\n"), 0o600) }

	call.restartMSFU("after SIGKILL", r.MSFU.Kill)
	call.restartMSFU("after SIGTERM", r.MSFU.Stop)
	call.restartMSFU("with its sessions damaged", r.MSFU.Kill, damageSessions)
	awaitLog(t, r.MSFU, "resumed=1 stored=1 only_in_xdp=0", "sessions.unread", "resumed=0 stored=0 only_in_xdp=1")
	r.awaitMetric(r.MSFU, "msfu_state_files_damaged", 1)
	check.Equal(t, "packets sent by sockets", metric(t, r.MSFU, `msfu_sent_packets_total{path="socket"}`), 0)

	// A second msfu gets neither the state nor the pins of the one that runs.
	check.Contains(t, r.runMSFU(1), "state.dir", "in use by a running msfu")
	check.Contains(t, r.runMSFU(1, "unload"), "in use by a running msfu")
	for _, engine := range []string{"auto", "socket"} {
		config := fmt.Sprintf(`
pfcp: {listen: '127.0.0.9:8805', controllers: 127.0.0.1}
mb2u: {address: %s}
engine: %s
xdp: {pin_dir: %s}`, r.Gateway.Addr, engine, pinDir)
		admin := netip.MustParseAddrPort("127.0.0.9:9869")
		second := r.NewDaemon("second-"+engine, r.Binaries.MSFU, admin, nil, config)
		expectStartFails(t, second, pinDir+": in use by a running msfu")
	}

	call.end()
	for _, reason := range []string{"not_copied", "driver_refused"} {
		series := fmt.Sprintf(`msfu_dropped_packets_total{path="xdp",reason=%q}`, reason)
		check.Equal(t, series, metric(t, r.MSFU, series), 0)
	}

	check.OK(t, r.MSFU.Stop())
	r.unloadXDP()
	check.Equal(t, "the program after the unload", r.xdpProgram(), 0)
	check.Equal(t, "the pins after the unload", len(check.Must(os.ReadDir(pinDir))), 0)
}

// clearLayoutIdentity makes the pinned maps look like those of a release with another layout.
func clearLayoutIdentity(pinDir string) error {
	identity, err := ebpf.LoadPinnedMap(pinDir+"/msf_map_identity", nil)
	if err != nil {
		return err
	}
	defer identity.Close()
	return identity.Put(uint32(0), make([]byte, identity.ValueSize()))
}

func TestXDPLosesNothingInAnUpgrade(t *testing.T) {
	r := newNamespaceRig(t)
	pinDir := r.useOwnPinDir()
	call := r.startCallInXDP()
	changeLayout := func() error { return clearLayoutIdentity(pinDir) }
	removeSessions := func() error { return os.Remove(r.sessionsFile()) }

	call.restartMSFU("from another layout", r.MSFU.Stop, changeLayout)
	call.restartMSFU("from another layout, with no sessions stored", r.MSFU.Kill, changeLayout, removeSessions)
	awaitLogCount(t, r.MSFU, "program of an earlier run is replaced", exactly(2))

	check.OK(t, r.MSFU.Stop())
	r.MSFU.Set("xdp.interfaces", "[missing0]")
	expectStartFails(t, r.MSFU, "goes on forwarding", "missing0: no such interface")
	call.expectNoLoss("after a failed upgrade")

	r.MSFU.Set("engine", "socket")
	r.restart(r.MSFU)
	check.Eventually(t, "no program is attached", func() bool { return r.xdpProgram() == 0 })
	call.expectNoLoss("on sockets")
	call.end()
}

// The ports at site B of the legs that sessionWithProcessing adds.
const (
	rohcPort = 1
	fecPort  = 2
)

// sessionWithProcessing has a plain leg to site A, and to site B one leg with ROHC and one with FEC.
func sessionWithProcessing(l *lab.Lab) *pfcp.Session {
	session := sessionToSiteA(l)
	session.Legs = append(session.Legs,
		processing.Leg{Tunnel: l.SiteB.At(rohcPort), ROHC: true},
		processing.Leg{Tunnel: l.SiteB.At(fecPort), FEC: true})

	anyUDP := check.Must(processing.ParseFilters("permit out 17 from any to any"))[0]
	group := lab.Announced().Group
	stream := processing.Stream{
		Repair:     netip.AddrPortFrom(group, 5006),
		SymbolSize: 128,
		MaxSymbols: 100,
		Window:     processing.MaxWindow,
		Flows:      []processing.Flow{{To: netip.AddrPortFrom(group, lab.MediaPort)}},
	}
	session.Processing = processing.Plan{
		ROHC: &processing.ROHC{Rules: []processing.Rule{{Profile: 1, Period: time.Hour, Filter: anyUDP}}},
		FEC:  &processing.FEC{Streams: []processing.Stream{stream}},
	}
	return session
}

func TestMSFUResumesEveryLegByItself(t *testing.T) {
	forEachEngine(t, func(t *testing.T, r *rig, _ string) {
		r.restart(r.MSFU)
		msfc := newPFCPPeer(t, r.Lab, "127.0.0.1")
		session := sessionWithProcessing(r.Lab)
		msfc.ask(msfc.Associate())
		msfc.establish(1, session)
		check.Eventually(t, "the session is stored", func() bool {
			stored, _ := os.ReadFile(r.sessionsFile()) // There is none at first.
			return bytes.Contains(stored, []byte(`"port":20000`))
		})

		rohcLeg := openUDP(t, r.SiteB, rohcPort)
		fecLeg := openUDP(t, r.SiteB, fecPort)
		expectEveryLeg := func(when string) {
			t.Helper()
			r.expectVoiceAtSiteA(session.Ingress)
			expectNewROHCContext(t, rohcLeg, when)
			expectNewFECBlock(t, fecLeg, when)
		}
		talkAndStart := func() {
			// These packets wait in XDP's ring, and must not be sent late.
			check.OK(t, r.Talk(t.Context(), session.Ingress, 100, 3, 0))
			r.restart(r.MSFU)
		}
		expectEveryLeg("after the start")

		check.OK(t, r.MSFU.Kill())
		talkAndStart()
		expectEveryLeg("after a restart")

		check.OK(t, r.MSFU.Kill())
		r.unloadXDP()
		talkAndStart()
		expectEveryLeg("after a reboot")
	})
}

// expectNewROHCContext reads a sample of voice, which must begin with a full header and end with a compressed one.
func expectNewROHCContext(t *testing.T, conn *net.UDPConn, when string) {
	t.Helper()
	const initAndRefresh = 0xFD
	var isFull []bool
	for range samplePackets {
		packet, _ := readDatagram(t, conn)
		isFull = append(isFull, packet[0] == initAndRefresh)
	}
	check.Equal(t, "the first header is full "+when, isFull[0], true)
	check.Equal(t, "the last header is full "+when, isFull[samplePackets-1], false)
}

// expectNewFECBlock reads a sample of voice, which must be in order and begin a source block.
func expectNewFECBlock(t *testing.T, conn *net.UDPConn, when string) {
	t.Helper()
	const rtpSequenceLowByte = 31
	for number := range byte(samplePackets) {
		packet, _ := readDatagram(t, conn)
		check.Equal(t, "the RTP sequence number "+when, packet[rtpSequenceLowByte], number)
		check.Equal(t, "the symbol's place in its block "+when, packet[len(packet)-1], number)
	}
}

func TestMSFUWorksOnAFullDisk(t *testing.T) {
	r := newRig(t)
	as := r.startAndConnect()

	fillDisk(t, r.MSFU)
	r.expectVoiceAtSiteA(as.activate(1).Address)
	awaitLog(t, r.MSFU, "a state file cannot be written")
	r.awaitMetric(r.MSFU, "msfu_state_files_failing", 1)

	freeDisk(t, r.MSFU)
	r.awaitMetric(r.MSFU, "msfu_state_files_failing", 0)
	// With msfc gone, the bearer can only come from msfu's own file.
	check.OK(t, r.MSFC.Kill())
	r.restart(r.MSFU)
	r.awaitMetric(r.MSFU, "msfu_bearers", 1)
}

// BenchmarkMSFURestart times msfu from its start until it has resumed every bearer.
func BenchmarkMSFURestart(b *testing.B) {
	for _, bearers := range []int{1, 1000, 10000} {
		b.Run(fmt.Sprint(bearers), func(b *testing.B) {
			l := newLab(b, lab.Options{Engine: "xdp"})
			check.OK(b, l.MSFU.Start(b.Context()))
			msfc := newPFCPPeer(b, l, "127.0.0.1")
			msfc.ask(msfc.Associate())
			for seid := range uint64(bearers) {
				msfc.establish(seid, sessionToSiteA(l))
			}

			for b.Loop() {
				b.StopTimer()
				check.OK(b, l.MSFU.Stop())
				b.StartTimer()
				check.OK(b, l.MSFU.Start(b.Context()))
			}
			check.Equal(b, "bearers", metric(b, l.MSFU, "msfu_bearers"), bearers)
		})
	}
}
