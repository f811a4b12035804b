package bearer

import (
	"slices"
	"sync"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"github.com/msf-gateway/msf/msfc/internal/delivery"
	"github.com/msf-gateway/msf/msfc/internal/model"
	"github.com/msf-gateway/msf/msfc/internal/target"
	"github.com/msf-gateway/msf/test/check"
)

// delay makes the named calls take some time, and then fail with err unless that is nil.
func (r *rig) delay(d time.Duration, err error, calls ...string) {
	r.world.inject(func(call string) error {
		if !slices.Contains(calls, call) {
			return nil
		}
		time.Sleep(d)
		return err
	})
}

func TestALateRefusalUndoesAModification(t *testing.T) {
	inRig(t, nil, func(r *rig) {
		b := r.activate(noTMGI, 3, 4)
		r.delay(600*time.Millisecond, nil, "open A")
		r.activate(noTMGI, 4)
		r.delay(2*time.Second, model.ErrAreaNotAuthorized, "update A")
		check.Is(r, "the modification", r.modifyArea(b, 3), model.ErrAreaNotAuthorized)
		r.checkConsistent(2, 2)
	})
}

func TestTheTimeInOurQueueIsNotHeldAgainstANetwork(t *testing.T) {
	var sais []uint16
	for sai := range uint16(10) {
		sais = append(sais, 11+sai)
	}
	tenSAIsOnA := func(s *Settings) { s.Targets[targetA].SAIs = sais }
	inRig(t, tenSAIsOnA, func(r *rig) {
		r.delay(450*time.Millisecond, nil, "open A")
		tmgi := r.allocate()
		var requests sync.WaitGroup
		for _, sai := range sais {
			requests.Go(func() { r.activate(tmgi, sai) })
		}
		for range 1000 {
			requests.Go(func() { r.activate(noTMGI, 11) })
		}
		requests.Wait()
		r.checkConsistent(1001, 1010)
	})
}

func TestAFlowMayTakeThePlaceInANetworkThatAnotherIsLeaving(t *testing.T) {
	waysToLeave := map[string]func(*rig, model.Bearer) error{
		"by a modification": func(r *rig, b model.Bearer) error { return r.modifyArea(b, 6) },
		"by a stop":         func(r *rig, b model.Bearer) error { return r.Deactivate(r.Context(), as1, b.ID) },
	}
	for name, leave := range waysToLeave {
		t.Run(name, func(t *testing.T) {
			twoSAIsOnA := func(s *Settings) { s.Targets[targetA].SAIs = []uint16{4, 9} }
			inRig(t, twoSAIsOnA, func(r *rig) {
				b := r.activate(noTMGI, 4)
				r.world.inject(func(call string) error {
					if isNetworkCall(call) {
						time.Sleep(2 * time.Second)
					}
					r.world.mu.Lock()
					defer r.world.mu.Unlock()
					_, taken := r.world.sessions[sessionName("A", b.ID)]
					return errorIf(call == "open A" && taken, model.ErrOverlap)
				})
				left := make(chan error, 1)
				go func() { left <- leave(r, b) }()
				synctest.Wait()
				_, err := r.tryActivate(as1, b.TMGI, 9)
				leaveErr := <-left
				check.OK(r, err)
				check.OK(r, leaveErr)
			})
		})
	}
}

func TestModificationsBehindASlowOneKeepTheirOrderAndLetOthersPass(t *testing.T) {
	inRig(t, nil, func(r *rig) {
		b := r.activate(noTMGI, 4)
		r.delay(2*time.Second, nil, "update A")
		var requests sync.WaitGroup
		for level := range uint8(5) {
			began := time.Now()
			begun := make(chan struct{})
			ctx := WithRequest(r.Context(), Request{Begun: sync.OnceFunc(func() { close(begun) })})
			requests.Go(func() {
				check.Must(r.Modify(ctx, as1, priorityChange(b.ID, 6+level)))
			})
			<-begun
			check.Equal(r, "a short wait for the next request", time.Since(began) <= delivery.GracePeriod, true)
		}
		requests.Wait()
		check.Equal(r, "the priority", r.stored(b.ID).QoS.ARP.Level, 10)
		r.checkConsistent(1, 1)
	})
}

func TestALostLegIsOpenedAgainWhileTheStoreFails(t *testing.T) {
	inRig(t, nil, func(r *rig) {
		b := r.activate(noTMGI, 4)
		r.world.failCalls(errInjected, "commit")
		err := r.report(b.ID, func(observation *target.Observation) { *observation = target.Observation{} })
		check.Is(r, "the report", err, errInjected)

		r.advance(time.Second)
		check.Equal(r, "copies", r.copies(b), 1)
	})
}

func TestAMoveThatCannotBeStoredDoesNotKeepTheUserPlaneBusy(t *testing.T) {
	withOverlap := func(s *Settings) { s.Overlap = time.Second }
	inRig(t, withOverlap, func(r *rig) {
		r.activate(noTMGI, 5)
		r.Reconfigure(r.Context(), r.settingsWithout("A"))
		r.advance(500 * time.Millisecond)
		var checks atomic.Int32
		r.world.inject(func(call string) error {
			if call == "faults" {
				checks.Add(1)
				time.Sleep(time.Millisecond)
			}
			return errorIf(call == "commit", errInjected)
		})
		r.advance(10 * time.Second)
		check.Equal(r, "checks of the routes", checks.Load(), 1)
	})
}

func TestALegOnARemovedTargetIsStillModified(t *testing.T) {
	inRig(t, nil, func(r *rig) {
		r.world.failCalls(errInjected, "open B")
		b := r.activate(noTMGI, 5)
		r.Reconfigure(r.Context(), r.settingsWithout("A"))
		check.Must(r.Modify(r.Context(), as1, priorityChange(b.ID, 1)))
		check.Equal(r, "the network's priority", r.qosAtA(b.ID).ARP.Level, 1)
	})
}

func TestASourceIsNotForgottenWhileItIsAskedForATMGI(t *testing.T) {
	inRig(t, issuedByA, func(r *rig) {
		var request sync.WaitGroup
		defer request.Wait()
		request.Go(func() { r.allocate() })
		synctest.Wait()
		local := r.settingsWithout("A")
		local.Source = ""
		r.Reconfigure(r.Context(), local)
		check.Equal(r, "forgotten", r.RemoveRetiredTarget("A"), false)
	})
}
