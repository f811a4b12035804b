package bearer

import (
	"math"
	"net/netip"
	"sync/atomic"
	"testing"
	"time"

	"github.com/msf-gateway/msf/msfc/internal/admission"
	"github.com/msf-gateway/msf/msfc/internal/model"
	"github.com/msf-gateway/msf/test/check"
	"github.com/msf-gateway/msf/tmgimap"
)

func TestAFailedActivationLeavesNothing(t *testing.T) {
	cases := map[string]struct {
		err   error
		calls []string
	}{
		"no user plane":        {model.ErrUnavailable, []string{"pick"}},
		"no port":              {model.ErrResources, []string{"apply"}},
		"user plane goes away": {model.ErrUnavailable, []string{"apply"}},
		"no network":           {model.ErrQoS, []string{"open A", "open B"}},
		"no disk":              {errInjected, []string{"commit"}},
	}
	for name, c := range cases {
		t.Run(name, func(t *testing.T) {
			inRig(t, nil, func(r *rig) {
				held := r.allocate()
				r.world.failCalls(c.err, c.calls...)
				for _, tmgi := range []tmgimap.TMGI{noTMGI, held} {
					_, err := r.tryActivate(as1, tmgi, 5)
					check.Is(r, "activation", err, c.err)
					r.checkConsistent(1, 0)
				}
			})
		})
	}
}

// The process dies before its nth call, which is to say that all later ones fail.
func TestACrashAtAnyStepIsUndoneOrWhole(t *testing.T) {
	var finished bool
	for allowedCalls := 0; !finished; allowedCalls++ {
		inRig(t, nil, func(r *rig) { finished = r.crashAfter(allowedCalls) })
	}
}

// crashAfter activates, modifies and deactivates a bearer until a crash. It checks that a restart finds
// just what was answered, and reports whether all three requests ended before the crash.
func (r *rig) crashAfter(allowedCalls int) (finished bool) {
	var calls atomic.Int32
	r.world.inject(func(string) error {
		hasCrashed := int(calls.Add(1)) > allowedCalls
		return errorIf(hasCrashed, errInjected)
	})
	checkAfterRestart := func(id model.ID, tmgis, bearers int, sais []uint16) {
		r.restart()
		r.checkConsistent(tmgis, bearers)
		check.Equal(r, "the area", r.world.bearers[id].Area.SAIs, sais)
	}

	b, err := r.tryActivate(as1, noTMGI, 3)
	if err != nil {
		checkAfterRestart(b.ID, 0, 0, nil)
		return false
	}
	if err := r.modifyArea(b, 5); err != nil {
		checkAfterRestart(b.ID, 1, 1, []uint16{3})
		return false
	}
	if err := r.Deactivate(r.Context(), as1, b.ID); err != nil {
		checkAfterRestart(b.ID, 1, 1, []uint16{5})
		return false
	}
	finished = int(calls.Load()) < allowedCalls
	checkAfterRestart(b.ID, 1, 0, nil)
	return finished
}

func TestAMissingLegIsRetried(t *testing.T) {
	inRig(t, nil, func(r *rig) {
		r.world.failCalls(errInjected, "open B")
		b := r.activate(noTMGI, 5)
		r.advance(10 * time.Minute)
		missingOnB := LegKey{Target: "B", State: model.Missing}
		check.Equal(r, "missing legs", r.Counts().Legs[missingOnB], 1)

		r.world.inject(nil)
		r.advance(maxRetryDelay)
		r.checkConsistent(1, 1)
		check.Equal(r, "legs", r.copies(b), 2)
	})
}

func TestASlowTargetHoldsUpNoOtherTMGI(t *testing.T) {
	inRig(t, nil, func(r *rig) {
		r.delay(networkTimeout, nil, "open A")
		busy := r.allocate()
		go r.activate(busy, 4)
		r.advance(time.Second)
		began := time.Now()
		r.activate(noTMGI, 6)
		_, err := r.tryActivate(as2, busy, 1)
		check.Is(r, "another AS", err, model.ErrNotAuthorized)
		check.Equal(r, "the wait", time.Since(began), 0)

		r.advance(time.Minute)
		r.checkConsistent(2, 2)
	})
}

func TestModificationKeepsTheLegsThatStay(t *testing.T) {
	inRig(t, nil, func(r *rig) {
		b := r.activate(noTMGI, 3)
		r.world.failCalls(errInjected, "open A", "close A")
		check.OK(r, r.modifyArea(b, 5))
		r.checkConsistent(1, 1)
		check.Equal(r, "the port", r.world.bearers[b.ID].Ingress, b.Ingress)
	})
}

