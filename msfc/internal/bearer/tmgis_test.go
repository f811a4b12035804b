package bearer

import (
	"sync"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"github.com/msf-gateway/msf/msfc/internal/admission"
	"github.com/msf-gateway/msf/msfc/internal/area"
	"github.com/msf-gateway/msf/msfc/internal/model"
	"github.com/msf-gateway/msf/test/check"
)

func TestAllocationGivesWhatItCan(t *testing.T) {
	fewTMGIs := func(s *Settings) {
		s.Local.ServiceIDs = [2]uint32{0x100, 0x104}
		s.Policies[as1] = admission.Policy{MaxTMGIs: 3}
	}
	inRig(t, fewTMGIs, func(r *rig) {
		leases, err := r.Allocate(r.Context(), as1, 5)
		check.Is(r, "over the quota", err, model.ErrQuota)
		check.Equal(r, "granted", len(leases), 3)

		leases, err = r.Allocate(r.Context(), as2, 5)
		check.Is(r, "over the range", err, model.ErrResources)
		check.Equal(r, "granted", len(leases), 2)

		_, err = r.Allocate(r.Context(), "unknown", 1)
		check.Is(r, "not configured", err, model.ErrNotAuthorized)
		r.checkConsistent(5, 0)
	})
}

func TestAReleasedTMGIIsNotReusedEvenAcrossARestart(t *testing.T) {
	inRig(t, nil, func(r *rig) {
		first := r.allocate()
		check.OK(r, r.releaseOne(first))
		r.restart()
		check.Equal(r, "the next service ID", r.allocate().ServiceID(), 0x101)
	})
}

func TestAReleasedTMGIIsNotReusedThoughAnEarlierOneIsStoredLater(t *testing.T) {
	waysToAllocate := map[string]func(*rig) error{
		"by an allocation": func(r *rig) error {
			_, err := r.Allocate(r.Context(), as1, 1)
			return err
		},
		"by an activation": func(r *rig) error {
			_, err := r.tryActivate(as1, noTMGI, 1)
			return err
		},
	}
	for name, allocate := range waysToAllocate {
		t.Run(name, func(t *testing.T) {
			inRig(t, nil, func(r *rig) {
				r.delay(time.Second, nil, "commit")
				earlier := make(chan error)
				go func() { earlier <- allocate(r) }()
				synctest.Wait()
				r.world.inject(nil)
				released := r.allocate()
				check.OK(r, r.releaseOne(released))
				check.OK(r, <-earlier)
				r.restart()
				check.Equal(r, "the released service ID", released.ServiceID(), 0x101)
				check.Equal(r, "the next service ID", r.allocate().ServiceID(), 0x102)
			})
		})
	}
}

func TestExpiry(t *testing.T) {
	inRig(t, nil, func(r *rig) {
		kept := r.activate(noTMGI, 1)
		lost := r.activate(noTMGI, 5)
		r.advance(59 * time.Minute)
		check.OK(r, r.refreshOne(kept.TMGI))
		r.checkConsistent(2, 2)

		r.advance(time.Minute)
		r.checkConsistent(1, 1)
		check.Is(r, "a late refresh", r.refreshOne(lost.TMGI), model.ErrUnknownTMGI)

		r.stop()
		r.advance(2 * time.Hour)
		r.start()
		r.checkConsistent(0, 0)
		check.Equal(r, "notices, one of them from before the restart", r.takeNotices(as1), []string{
			"000101/1 terminated expiry", "000101/0 expired ",
			"000100/1 terminated expiry", "000100/0 expired ",
		})
		r.restart()
		check.Equal(r, "notices once delivered", r.takeNotices(as1), nil)
	})
}

func TestExpiryWaitsForTheDisk(t *testing.T) {
	inRig(t, nil, func(r *rig) {
		r.activate(noTMGI, 1)
		r.world.failCalls(errInjected, "commit")
		r.advance(2 * time.Hour)
		r.checkConsistent(1, 1)

		r.world.inject(nil)
		r.advance(maxRetryDelay)
		r.checkConsistent(0, 0)
	})
}

func TestAnUnacknowledgedExpiryKeepsItsTMGIFromTheSameOwner(t *testing.T) {
	oneTMGI := func(s *Settings) { s.Local.ServiceIDs = [2]uint32{0x100, 0x100} }
	inRig(t, oneTMGI, func(r *rig) {
		r.allocate()
		r.advance(time.Hour)
		_, err := r.Allocate(r.Context(), as1, 1)
		check.Is(r, "before it is told", err, model.ErrResources)

		r.takeNotices(as1)
		r.allocate()
	})
}

func TestQuotasHoldUnderConcurrency(t *testing.T) {
	sevenBearers := func(s *Settings) { s.Policies[as1] = admission.Policy{MaxBearers: 7} }
	inRig(t, sevenBearers, func(r *rig) {
		r.world.inject(func(string) error {
			time.Sleep(time.Millisecond)
			return nil
		})
		var granted atomic.Int32
		var group sync.WaitGroup
		for range 50 {
			group.Go(func() {
				if _, err := r.tryActivate(as1, noTMGI, 4); err == nil {
					granted.Add(1)
				}
			})
		}
		group.Wait()
		check.Equal(r, "granted", granted.Load(), 7)
		r.checkConsistent(7, 7)
	})
}

func TestEveryBearerIsWithinThePeakRate(t *testing.T) {
	limited := func(s *Settings) { s.Policies[as1] = admission.Policy{MaxPeakRate: 200_000} }
	inRig(t, limited, func(r *rig) {
		activate := func(owner model.Owner, guaranteed, maximum uint32) (model.Bearer, error) {
			qos := model.QoS{QCI: voiceQCI, Guaranteed: guaranteed, Maximum: maximum}
			b, _, err := r.Activate(r.Context(), owner, Activation{QoS: qos, Area: area.Area{SAIs: []uint16{1}}})
			return b, err
		}
		_, err := activate(as1, 0, 0)
		check.Is(r, "no rate at all", err, model.ErrQoS)

		unlimited := check.Must(activate(as2, 64_000, 0))
		check.Equal(r, "the maximum without the limit", unlimited.QoS.Maximum, 0)

		first := check.Must(activate(as1, 64_000, 0))
		check.Equal(r, "the maximum in place of none", first.QoS.Maximum, 64_000)

		check.Must(activate(as1, 1000, 136_000))

		r.restart()
		_, err = activate(as1, 0, 1)
		check.Is(r, "one bit too many", err, model.ErrQuota)
		check.OK(r, r.Deactivate(r.Context(), as1, first.ID))
		check.Must(activate(as1, 0, 64_000))
		r.checkConsistent(4, 3)
	})
}
