package e2e

import (
	"bytes"
	"errors"
	"fmt"
	"net/netip"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"github.com/msf-gateway/msf/msfc/mb2"
	"github.com/msf-gateway/msf/test/check"
	"github.com/msf-gateway/msf/test/lab"
	"github.com/msf-gateway/msf/test/standin"
	"github.com/msf-gateway/msf/test/wire"
	"github.com/msf-gateway/msf/tmgimap"
)

func TestAFullPortRange(t *testing.T) {
	r := newRig(t)
	r.MSFU.Set("mb2u.ports", "20000-20001")
	s := r.start().connect(as1)
	first := s.up(1)
	_ = s.up(1)
	check.Equal(t, "a third bearer", s.result(lab.VoiceBearer(1)), mb2.BearerResourcesExceeded)
	r.holds(2, 2)
	check.OK(t, s.Deallocate(t.Context(), first.TMGI))
	r.carries(s.up(1).Address)
}

// The request reaches MSF-U, which carries it out only after MSF-C has given up.
func TestAnUnreachableUserPlane(t *testing.T) {
	r := newRig(t).set("pfcp.heartbeat", "1m").start()
	s := r.connect(as1)
	kept := s.up(1)
	stopped := s.up(1)
	check.OK(t, r.MSFU.Process.Pause())
	for range 2 {
		check.Equal(t, "an activation", s.result(lab.VoiceBearer(1)), mb2.BearerSystemError)
	}
	check.Equal(t, "a request that is wrong anyway", s.result(mb2.BearerRequest{TMGI: unknownTMGI, QoS: &mb2.QoS{QCI: 65}, SAIs: []uint16{1}}), mb2.BearerUnknownTMGI)
	check.OK(t, s.Deallocate(t.Context(), stopped.TMGI))
	_, err := r.MSFC.Get(t.Context(), "/readyz")
	check.Contains(t, fmt.Sprint(err), "503", "no user plane")
	check.OK(t, r.MSFU.Process.Resume())
	check.OK(t, r.MSFC.Await(t.Context(), "/readyz"))
	r.holds(1, 1)
	r.carries(kept.Address)
}

func TestNoLegCanSend(t *testing.T) {
	r := newRig(t).set("targets", "[{name: gone, type: multicast, interface: missing0}]").start()
	check.Equal(t, "an activation", r.connect(as1).result(lab.VoiceBearer(1)), mb2.BearerSystemError)
	r.holds(0, 0)
}

func TestAFailingDisk(t *testing.T) {
	r := newRig(t).start()
	s := r.connect(as1)
	b := s.up(1)
	limit := func(size uint64) {
		check.OK(t, unix.Prlimit(r.MSFC.Process.Pid, unix.RLIMIT_FSIZE, &unix.Rlimit{Cur: size, Max: unix.RLIM_INFINITY}, nil))
	}
	limit(0)
	a := s.do(mb2.Request{
		Allocation: &mb2.Allocation{Number: 1}, Deallocation: &mb2.Deallocation{},
		Bearers: []mb2.BearerRequest{lab.VoiceBearer(1), {Action: mb2.Stop, TMGI: b.TMGI, Flow: b.Flow}},
	})
	check.Equal(t, "results", []uint32{uint32(a.Allocation.Result), uint32(a.Deallocations[0].Result), uint32(a.Bearers[0].Result), uint32(a.Bearers[1].Result)},
		[]uint32{0x20, 0x8, 0x1000, 0x1000})
	r.holds(1, 1)
	r.carries(b.Address)
	limit(unix.RLIM_INFINITY)
	s.up(1)
	r.restart(r.MSFC)
	r.holds(2, 2)
}

func TestBearersOutliveConnectionsAndProcesses(t *testing.T) {
	r := newRig(t).start()
	s := r.connect(as1)
	b := s.up(1)
	counter := s.do(mb2.Request{}).RestartCounter
	check.OK(t, r.MSFC.Kill())
	r.carries(b.Address)
	r.restart(r.MSFC)
	s = r.connect(as1)
	check.Equal(t, "the restart counter", s.do(mb2.Request{}).RestartCounter, counter)
	check.OK(t, s.Close())
	r.carries(b.Address)

	// The first request after a restart finds no association, and must still succeed.
	s = r.connect(as1)
	r.restart(r.MSFU)
	next := s.up(1)
	r.holds(2, 2)
	r.carries(b.Address)
	r.carries(next.Address)
	check.OK(t, r.MSFC.Stop())
	<-s.Done()
	check.Contains(t, s.Err().Error(), "the peer disconnected")
	r.carries(b.Address)

	check.OK(t, os.RemoveAll(r.MSFC.StateDir()))
	check.Eventually(t, "the counter's second is over", func() bool { return time.Now().Unix() > int64(*counter) })
	r.restart(r.MSFC)
	r.holds(0, 0)
	check.Equal(t, "the counter has risen with the loss", *r.connect(as1).do(mb2.Request{}).RestartCounter > *counter, true)
}

