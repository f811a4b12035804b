package bearer

import (
	"net/netip"
	"testing"
	"time"

	"github.com/msf-gateway/msf/msfc/internal/admission"
	"github.com/msf-gateway/msf/msfc/internal/area"
	"github.com/msf-gateway/msf/msfc/internal/delivery"
	"github.com/msf-gateway/msf/msfc/internal/model"
	"github.com/msf-gateway/msf/test/check"
	"github.com/msf-gateway/msf/tmgimap"
)

func TestAFailedActivationLeavesNothing(t *testing.T) {
	for name, c := range map[string]struct {
		err   error
		calls []string
	}{
		"no user plane":        {model.ErrUnavailable, []string{"pick"}},
		"no port":              {model.ErrResources, []string{"apply"}},
		"user plane goes away": {model.ErrUnavailable, []string{"apply"}},
		"no network":           {model.ErrQoS, []string{"open A", "open B"}},
		"no disk":              {errInjected, []string{"commit"}},
	} {
		t.Run(name, func(t *testing.T) {
			inRig(t, nil, func(r *rig) {
				held := r.lease()
				r.w.failing(c.err, c.calls...)
				for _, tmgi := range []tmgimap.TMGI{none, held} {
					_, err := r.try(as1, tmgi, 5)
					check.Is(r, "activation", err, c.err)
					r.agree(1, 0)
				}
			})
		})
	}
}

// The process dies before its nth call, which is to say that all later ones fail.
func TestACrashAtAnyStepIsUndoneOrWhole(t *testing.T) {
	for crash, finished := 0, false; !finished; crash++ {
		inRig(t, nil, func(r *rig) {
			calls := make(chan struct{}, crash)
			r.w.inject(func(string) error {
				select {
				case calls <- struct{}{}:
					return nil
				default:
					return errInjected
				}
			})
			want := [2]int{}
			sais := []uint16(nil)
			b, err := r.try(as1, none, 3)
			if err == nil {
				want = [2]int{1, 1}
				sais = []uint16{3}
				if err = r.move(b, 5); err == nil {
					sais = []uint16{5}
					err = r.Deactivate(r.Context(), as1, b.ID)
				}
				if err == nil {
					want = [2]int{1, 0}
					sais = nil
					finished = len(calls) < crash
				}
			}
			r.restart()
			r.agree(want[0], want[1])
			check.Equal(r, "the area", r.w.bearers[b.ID].Area.SAIs, sais)
		})
	}
}

func TestAMissingLegIsRetried(t *testing.T) {
	inRig(t, nil, func(r *rig) {
		r.w.failing(errInjected, "open B")
		b := r.up(none, 5)
		r.pass(10 * time.Minute)
		check.Equal(r, "missing legs", r.Census().Legs[LegCount{"B", model.Missing, false}], 1)
		r.w.inject(nil)
		r.pass(delivery.LastRetry)
		r.agree(1, 1)
		check.Equal(r, "legs", r.legs(b), 2)
	})
}

func TestASlowTargetHoldsUpNoOtherTMGI(t *testing.T) {
	inRig(t, nil, func(r *rig) {
		r.w.inject(func(call string) error {
			if call == "open A" {
				time.Sleep(timeout)
			}
			return nil
		})
		busy := r.lease()
		go r.up(busy, 4)
		r.pass(time.Second)
		began := time.Now()
		r.up(none, 6)
		_, err := r.try(as2, busy, 1)
		check.Is(r, "a stranger", err, model.ErrNotAuthorized)
		check.Equal(r, "the wait", time.Since(began), 0)
		r.pass(time.Minute)
		r.agree(2, 2)
	})
}

func TestModificationKeepsTheLegsThatStay(t *testing.T) {
	inRig(t, nil, func(r *rig) {
		b := r.up(none, 3)
		r.w.failing(errInjected, "open A", "close A")
		check.OK(r, r.move(b, 5))
		r.agree(1, 1)
		check.Equal(r, "the port", r.w.bearers[b.ID].Ingress, b.Ingress)
	})
}

func TestARefusedModificationChangesNothing(t *testing.T) {
	for _, call := range []string{"update A", "update B", "apply"} {
		inRig(t, nil, func(r *rig) {
			b := r.up(none, 5)
			r.w.failing(errInjected, call)
			check.Is(r, call, r.move(b, 1, 5), errInjected)
			r.agree(1, 1)
			check.Equal(r, call, r.w.bearers[b.ID], asStored(b))
		})
	}
}

