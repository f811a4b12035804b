package core

import (
	"fmt"
	"net/http"
	"testing"
	"time"

	"github.com/msf-gateway/msf/test/check"
	"github.com/msf-gateway/msf/test/standin"
)

// TS 29.500 clause 6.5.3.3, item 3.
func TestANewCallReplacesADeadInstanceThatStaysListed(t *testing.T) {
	inEachMode(t, silent, func(r *rig, _ mode) {
		_, preferred := r.useTwoInstances()
		r.start().activate(newTMGI, 1)

		preferred.SetDown(true)
		time.Sleep(maxSilenceWithSessions / 2)
		_, err := r.tryActivate(newTMGI, 1)
		check.Equal(r, "an early call fails", err != nil, true)
		time.Sleep(maxSilenceWithSessions)
		check.Equal(r, "requests at the other, while no call needs it", r.Calls(), map[string]int{})

		r.activate(newTMGI, 1)
		r.waitForBearers(2)

		before := preferred.Calls()
		preferred.SetDown(false)
		r.start().activate(newTMGI, 1)
		r.waitForBearers(3)
		check.Equal(r, "requests at the instance that has come back", preferred.Calls(), before)
		r.releaseAll()
		r.waitUntilEmpty()
	}, byTMGI, bySSM)
}

func TestNoRunningCallEndsForANewOne(t *testing.T) {
	underSynctest(t, func(t *testing.T) {
		r := newRig(t, issuing, silent)
		_, preferred := r.useTwoInstances()
		r.start().activate(newTMGI, 1)

		preferred.SetDown(true)
		time.Sleep(4 * maxSilenceWithSessions)
		_, err := r.tryActivate(newTMGI, 1)
		check.Contains(t, fmt.Sprint(err), "our sessions or TMGIs are at instance")
		check.Equal(t, "requests at the other instance", r.Calls(), map[string]int{})

		preferred.SetDown(false)
		time.Sleep(validity)
		r.activate(newTMGI, 1)
		check.Equal(t, "sessions at the first instance", len(preferred.Sessions()), 2)
		r.expectNotices()
	})
}

func TestADeadInstanceWithOnlyTMGIsIsReplacedSooner(t *testing.T) {
	for name, restarts := range map[string]bool{"while running": false, "after a start": true} {
		t.Run(name, func(t *testing.T) {
			underSynctest(t, func(t *testing.T) {
				r := newRig(t, issuing, silent)
				_, preferred := r.useTwoInstances()
				r.start().allocate()

				preferred.SetDown(true)
				if restarts {
					r.start()
				}
				time.Sleep(2 * maxSilenceWithoutSessions)

				r.activate(newTMGI, 1)
				r.waitForBearers(1)
				check.Eventually(t, "only the new TMGI is held", func() bool { return len(r.Held(as)) == 1 })
			})
		})
	}
}

func TestAnOutageOfEveryInstanceLosesNothing(t *testing.T) {
	underSynctest(t, func(t *testing.T) {
		r := newRig(t, byTMGI, silent)
		_, preferred := r.useTwoInstances()
		r.start().activate(newTMGI, 1)

		preferred.SetDown(true)
		r.SetDown(true)
		time.Sleep(2 * maxSilenceWithSessions)
		_, err := r.tryActivate(newTMGI, 1)
		check.Equal(t, "a call fails", err != nil, true)
		time.Sleep(validity)

		preferred.SetDown(false)
		r.SetDown(false)
		r.activate(newTMGI, 1)
		time.Sleep(validity)
		check.Equal(t, "sessions at the first instance", len(preferred.Sessions()), 2)
		r.expectNotices()
	})
}

// An SCP may answer like this for an instance that has gone.
func TestAnUnlistedInstanceIsLeftThoughItsRequestsMayHaveArrived(t *testing.T) {
	underSynctest(t, func(t *testing.T) {
		r := newRig(t, byTMGI, silent)
		nrf, preferred := r.useTwoInstances()
		r.start().activate(newTMGI, 1)

		preferred.Inject(func(string) standin.Fault { return standin.Fault{Status: http.StatusGatewayTimeout} })
		nrf.List(r.AsInstance(20))
		preferred.Disconnect()
		time.Sleep(2 * maxSilenceWithSessions)

		r.waitForBearers(1)
	})
}
