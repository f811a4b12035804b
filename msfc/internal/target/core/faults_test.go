package core

import (
	"errors"
	"fmt"
	"net/http"
	"testing"

	"github.com/msf-gateway/msf/msfc/internal/model"
	"github.com/msf-gateway/msf/test/check"
	"github.com/msf-gateway/msf/test/standin"
)

func TestALateCreateIsUndone(t *testing.T) {
	inEachMode(t, silent, func(r *rig, _ mode) {
		r.target().Timeout = shortTimeout
		resume := r.start().stall("create")

		_, err := r.tryActivate(newTMGI, 1)
		r.expectRefusal("create", err, nil)
		check.Contains(r, err.Error(), "no answer within 1.5s")

		resume()
		check.Eventually(r, "it is deleted", func() bool { return r.Calls()["delete"] == 1 })
		r.waitUntilEmpty()
		check.Equal(r, "orphans", r.orphans(), 0)
	}, issuing, byTMGI, bySSM)
}

func TestALateCreateServesALegThatIsStillWanted(t *testing.T) {
	underSynctest(t, func(t *testing.T) {
		r := newRig(t, byTMGI, silent)
		r.target().Timeout = shortTimeout
		r.addCore("south", byTMGI, silent)
		resume := r.start().stall("create")

		b := r.activate(newTMGI, 1)
		resume()

		check.Eventually(t, "both legs are up", func() bool { return len(r.exits(b)) == 2 })
		check.Equal(t, "calls", r.Calls(), map[string]int{"create": 1})
	})
}

func TestALateAllocationIsGivenBack(t *testing.T) {
	underSynctest(t, func(t *testing.T) {
		r := newRig(t, issuing, silent)
		r.target().Timeout = shortTimeout
		resume := r.start().stall("allocate")

		leases, err := r.Allocate(t.Context(), as, 3)
		r.expectRefusal("allocate", err, nil)
		check.Equal(t, "granted", len(leases), 0)

		// The answers to their release are late too.
		r.injectFault(everyRequest, "deallocate", standin.Fault{Delay: shortTimeout * 5 / 4})
		resume()
		check.Eventually(t, "they are given back", func() bool { return r.Calls()["deallocate"] >= 3 })
		r.waitUntilEmpty()
		check.Equal(t, "releases", r.Calls()["deallocate"], 3)
	})
}

func TestALostCreateIsCounted(t *testing.T) {
	underSynctest(t, func(t *testing.T) {
		r := newRig(t, issuing, silent).start()
		r.injectFault(1, "create", standin.Fault{Lose: true})

		_, err := r.tryActivate(newTMGI, 1)

		r.expectRefusal("create", err, nil)
		check.Equal(t, "orphans", r.orphans(), 1)
		r.waitUntilEmpty()
	})
}

func TestAFailedDeleteIsRemembered(t *testing.T) {
	inEachMode(t, silent, func(r *rig, _ mode) {
		b := r.start().activate(newTMGI, 1)
		r.injectFault(everyRequest, "delete", standin.Fault{Status: http.StatusInternalServerError})

		check.OK(r, r.Deactivate(r.Context(), as, b.ID))
		r.releaseAll()
		check.Equal(r, "media", r.exits(b), nil)

		r.stop()
		r.onlySession()
		r.injectFault(1, "deallocate", standin.Fault{Lose: true})
		r.start().waitUntilEmpty()
	})
}

// The first DELETE is carried out, and its Location goes to the next session.
func TestADeleteIsNotRepeatedOnAnotherSession(t *testing.T) {
	inEachMode(t, silentWith(standin.Quirks{ReuseReferences: true}), func(r *rig, _ mode) {
		b := r.start().activate(newTMGI, 1)
		r.injectFault(1, "delete", standin.Fault{Lose: true})
		check.OK(r, r.Deactivate(r.Context(), as, b.ID))

		// One that meets the repeat on its way is refused.
		check.Eventually(r, "another bearer is up", func() bool {
			_, err := r.tryActivate(newTMGI, 1)
			return err == nil
		})
		r.waitForBearers(1)
	})
}

func TestACoreThatIsDown(t *testing.T) {
	inEachMode(t, silent, func(r *rig, _ mode) {
		stays := r.start().activate(newTMGI, 1)
		goes := r.activate(newTMGI, 1)

		r.SetDown(true)
		_, err := r.tryActivate(newTMGI, 1)
		r.expectRefusal("create", err, nil)
		r.expectRefusal("update", r.setArea(stays, 2), nil)
		check.OK(r, r.Deactivate(r.Context(), as, goes.ID))

		r.SetDown(false)
		r.waitForBearers(1)
		r.expectNotices()
		check.Equal(r, "the session", r.onlySession().Ref, 1)
		check.Equal(r, "copies of its media", len(r.exits(stays)), 1)
	})
}

