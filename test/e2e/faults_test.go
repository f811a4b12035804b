package e2e

import (
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"github.com/msf-gateway/msf/msfc/mb2"
	"github.com/msf-gateway/msf/test/check"
	"github.com/msf-gateway/msf/test/lab"
	"github.com/msf-gateway/msf/test/standin"
	"github.com/msf-gateway/msf/test/wire"
)

func TestAFullPortRange(t *testing.T) {
	r := newRig(t)
	r.MSFU.Set("mb2u.ports", "20000-20001")
	as := r.startAndConnect()
	first := as.activate(1)
	as.activate(1)

	check.Equal(t, "a third bearer", as.tryActivate(1), mb2.BearerResourcesExceeded)
	r.awaitTMGIsAndBearers(2, 2)

	check.OK(t, as.Deallocate(t.Context(), first.TMGI))
	r.expectVoiceAtSiteA(as.activate(1).Address)
}

// The request reaches msfu, which carries it out only after msfc has given up.
func TestAnUnreachableUserPlane(t *testing.T) {
	r := newRig(t)
	r.set("pfcp.heartbeat", "1m")
	as := r.startAndConnect()
	kept := as.activate(1)
	stopped := as.activate(1)

	check.OK(t, r.MSFU.Process.Pause())
	for range 2 {
		check.Equal(t, "an activation", as.tryActivate(1), mb2.BearerSystemError)
	}
	wrongAnyway := mb2.BearerRequest{TMGI: unknownTMGI, QoS: &mb2.QoS{QCI: 65}, SAIs: []uint16{1}}
	check.Equal(t, "a request that is wrong anyway", as.resultOf(wrongAnyway), mb2.BearerUnknownTMGI)
	check.OK(t, as.Deallocate(t.Context(), stopped.TMGI))
	_, err := r.MSFC.Get(t.Context(), "/readyz")
	check.Contains(t, fmt.Sprint(err), "503", "no user plane")

	check.OK(t, r.MSFU.Process.Resume())
	r.awaitReady(r.MSFC)
	r.awaitTMGIsAndBearers(1, 1)
	r.expectVoiceAtSiteA(kept.Address)
}

func TestNoLegCanSend(t *testing.T) {
	r := newRig(t)
	r.setList("targets", "{name: gone, type: multicast, interface: missing0}")
	as := r.startAndConnect()
	check.Equal(t, "an activation", as.tryActivate(1), mb2.BearerSystemError)
	r.awaitTMGIsAndBearers(0, 0)
}

func TestAFailingDisk(t *testing.T) {
	r := newRig(t)
	as := r.startAndConnect()
	bearer := as.activate(1)

	fillDisk(t, r.MSFC)
	answer := as.ask(mb2.Request{
		Allocation:   &mb2.Allocation{Number: 1},
		Deallocation: &mb2.Deallocation{},
		Bearers:      []mb2.BearerRequest{lab.VoiceBearer(1), {Action: mb2.Stop, TMGI: bearer.TMGI, Flow: bearer.Flow}},
	})
	// Each of these bits is the "system error" of its AVP.
	check.Equal(t, "the allocation", answer.Allocation.Result, 0x20)
	check.Equal(t, "the deallocation", answer.Deallocations[0].Result, 0x8)
	check.Equal(t, "the activation", answer.Bearers[0].Result, 0x1000)
	check.Equal(t, "the deactivation", answer.Bearers[1].Result, 0x1000)
	r.awaitTMGIsAndBearers(1, 1)
	r.expectVoiceAtSiteA(bearer.Address)

	// If msfc's periodic check has seen the full disk, it refuses activations until the next check.
	freeDisk(t, r.MSFC)
	poll(t, "an activation succeeds", func() bool { return as.tryActivate(1) == mb2.BearerSuccess })
	r.restart(r.MSFC)
	r.awaitTMGIsAndBearers(2, 2)
}

