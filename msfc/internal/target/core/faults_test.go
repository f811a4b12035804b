package core

import (
	"errors"
	"fmt"
	"testing"

	"github.com/msf-gateway/msf/msfc/internal/model"
	"github.com/msf-gateway/msf/test/check"
	"github.com/msf-gateway/msf/test/standin"
)

func TestALateCreateIsUndone(t *testing.T) {
	inEach(t, silent, func(r *rig, _ style) {
		r.target().Timeout = impatient
		resume := r.start().stalling("create")
		_, err := r.try(none, 1)
		r.refused("create", err, nil)
		check.Contains(r, err.Error(), "no answer within 1.5s")
		resume()
		check.Eventually(r, "it is deleted", func() bool { return r.Calls()["delete"] == 1 })
		r.empties()
		check.Equal(r, "orphans", r.orphans(), 0)
	}, issuing, byTMGI, bySSM)
}

func TestALateCreateServesALegThatIsStillWanted(t *testing.T) {
	r := newRig(t, byTMGI, silent)
	r.target().Timeout = impatient
	r.addCore("south", byTMGI, silent)
	resume := r.start().stalling("create")
	b := r.up(none, 1)
	resume()
	check.Eventually(t, "both legs are up", func() bool { return len(r.exits(b)) == 2 })
	check.Equal(t, "calls", r.Calls(), map[string]int{"create": 1})
}

func TestALateAllocationIsGivenBack(t *testing.T) {
	r := newRig(t, issuing, silent)
	r.target().Timeout = impatient
	resume := r.start().stalling("allocate")
	leases, err := r.Allocate(t.Context(), as, 3)
	r.refused("allocate", err, nil)
	check.Equal(t, "granted", len(leases), 0)
	// The answers to their release are late too.
	r.failing(-1, "deallocate", standin.Fault{Delay: impatient * 5 / 4})
	resume()
	check.Eventually(t, "they are given back", func() bool { return r.Calls()["deallocate"] >= 3 })
	r.empties()
	check.Equal(t, "releases", r.Calls()["deallocate"], 3)
}

func TestALostCreateIsCounted(t *testing.T) {
	r := newRig(t, issuing, silent).start()
	r.failing(1, "create", standin.Fault{Lose: true})
	_, err := r.try(none, 1)
	r.refused("create", err, nil)
	check.Equal(t, "orphans", r.orphans(), 1)
	r.empties()
}

func TestAFailedDeleteIsRemembered(t *testing.T) {
	inEach(t, silent, func(r *rig, _ style) {
		b := r.start().up(none, 1)
		r.failing(-1, "delete", standin.Fault{Status: 500})
		check.OK(r, r.Deactivate(r.Context(), as, b.ID))
		r.releaseAll()
		check.Equal(r, "media", r.exits(b), nil)
		r.halt()
		r.only()
		r.failing(1, "deallocate", standin.Fault{Lose: true})
		r.start().empties()
	})
}

// The first DELETE is carried out, and its Location goes to the next session.
func TestADeleteIsNotRepeatedOnAnotherSession(t *testing.T) {
	inEach(t, standin.Options{Silent: true, Quirks: standin.Quirks{ReuseReferences: true}}, func(r *rig, _ style) {
		b := r.start().up(none, 1)
		r.failing(1, "delete", standin.Fault{Lose: true})
		check.OK(r, r.Deactivate(r.Context(), as, b.ID))
		// One that meets the repeat on its way is refused.
		check.Eventually(r, "another bearer is up", func() bool {
			_, err := r.try(none, 1)
			return err == nil
		})
		r.agrees(1)
	})
}

func TestACoreThatIsDown(t *testing.T) {
	inEach(t, silent, func(r *rig, _ style) {
		stays := r.start().up(none, 1)
		goes := r.up(none, 1)
		r.SetDown(true)
		_, err := r.try(none, 1)
		r.refused("create", err, nil)
		r.refused("update", r.move(stays, 2), nil)
		check.OK(r, r.Deactivate(r.Context(), as, goes.ID))
		r.SetDown(false)
		r.agrees(1)
		r.told()
		check.Equal(r, "the session, and changes to media", []int{r.only().Ref, len(r.exits(stays))}, []int{1, 1})
	})
}