func TestAfterTheCoreRestarts(t *testing.T) {
	inEachMode(t, silentWith(standin.Quirks{SerialTMGIs: true}), func(r *rig, m mode) {
		r.start()
		for range 3 {
			r.activate(newTMGI, 1)
		}

		r.Restart()

		if m.issue {
			check.Eventually(r, "the AS is told of all", func() bool { return r.Counts().Notices == 6 })
			check.Equal(r, "requests that name what is lost", r.Calls()["delete"]+r.Calls()["update"], 0)
		} else {
			r.waitForBearers(3)
			r.expectNotices()
			r.releaseAll()
		}
		r.waitUntilEmpty()
	})
}

// Another client gets the old Locations while we are away.
func TestAStaleLocationIsNeverUsed(t *testing.T) {
	inEachMode(t, silent, func(r *rig, m mode) {
		changed := r.start().activate(newTMGI, 1)
		stopped := r.activate(newTMGI, 1)
		ended := r.activate(newTMGI, 1)
		r.injectFault(everyRequest, "delete", standin.Fault{Status: http.StatusInternalServerError})
		check.OK(r, r.Deactivate(r.Context(), as, ended.ID))
		r.stop()
		r.Inject(nil)
		r.Restart()

		other := &rig{T: r.T, Core: r.Core, options: r.options, source: r.source, stop: func() {}}
		other.stateDir = r.TempDir()
		other.options.Endpoint.Off = true
		check.Must(other.start().Allocate(r.Context(), as, 3))
		for range 3 {
			other.activate(newTMGI, 7)
		}
		other.stop()
		theirs := r.Sessions()

		modifyErr := r.start().setArea(changed, 2)
		deactivateErr := r.Deactivate(r.Context(), as, stopped.ID)
		var want error
		if m.issue {
			want = model.ErrUnknownTMGI
		}
		check.Is(r, "the requests", errors.Join(modifyErr, deactivateErr), want)

		r.Release(r.Context(), as, r.Held(as))
		check.Eventually(r, "ours are gone", func() bool { return r.Counts().TMGIs == 0 })
		check.Equal(r, "their sessions", r.Sessions(), theirs)
	})
}

// Behind a proxy, no connection ends.
func TestARestartThatNoConnectionShows(t *testing.T) {
	underSynctest(t, func(t *testing.T) {
		r := newRig(t, issuing, silent)
		r.target().Client.URL = r.newURL(r.Core)
		r.target().CheckInterval = minRoundInterval
		r.start().allocate()
		check.Eventually(t, "it is watched", func() bool { return r.Calls()["refresh"] > 1 })

		r.Restart()
		r.expectNotices("expired")
	})
}

func TestALostConnectionDisturbsNothing(t *testing.T) {
	inEachMode(t, silent, func(r *rig, _ mode) {
		r.start()
		for range 20 {
			r.activate(newTMGI, 1)
		}
		restartMSFC := func() { r.start() }

		for _, disturb := range []func(){r.Disconnect, restartMSFC} {
			before := r.Sessions()
			callsBefore := r.Calls()

			disturb()
			newRequests := func() int {
				now := r.Calls()
				return now["create"] + now["refresh"] - callsBefore["create"] - callsBefore["refresh"]
			}
			check.Eventually(r, "the core is asked", func() bool { return newRequests() > 0 })
			r.waitForBearers(20)
			check.Equal(r, "sessions", r.Sessions(), before)
			check.Equal(r, fmt.Sprint("few requests: ", newRequests()), newRequests() < 5, true)
		}

		r.releaseAll()
		r.waitUntilEmpty()
	})
}

func TestAChangedConfiguration(t *testing.T) {
	inEachMode(t, silent, func(r *rig, _ mode) {
		r.start().activate(newTMGI, 1)

		r.target().FiveQIs = map[uint8]uint8{65: 66}
		r.start()
		check.Eventually(r, "it is patched", func() bool { return r.onlySession().QoS().FiveQI == 66 })
		r.waitForBearers(1)

		r.target().DNN = "other"
		r.start().waitForBearers(1)
		check.Equal(r, "the new session", r.onlySession().Ref, 2)
		check.Equal(r, "its DNN", r.onlySession().DNN, "other")
		r.expectNotices()
	})
}