func TestARefusedModificationChangesNothing(t *testing.T) {
	for _, call := range []string{"update A", "update B", "apply"} {
		inRig(t, nil, func(r *rig) {
			b := r.activate(noTMGI, 5)
			r.world.failCalls(errInjected, call)
			check.Is(r, call, r.modifyArea(b, 1, 5), errInjected)
			r.checkConsistent(1, 1)
			check.Equal(r, call, r.world.bearers[b.ID], asStored(b))
		})
	}
}

func TestFlowsOfATMGICannotShareAMulticastTarget(t *testing.T) {
	multicast := func(s *Settings) { s.Targets[targetT].Exit = model.Exit{Interface: "n6", Mapped: true} }
	inRig(t, multicast, func(r *rig) {
		b := r.activate(noTMGI, 1)
		_, err := r.tryActivate(as1, b.TMGI, 2)
		check.Is(r, "a second flow", err, model.ErrOverlap)

		elsewhere := r.activate(b.TMGI, 4)
		check.Is(r, "a flow that moves in", r.modifyArea(elsewhere, 2), model.ErrOverlap)
	})
}

func TestFlowIdentifiersWrapAroundTheLiveOnes(t *testing.T) {
	inRig(t, nil, func(r *rig) {
		b := r.activate(noTMGI, 1)
		lease := r.world.leases[b.TMGI]
		lease.LastFlow = math.MaxUint16 - 1
		r.world.leases[b.TMGI] = lease
		r.restart()
		check.Equal(r, "the last identifier", r.activate(b.TMGI, 2).Flow, math.MaxUint16)
		check.Equal(r, "the first that is free", r.activate(b.TMGI, 3).Flow, 2)
	})
}

// schedule activates a bearer with a start time.
func (r *rig) schedule(wait time.Duration, sai uint16) (model.Bearer, error) {
	request := voiceRequest(noTMGI, sai)
	request.Start = time.Now().Add(wait)
	b, _, err := r.Activate(r.Context(), as1, request)
	return b, err
}

func TestStartTime(t *testing.T) {
	inRig(t, nil, func(r *rig) {
		for _, wait := range []time.Duration{-6 * time.Minute, time.Hour} {
			_, err := r.schedule(wait, 1)
			check.Is(r, wait.String(), err, model.ErrStartTime)
		}
		late := check.Must(r.schedule(-time.Minute, 1))
		check.Equal(r, "a moment ago", late.State, model.Active)

		r.world.failCalls(model.ErrQoS, "open B")
		_, err := r.schedule(time.Minute, 7)
		check.Is(r, "a network that refuses", err, model.ErrQoS)

		r.world.failCalls(errInjected, "open B")
		good := check.Must(r.schedule(time.Minute, 3))
		check.Must(r.schedule(time.Minute, 7)) // Only B serves it.
		r.stop()
		r.start()
		r.advance(time.Minute - time.Second)
		r.checkConsistent(3, 3)
		check.Equal(r, "before its time", r.copies(good), 0)

		r.advance(time.Second)
		check.Equal(r, "on time", r.takeNotices(as1), []string{"000104/1 activated "})
		check.Equal(r, "legs", r.copies(good), 2)

		r.advance(time.Minute)
		check.Equal(r, "after some tries", r.takeNotices(as1), []string{"000105/1 activation_failed target"})
		r.checkConsistent(3, 2)
	})
}

func TestABearerThatLosesItsAddressEnds(t *testing.T) {
	inRig(t, nil, func(r *rig) {
		r.activate(noTMGI, 5)
		r.world.failCalls(model.ErrUnavailable, "apply")
		check.Is(r, "a node that goes again", r.Restore(r.Context(), "node"), model.ErrUnavailable)
		r.checkConsistent(1, 1)

		r.world.failCalls(model.ErrIngressLost, "apply", "has")
		r.stop()
		r.start()
		r.checkConsistent(1, 0)
		check.Equal(r, "notices", r.takeNotices(as1), []string{"000100/1 terminated user_plane"})
	})
}

func TestBearersFollowAChangedConfiguration(t *testing.T) {
	inRig(t, nil, func(r *rig) {
		moved := r.activate(noTMGI, 1)
		r.activate(noTMGI, 7)
		other := model.Exit{Tunnel: netip.MustParseAddrPort("198.51.100.9:9")}
		senders := []netip.Prefix{netip.MustParsePrefix("192.0.2.0/24")}
		r.stop()
		r.config.Targets[targetT].Exit = other
		r.config.Targets[targetA].SAIs = []uint16{1}
		r.config.Targets[targetB].SAIs = []uint16{6}
		r.config.Policies[as1] = admission.Policy{Senders: senders}
		r.start()
		r.checkConsistent(2, 1)
		b := r.world.bearers[moved.ID]
		check.Equal(r, "the first exit", b.Exits()[0], other)
		check.Equal(r, "legs", len(b.Exits()), 2)
		check.Equal(r, "senders", b.Senders, senders)
		check.Equal(r, "notices", r.takeNotices(as1), []string{"000101/1 terminated target"})
	})
}
