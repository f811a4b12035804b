package bearer

import (
	"math/rand/v2"
	"net/netip"
	"slices"
	"strings"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"github.com/msf-gateway/msf/msfc/internal/admission"
	"github.com/msf-gateway/msf/msfc/internal/model"
	"github.com/msf-gateway/msf/msfc/internal/target"
	"github.com/msf-gateway/msf/test/check"
)

func (r *rig) without(name string) Settings {
	o := r.options
	o.Targets = slices.DeleteFunc(slices.Clone(o.Targets), func(t target.Target) bool { return t.Name == name })
	return o
}

func TestTheSameOptionsTouchNothing(t *testing.T) {
	inRig(t, nil, func(r *rig) {
		r.up(none, 3, 5)
		r.w.inject(func(call string) error {
			if call != "has" {
				r.Errorf("called %s", call)
			}
			return nil
		})
		check.Equal(r, "bearers changed", r.Reconfigure(r.Context(), r.options), Effect{})
		r.pass(time.Minute)
		r.agree(1, 1)
	})
}

func TestARemovedTargetStaysUntilItsLegsAreClosed(t *testing.T) {
	inRig(t, nil, func(r *rig) {
		both := r.up(none, 3)
		only := r.up(none, 4)
		r.up(none, 6)
		r.w.failing(errInjected, "close A")
		check.Equal(r, "bearers changed", r.Reconfigure(r.Context(), r.without("A")), Effect{Changed: 1, Ending: 1})
		r.pass(time.Minute)
		check.Equal(r, "copies", [2]int{r.legs(both), r.legs(only)}, [2]int{1, 0})
		check.Equal(r, "notices", r.told(as1), []string{"000101/1 terminated target"})
		check.Equal(r, "forgotten", r.Forget("A"), false)
		_, err := r.try(as1, none, 4)
		check.Is(r, "a new bearer", err, model.ErrUnknownArea)
		r.w.inject(nil)
		r.pass(time.Minute)
		check.Equal(r, "forgotten", [2]bool{r.Forget("A"), r.Forget("B")}, [2]bool{true, false})
		r.agree(3, 2)
	})
}

func TestATargetThatIsPutBackKeepsItsSessions(t *testing.T) {
	inRig(t, nil, func(r *rig) {
		b := r.up(none, 3)
		r.w.failing(errInjected, "close A")
		r.Reconfigure(r.Context(), r.without("A"))
		r.pass(time.Second)
		r.Reconfigure(r.Context(), r.options)
		r.pass(time.Minute)
		check.Equal(r, "copies", r.legs(b), 2)
		r.agree(1, 1)
	})
}

// An activation is held at each of its steps in turn, while its target and its sender change.
func TestWorkUnderWayIsPutRightAndHoldsUpNoOther(t *testing.T) {
	for _, step := range []string{"pick", "commit", "open A", "apply"} {
		inRig(t, nil, func(r *rig) {
			gate := make(chan struct{})
			first := make(chan struct{}, 1)
			first <- struct{}{}
			r.w.inject(func(call string) error {
				if strings.HasPrefix(call, step) && len(first) > 0 {
					<-first
					<-gate
				}
				return nil
			})
			o := r.without("A")
			sender := []netip.Prefix{netip.MustParsePrefix("192.0.2.9/32")}
			o.Policies = admission.Policies{as1: {Senders: sender}}
			var group sync.WaitGroup
			group.Go(func() { r.up(none, 3) })
			synctest.Wait()
			group.Go(func() { r.Reconfigure(r.Context(), o) })
			synctest.Wait()
			check.Equal(r, "another bearer meanwhile", len(r.up(none, 3).Legs), 1)
			close(gate)
			group.Wait()
			r.pass(time.Minute)
			check.Equal(r, "forgotten", r.Forget("A"), true)
			r.agree(2, 2)
			for _, b := range r.w.bearers {
				check.Equal(r, "senders after "+step, b.Senders, sender)
			}
		})
	}
}

func TestAnyOrderOfWorkAndReconfigurationsEndsInAgreement(t *testing.T) {
	for seed := range uint64(30) {
		inRig(t, nil, func(r *rig) {
			var mu sync.Mutex
			source := rand.New(rand.NewPCG(seed, 0))
			pick := func(n int) int {
				mu.Lock()
				defer mu.Unlock()
				return source.IntN(n)
			}
			r.w.inject(func(call string) error {
				if call != "has" {
					time.Sleep(time.Duration(pick(1000)) * time.Microsecond)
				}
				return nil
			})
			var group sync.WaitGroup
			for range 4 {
				group.Go(func() {
					for range 10 {
						// Any of these may be refused, for want of a target.
						b, err := r.try(as1, none, uint16(1+pick(7)))
						if err == nil && r.move(b, uint16(1+pick(7)), uint16(1+pick(7))) == nil && pick(2) == 0 {
							_ = r.Deactivate(r.Context(), as1, b.ID)
						}
					}
				})
			}
			gone := ""
			for range 8 {
				gone = []string{"T", "A", "B", ""}[pick(4)]
				r.Reconfigure(r.Context(), r.without(gone))
				time.Sleep(time.Duration(pick(10_000)) * time.Microsecond)
				r.Forget(gone)
			}
			group.Wait()
			r.pass(2 * time.Minute)
			check.Equal(r, "forgotten", r.Forget(gone), true)
			census := r.Census()
			r.agree(census.TMGIs, census.Bearers[model.Active])
			check.Equal(r, "what is left to do", r.Reconfigure(r.Context(), r.without(gone)), Effect{})
		})
	}
}
