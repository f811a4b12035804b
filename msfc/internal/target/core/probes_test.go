package core

import (
	"net/url"
	"testing"

	"github.com/msf-gateway/msf/test/check"
	"github.com/msf-gateway/msf/test/standin"
)

func TestACoreThatAcceptsEveryCreate(t *testing.T) {
	r := newRig(t, byTMGI, standin.Options{Silent: true, Quirks: standin.Quirks{Duplicates: true}}).start()
	r.up(none, 1)
	before := r.only()
	r.start()
	check.Eventually(t, "the probes are deleted", func() bool { return r.Calls()["delete"] == 2 })
	r.agrees(1)
	check.Equal(t, "the session", r.only(), before)
	// A lost connection cannot be told from a restart, and a stale Location is the greater harm.
	r.Disconnect()
	check.Eventually(t, "it is made anew", func() bool { return len(r.Sessions()) == 2 && r.orphans() == 1 })
}

// A probe may have made the session that a second probe finds.
func TestAProbeWhoseAnswerIsLost(t *testing.T) {
	r := newRig(t, byTMGI, silent).start()
	b := r.up(none, 1)
	r.failing(1, "create", standin.Fault{Lose: true})
	r.Restart()
	check.Eventually(t, "it is probed again", func() bool { return r.Calls()["create"] >= 3 })
	check.Is(t, "an update", r.move(b, 2), errUnsure)
	r.releaseAll()
	r.empties()
	check.Equal(t, "orphans, and uses of the Location", []int{r.orphans(), r.Calls()["delete"] + r.Calls()["update"]}, []int{1, 0})
}

func TestACoreThatRefusesEveryRefresh(t *testing.T) {
	r := newRig(t, bySSM, silent).start()
	r.failing(-1, "refresh", standin.Fault{Status: 405})
	b := r.up(none, 1)
	check.OK(t, r.move(b, 2))
	r.Restart()
	r.agrees(1)
	r.releaseAll()
	r.empties()
}

func TestACoreThatKeepsItsTMGIs(t *testing.T) {
	inEach(t, standin.Options{Silent: true, Quirks: standin.Quirks{KeepsTMGIs: true}}, func(r *rig, _ style) {
		r.start().up(none, 1)
		r.up(none, 1)
		r.Restart()
		r.agrees(2)
		r.told()
		r.releaseAll()
		r.empties()
	})
}

func TestACoreThatAnswersAProbeWithTheSameSession(t *testing.T) {
	r := newRig(t, byTMGI, standin.Options{Silent: true, Quirks: standin.Quirks{Idempotent: true}}).start()
	r.up(none, 1)
	r.Disconnect()
	check.Eventually(t, "it is probed", func() bool { return r.Calls()["create"] > 1 })
	r.agrees(1)
	r.Disconnect()
	r.releaseAll()
	r.empties()
	check.Equal(t, "few creates", r.Calls()["create"] <= 4, true)
}

// Once the second flow is back, it is what the first one's probe meets.
func TestTwoFlowsAfterARestart(t *testing.T) {
	r := newRig(t, byTMGI, standin.Options{Silent: true, Quirks: standin.Quirks{OneWay: true}}).start()
	first := r.up(none, 1)
	second := r.up(first.TMGI, 2)
	target := r.cores.targets[0]
	// The first flow is kept busy meanwhile.
	hold := func(busy bool) {
		target.mu.Lock()
		defer target.mu.Unlock()
		target.lineOf(first.ID).busy = busy
	}
	hold(true)
	r.Restart()
	check.Eventually(t, "the second is back", func() bool { return r.move(second, 3) == nil })
	hold(false)
	r.agrees(2)
}

func TestOtherRefusalsOfAProbe(t *testing.T) {
	for name, fault := range map[string]standin.Fault{"bare": {Status: 403}, "full": {Status: 500, Cause: insufficientResources}} {
		t.Run(name, func(t *testing.T) {
			r := newRig(t, byTMGI, silent).start()
			r.up(none, 1)
			r.failing(-1, "create", fault)
			r.start().releaseAll()
			r.empties()
		})
	}
}

func TestACoreThatHasMoved(t *testing.T) {
	inEach(t, silent, func(r *rig, _ style) {
		b := r.start().up(none, 1)
		r.target().Client.URL = check.Must(url.Parse(r.Serve(listen(r.T))))
		r.SetDown(true)
		check.OK(r, r.start().move(b, 2))
		r.releaseAll()
		r.empties()
	})
}
