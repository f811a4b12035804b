package core

import (
	"net/http"
	"testing"

	"github.com/msf-gateway/msf/test/check"
	"github.com/msf-gateway/msf/test/standin"
)

func TestACoreThatAcceptsEveryCreate(t *testing.T) {
	underSynctest(t, func(t *testing.T) {
		r := newRig(t, byTMGI, silentWith(standin.Quirks{Duplicates: true})).start()
		r.activate(newTMGI, 1)
		before := r.onlySession()

		r.start()
		check.Eventually(t, "the probes are deleted", func() bool { return r.Calls()["delete"] == 2 })
		r.waitForBearers(1)
		check.Equal(t, "the session", r.onlySession(), before)

		// A lost connection cannot be told from a restart, and a stale Location is the greater harm.
		r.Disconnect()
		check.Eventually(t, "it is made anew", func() bool { return len(r.Sessions()) == 2 && r.orphans() == 1 })
	})
}

// A probe may have made the session that a second probe finds.
func TestAProbeWhoseAnswerIsLost(t *testing.T) {
	underSynctest(t, func(t *testing.T) {
		r := newRig(t, byTMGI, silent).start()
		b := r.activate(newTMGI, 1)

		r.injectFault(1, "create", standin.Fault{Lose: true})
		r.Restart()
		check.Eventually(t, "it is probed again", func() bool { return r.Calls()["create"] >= 3 })
		check.Is(t, "an update", r.setArea(b, 2), errUnverifiable)

		r.releaseAll()
		r.waitUntilEmpty()
		check.Equal(t, "orphans", r.orphans(), 1)
		check.Equal(t, "uses of the Location", r.Calls()["delete"]+r.Calls()["update"], 0)
	})
}

func TestACoreThatRefusesEveryRefresh(t *testing.T) {
	underSynctest(t, func(t *testing.T) {
		r := newRig(t, bySSM, silent).start()
		r.injectFault(everyRequest, "refresh", standin.Fault{Status: http.StatusMethodNotAllowed})
		b := r.activate(newTMGI, 1)
		check.OK(t, r.setArea(b, 2))

		r.Restart()
		r.waitForBearers(1)

		r.releaseAll()
		r.waitUntilEmpty()
	})
}

func TestACoreThatKeepsItsTMGIs(t *testing.T) {
	inEachMode(t, silentWith(standin.Quirks{KeepsTMGIs: true}), func(r *rig, _ mode) {
		r.start().activate(newTMGI, 1)
		r.activate(newTMGI, 1)

		r.Restart()
		r.waitForBearers(2)
		r.expectNotices()

		r.releaseAll()
		r.waitUntilEmpty()
	})
}

func TestACoreThatAnswersAProbeWithTheSameSession(t *testing.T) {
	underSynctest(t, func(t *testing.T) {
		r := newRig(t, byTMGI, silentWith(standin.Quirks{Idempotent: true})).start()
		r.activate(newTMGI, 1)

		r.Disconnect()
		check.Eventually(t, "it is probed", func() bool { return r.Calls()["create"] > 1 })
		r.waitForBearers(1)

		r.Disconnect()
		r.releaseAll()
		r.waitUntilEmpty()
		check.Equal(t, "few creates", r.Calls()["create"] <= 4, true)
	})
}

// Once the second flow is back, it is what the first one's probe meets.
func TestTwoFlowsAfterARestart(t *testing.T) {
	underSynctest(t, func(t *testing.T) {
		r := newRig(t, byTMGI, silentWith(standin.Quirks{OneWay: true})).start()
		first := r.activate(newTMGI, 1)
		second := r.activate(first.TMGI, 2)
		core := r.driver.targets[0]
		// The first flow is kept busy meanwhile.
		setBusy := func(busy bool) {
			core.mu.Lock()
			defer core.mu.Unlock()
			core.ensureLeg(first.ID).busy = busy
		}

		setBusy(true)
		r.Restart()
		check.Eventually(t, "the second is back", func() bool { return r.setArea(second, 3) == nil })

		setBusy(false)
		r.waitForBearers(2)
	})
}

func TestOtherRefusalsOfAProbe(t *testing.T) {
	refusals := map[string]standin.Fault{
		"without a cause": {Status: http.StatusForbidden},
		"full":            {Status: http.StatusInternalServerError, Cause: causeInsufficientResources},
	}

	for name, fault := range refusals {
		t.Run(name, func(t *testing.T) {
			underSynctest(t, func(t *testing.T) {
				r := newRig(t, byTMGI, silent).start()
				r.activate(newTMGI, 1)
				r.injectFault(everyRequest, "create", fault)

				r.start().releaseAll()
				r.waitUntilEmpty()
			})
		})
	}
}

func TestACoreThatHasMoved(t *testing.T) {
	inEachMode(t, silent, func(r *rig, _ mode) {
		b := r.start().activate(newTMGI, 1)

		r.target().Client.URL = r.newURL(r.Core)
		r.SetDown(true)
		check.OK(r, r.start().setArea(b, 2))

		r.releaseAll()
		r.waitUntilEmpty()
	})
}