func TestTheASIsToldOfALostPort(t *testing.T) {
	r := newRig(t).start()
	s := r.connect(as1)
	b := s.up(1)
	r.MSFU.Set("mb2u.ports", "21000-21999")
	r.restart(r.MSFU)
	check.Equal(t, "events", s.notified().Events, []mb2.BearerEvent{{TMGI: b.TMGI, Flow: *b.Flow, Event: mb2.EventTerminated}})
	r.holds(1, 0)
}

func TestEverythingOverIPv6(t *testing.T) {
	r := newRig(t).needHosts()
	for _, a := range []struct {
		node       *lab.Node
		link, addr string
	}{{&r.Gateway, "nmb9", "2001:db8:2::1"}, {&r.Gateway, "mb2", "2001:db8:1::1"}, {&r.AS, lab.SiteLink, "2001:db8:1::a"}, {&r.SiteA, lab.SiteLink, "2001:db8:2::2"}} {
		a.node.Addr = netip.MustParseAddr(a.addr)
		check.OK(t, a.node.AddAddr(a.link, netip.PrefixFrom(a.node.Addr, 64)))
	}
	r.tunnelOnly().set("diameter.listen", `["tcp://[::]"]`, "diameter.peers", `[{host: as1.example.net, from: ["2001:db8:1::/64"]}]`,
		"pfcp", `{listen: "[::1]:8805", user_planes: ["[::1]:8806"]}`)
	r.MSFU.Set("pfcp", `{listen: "[::1]:8806", controllers: ["::1"]}`)
	r.MSFU.Set("mb2u.address", `"2001:db8:1::1"`)
	b := r.start().connect(as1).up(1)
	check.Equal(t, "the bearer", fmt.Sprint(b.Address, tmgimap.Mapping{}.IPv6(b.TMGI)), "[2001:db8:1::1]:20000 (fd6d:6273::f110, ff3e::8000:100)")
	r.carries(b.Address)
}

func TestAHalfMadeBearerIsUndoneAfterACrash(t *testing.T) {
	r := newRig(t).set("pfcp.heartbeat", "1m", "pfcp.timeout", "5s")
	core := check.Must(r.AddFiveG(standin.Options{}))
	r.AddTarget(fmt.Sprintf("{name: core, type: mb-smf, url: %q}", core.URL))
	r.set("tmgi.source", "core").start()
	check.OK(t, r.MSFU.Process.Pause())
	r.raw(as1).Send(wire.GAR(as1, oneVoice))
	backup := filepath.Join(t.TempDir(), "backup")
	check.Eventually(t, "the session is stored", func() bool {
		_ = os.Remove(backup) // There is none at first.
		check.Must(r.MSFC.Ctl(t.Context(), "backup", backup))
		return bytes.Contains(check.Must(os.ReadFile(backup)), []byte("/mbs-sessions/"))
	})
	check.OK(t, errors.Join(r.MSFC.Kill(), r.MSFU.Process.Resume()))
	r.restart(r.MSFC)
	r.holds(0, 0)
	check.Equal(t, "sessions and TMGIs in the core", len(core.Sessions())+len(core.TMGIs(false)), 0)
}

func TestASlipAboutTheStateIsWarnedOf(t *testing.T) {
	const warning = "an empty one is started"
	r := newRig(t).start()
	r.connect(lab.ASHost).up(1)
	r.MSFC.Set("plmn", "001-02")
	r.restart(r.MSFC)
	logs(t, r.MSFC, "TMGIs of another network")
	check.Equal(t, "new states", strings.Count(r.MSFC.Log(), warning), 1)
	elsewhere := t.TempDir()
	r.MSFC.Set("state.dir", elsewhere)
	r.restart(r.MSFC)
	logs(t, r.MSFC, "check the section state\" in="+elsewhere)
}