func TestAfterTheCoreRestarts(t *testing.T) {
	inEach(t, standin.Options{Silent: true, Quirks: standin.Quirks{SerialTMGIs: true}}, func(r *rig, s style) {
		r.start()
		for range 3 {
			r.up(none, 1)
		}
		r.Restart()
		if s.issue {
			check.Eventually(r, "the AS is told of all", func() bool { return r.Census().Notices == 6 })
			check.Equal(r, "requests that name what is lost", r.Calls()["delete"]+r.Calls()["update"], 0)
		} else {
			r.agrees(3)
			r.told()
			r.releaseAll()
		}
		r.empties()
	})
}

// Another client gets the old Locations while we are away.
func TestAStaleLocationIsNeverUsed(t *testing.T) {
	inEach(t, silent, func(r *rig, s style) {
		changed := r.start().up(none, 1)
		stopped := r.up(none, 1)
		ended := r.up(none, 1)
		r.failing(-1, "delete", standin.Fault{Status: 500})
		check.OK(r, r.Deactivate(r.Context(), as, ended.ID))
		r.halt()
		r.Inject(nil)
		r.Restart()
		stranger := &rig{T: r.T, Core: r.Core, dir: r.TempDir(), options: r.options, source: r.source, halt: func() {}}
		stranger.options.Endpoint.Off = true
		check.Must(stranger.start().Allocate(r.Context(), as, 3))
		for range 3 {
			stranger.up(none, 7)
		}
		stranger.halt()
		theirs := r.Sessions()

		err := errors.Join(r.start().move(changed, 2), r.Deactivate(r.Context(), as, stopped.ID))
		check.Is(r, "the requests", err, map[bool]error{true: model.ErrUnknownTMGI}[s.issue])
		r.Release(r.Context(), as, r.Held(as))
		check.Eventually(r, "ours are gone", func() bool { return r.Census().TMGIs == 0 })
		check.Equal(r, "their sessions", r.Sessions(), theirs)
	})
}

// Behind a proxy, no connection ends.
func TestARestartThatNoConnectionShows(t *testing.T) {
	r := newRig(t, issuing, silent)
	r.target().Client.URL.Host, r.target().Check = r.Serve(listen(t))[len("http://"):], leastRest
	r.start().lease()
	check.Eventually(t, "it is watched", func() bool { return r.Calls()["refresh"] > 1 })
	r.Restart()
	r.told("expired")
}

func TestALostConnectionDisturbsNothing(t *testing.T) {
	inEach(t, silent, func(r *rig, _ style) {
		r.start()
		for range 20 {
			r.up(none, 1)
		}
		for _, disturb := range []func(){r.Disconnect, func() { r.start() }} {
			before := r.Sessions()
			calls := r.Calls()
			disturb()
			asked := func() int { return r.Calls()["create"] + r.Calls()["refresh"] - calls["create"] - calls["refresh"] }
			check.Eventually(r, "the core is asked", func() bool { return asked() > 0 })
			r.agrees(20)
			check.Equal(r, "sessions", r.Sessions(), before)
			check.Equal(r, fmt.Sprint("few questions: ", asked()), asked() < 5, true)
		}
		r.releaseAll()
		r.empties()
	})
}

func TestAChangedConfiguration(t *testing.T) {
	inEach(t, silent, func(r *rig, _ style) {
		r.start().up(none, 1)
		r.target().FiveQIs = map[uint8]uint8{65: 66}
		r.start()
		check.Eventually(r, "it is patched", func() bool { return r.only().QoS().FiveQI == 66 })
		r.agrees(1)
		r.target().DNN = "other"
		r.start().agrees(1)
		check.Equal(r, "the new session", fmt.Sprint(r.only().Ref, r.only().DNN), "2other")
		r.told()
	})
}