func TestBearersOutliveConnectionsAndProcesses(t *testing.T) {
	r := newRig(t)
	as := r.startAndConnect()
	bearer := as.activate(1)
	counter := as.gatewayRestartCounter()

	check.OK(t, r.MSFC.Kill())
	r.expectVoiceAtSiteA(bearer.Address)
	r.restart(r.MSFC)
	as = r.connect(as1)
	check.Equal(t, "the restart counter", as.gatewayRestartCounter(), counter)
	check.OK(t, as.Close())
	r.expectVoiceAtSiteA(bearer.Address)

	// The first request after a restart of msfu finds no association, and must still succeed.
	as = r.connect(as1)
	r.restart(r.MSFU)
	second := as.activate(1)
	r.awaitTMGIsAndBearers(2, 2)
	r.expectVoiceAtSiteA(bearer.Address)
	r.expectVoiceAtSiteA(second.Address)

	check.OK(t, r.MSFC.Stop())
	<-as.Done()
	check.Contains(t, as.Err().Error(), "the peer asked to disconnect")
	r.expectVoiceAtSiteA(bearer.Address)

	// A new state takes its restart counter from the clock, in seconds.
	check.OK(t, os.RemoveAll(r.MSFC.StateDir()))
	check.Eventually(t, "the counter's second is over", func() bool { return time.Now().Unix() > int64(counter) })
	r.restart(r.MSFC)
	r.awaitTMGIsAndBearers(0, 0)
	newCounter := r.connect(as1).gatewayRestartCounter()
	check.Equal(t, "the counter has risen with the loss of the state", newCounter > counter, true)
}

func TestTheASIsNotifiedOfALostPort(t *testing.T) {
	r := newRig(t)
	as := r.startAndConnect()
	bearer := as.activate(1)

	r.MSFU.Set("mb2u.ports", "21000-21999")
	r.restart(r.MSFU)
	as.expectOnlyEvent(bearer, mb2.EventTerminated)
	r.awaitTMGIsAndBearers(1, 0)
}

func TestAHalfMadeBearerIsUndoneAfterACrash(t *testing.T) {
	r := newRig(t)
	r.set("pfcp.heartbeat", "1m")
	r.set("pfcp.timeout", "5s")
	r.set("tmgi.source", "core")
	core := check.Must(r.AddFiveG(standin.Options{}))
	r.AddTarget(mbSMFTarget(core))
	r.start()

	// The activation opens its session in the core, and then waits for msfu.
	check.OK(t, r.MSFU.Process.Pause())
	r.connectRaw(as1).Send(wire.GAR(as1, activateVoice))
	backup := filepath.Join(t.TempDir(), "backup")
	poll(t, "the session is stored", func() bool {
		_ = os.Remove(backup) // There is none at first.
		r.msfctl(0, "backup "+backup)
		return strings.Contains(readFile(backup), "/mbs-sessions/")
	})

	check.OK(t, r.MSFC.Kill())
	check.OK(t, r.MSFU.Process.Resume())
	r.restart(r.MSFC)
	r.awaitTMGIsAndBearers(0, 0)
	check.Equal(t, "sessions in the core", len(core.Sessions()), 0)
	check.Equal(t, "TMGIs in the core", len(core.TMGIs(false)), 0)
}

func TestAChangedPLMNOrStateFolderIsWarnedOf(t *testing.T) {
	r := newRig(t)
	r.startAndConnect().activate(1)

	r.set("plmn", "001-02")
	r.restart(r.MSFC)
	awaitLog(t, r.MSFC, "TMGIs of another network")
	check.Equal(t, "new states", strings.Count(r.MSFC.Log(), "an empty one is started"), 1)

	elsewhere := t.TempDir()
	r.MSFC.Set("state.dir", elsewhere)
	r.restart(r.MSFC)
	awaitLog(t, r.MSFC, `check the key state in the configuration" in=`+elsewhere)
}
