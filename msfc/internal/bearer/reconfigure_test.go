package bearer

import (
	"net/netip"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"github.com/msf-gateway/msf/msfc/internal/admission"
	"github.com/msf-gateway/msf/msfc/internal/model"
	"github.com/msf-gateway/msf/msfc/internal/target"
	"github.com/msf-gateway/msf/test/check"
)

func (r *rig) settingsWithout(name string) Settings {
	s := r.config
	s.Targets = slices.DeleteFunc(slices.Clone(s.Targets), func(t target.Target) bool { return t.Name == name })
	return s
}

func TestTheSameSettingsTouchNothing(t *testing.T) {
	inRig(t, nil, func(r *rig) {
		r.activate(noTMGI, 3, 5)
		r.world.inject(func(call string) error {
			if call != "has" {
				r.Errorf("called %s", call)
			}
			return nil
		})
		check.Equal(r, "bearers changed", r.Reconfigure(r.Context(), r.config), Effect{})

		r.advance(time.Minute)
		r.checkConsistent(1, 1)
	})
}

func TestARemovedTargetStaysUntilItsLegsAreClosed(t *testing.T) {
	inRig(t, nil, func(r *rig) {
		both := r.activate(noTMGI, 3)
		only := r.activate(noTMGI, 4)
		r.activate(noTMGI, 6)
		r.world.failCalls(errInjected, "close A")
		effect := r.Reconfigure(r.Context(), r.settingsWithout("A"))
		check.Equal(r, "bearers changed", effect, Effect{Changed: 1, Ending: 1})

		r.advance(time.Minute)
		check.Equal(r, "copies of the bearer that has another leg", r.copies(both), 1)
		check.Equal(r, "copies of the bearer that has none", r.copies(only), 0)
		check.Equal(r, "notices", r.takeNotices(as1), []string{"000101/1 terminated target"})
		check.Equal(r, "forgotten", r.RemoveRetiredTarget("A"), false)

		_, err := r.tryActivate(as1, noTMGI, 4)
		check.Is(r, "a new bearer", err, model.ErrUnknownArea)

		r.world.inject(nil)
		r.advance(time.Minute)
		check.Equal(r, "the removed target is forgotten", r.RemoveRetiredTarget("A"), true)
		check.Equal(r, "a configured target is forgotten", r.RemoveRetiredTarget("B"), false)
		r.checkConsistent(3, 2)
	})
}

func TestATargetThatIsPutBackKeepsItsSessions(t *testing.T) {
	inRig(t, nil, func(r *rig) {
		b := r.activate(noTMGI, 3)
		r.world.failCalls(errInjected, "close A")
		r.Reconfigure(r.Context(), r.settingsWithout("A"))
		r.advance(time.Second)
		r.Reconfigure(r.Context(), r.config)
		r.advance(time.Minute)
		check.Equal(r, "copies", r.copies(b), 2)
		r.checkConsistent(1, 1)
	})
}

// An activation is held at each of its steps in turn, while its target and its sender change.
func TestWorkUnderWayIsCorrectedAndHoldsUpNoOther(t *testing.T) {
	for _, step := range []string{"pick", "commit", "open A", "apply"} {
		inRig(t, nil, func(r *rig) {
			gate := make(chan struct{})
			var isHeld atomic.Bool
			r.world.inject(func(call string) error {
				if strings.HasPrefix(call, step) && isHeld.CompareAndSwap(false, true) {
					<-gate
				}
				return nil
			})
			next := r.settingsWithout("A")
			sender := []netip.Prefix{netip.MustParsePrefix("192.0.2.9/32")}
			next.Policies = admission.Policies{as1: {Senders: sender}}

			var group sync.WaitGroup
			group.Go(func() { r.activate(noTMGI, 3) })
			synctest.Wait()
			group.Go(func() { r.Reconfigure(r.Context(), next) })
			synctest.Wait()
			another := r.activate(noTMGI, 3)
			check.Equal(r, "another bearer meanwhile", len(another.Legs), 1)

			close(gate)
			group.Wait()
			r.advance(time.Minute)
			check.Equal(r, "forgotten", r.RemoveRetiredTarget("A"), true)
			r.checkConsistent(2, 2)

			for _, b := range r.world.bearers {
				check.Equal(r, "senders after "+step, b.Senders, sender)
			}
		})
	}
}

func TestAnyOrderOfWorkAndReconfigurationsEndsConsistent(t *testing.T) {
	for seed := range uint64(30) {
		inRig(t, nil, func(r *rig) { r.reconfigureDuringRequests(randomPicker(seed, 0)) })
	}
}

func (r *rig) reconfigureDuringRequests(pick func(int) int) {
	r.world.inject(func(call string) error {
		if call != "has" {
			time.Sleep(time.Duration(pick(1000)) * time.Microsecond)
		}
		return nil
	})
	var clients sync.WaitGroup
	for range 4 {
		clients.Go(func() {
			for range 10 {
				r.randomBearerLife(pick)
			}
		})
	}

	var removed string
	for range 8 {
		removed = []string{"T", "A", "B", ""}[pick(4)]
		r.Reconfigure(r.Context(), r.settingsWithout(removed))
		time.Sleep(time.Duration(pick(10_000)) * time.Microsecond)
		r.RemoveRetiredTarget(removed)
	}
	clients.Wait()
	r.advance(2 * time.Minute)

	check.Equal(r, "forgotten", r.RemoveRetiredTarget(removed), true)
	counts := r.Counts()
	r.checkConsistent(counts.TMGIs, counts.Bearers[model.Active])
	check.Equal(r, "what is left to do", r.Reconfigure(r.Context(), r.settingsWithout(removed)), Effect{})
}

// randomBearerLife activates, modifies and perhaps deactivates a bearer. Each step may be refused, for
// want of a target.
func (r *rig) randomBearerLife(pick func(int) int) {
	randomSAI := func() uint16 { return uint16(1 + pick(7)) }
	b, err := r.tryActivate(as1, noTMGI, randomSAI())
	if err != nil {
		return
	}
	if err := r.modifyArea(b, randomSAI(), randomSAI()); err != nil {
		return
	}
	if pick(2) == 0 {
		_ = r.Deactivate(r.Context(), as1, b.ID)
	}
}