func TestFlowsOfATMGICannotShareAMulticastTarget(t *testing.T) {
	inRig(t, func(o *Settings) { o.Targets[0].Exit = model.Exit{Interface: "n6", Mapped: true} }, func(r *rig) {
		b := r.up(none, 1)
		_, err := r.try(as1, b.TMGI, 2)
		check.Is(r, "a second flow", err, model.ErrOverlap)
		check.Is(r, "a flow that moves in", r.move(r.up(b.TMGI, 4), 2), model.ErrOverlap)
	})
}

func TestFlowIdentifiersWrapAroundTheLiveOnes(t *testing.T) {
	inRig(t, nil, func(r *rig) {
		b := r.up(none, 1)
		lease := r.w.leases[b.TMGI]
		lease.LastFlow = 0xFFFE
		r.w.leases[b.TMGI] = lease
		r.restart()
		check.Equal(r, "flows", [2]uint16{r.up(b.TMGI, 2).Flow, r.up(b.TMGI, 3).Flow}, [2]uint16{0xFFFF, 2})
	})
}

func (r *rig) later(wait time.Duration, sai uint16) (model.Bearer, error) {
	b, _, err := r.Activate(r.Context(), as1, Activation{QoS: voice, Area: area.Area{SAIs: []uint16{sai}}, Start: time.Now().Add(wait)})
	return b, err
}

func TestStartTime(t *testing.T) {
	inRig(t, nil, func(r *rig) {
		for _, wait := range []time.Duration{-6 * time.Minute, time.Hour} {
			_, err := r.later(wait, 1)
			check.Is(r, wait.String(), err, model.ErrStartTime)
		}
		check.Equal(r, "a moment ago", check.Must(r.later(-time.Minute, 1)).State, model.Active)
		r.w.failing(model.ErrQoS, "open B")
		_, err := r.later(time.Minute, 7)
		check.Is(r, "a network that refuses", err, model.ErrQoS)
		r.w.failing(errInjected, "open B")
		good := check.Must(r.later(time.Minute, 3))
		_ = check.Must(r.later(time.Minute, 7))
		r.halt()
		r.boot()
		r.pass(time.Minute - time.Second)
		r.agree(3, 3)
		check.Equal(r, "before its time", r.legs(good), 0)
		r.pass(time.Second)
		check.Equal(r, "on time", r.told(as1), []string{"000104/1 activated "})
		check.Equal(r, "legs", r.legs(good), 2)
		r.pass(time.Minute)
		check.Equal(r, "after some tries", r.told(as1), []string{"000105/1 activation_failed target"})
		r.agree(3, 2)
	})
}

func TestABearerThatLosesItsAddressEnds(t *testing.T) {
	inRig(t, nil, func(r *rig) {
		r.up(none, 5)
		r.w.failing(model.ErrUnavailable, "apply")
		check.Is(r, "a node that goes again", r.Restore(r.Context(), "node"), model.ErrUnavailable)
		r.agree(1, 1)
		r.w.failing(model.ErrIngressLost, "apply", "has")
		r.halt()
		r.boot()
		r.agree(1, 0)
		check.Equal(r, "notices", r.told(as1), []string{"000100/1 terminated user_plane"})
	})
}

func TestBearersFollowAChangedConfiguration(t *testing.T) {
	inRig(t, nil, func(r *rig) {
		moved := r.up(none, 1)
		_ = r.up(none, 7)
		other := model.Exit{Tunnel: netip.MustParseAddrPort("198.51.100.9:9")}
		senders := []netip.Prefix{netip.MustParsePrefix("192.0.2.0/24")}
		r.halt()
		r.options.Targets[0].Exit, r.options.Targets[1].SAIs, r.options.Targets[2].SAIs = other, []uint16{1}, []uint16{6}
		r.options.Policies[as1] = admission.Policy{Senders: senders}
		r.boot()
		r.agree(2, 1)
		b := r.w.bearers[moved.ID]
		check.Equal(r, "the first exit", b.Exits()[0], other)
		check.Equal(r, "legs", len(b.Exits()), 2)
		check.Equal(r, "senders", b.Senders, senders)
		check.Equal(r, "notices", r.told(as1), []string{"000101/1 terminated target"})
	})
}
