package bearer

import (
	"sync"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"github.com/msf-gateway/msf/msfc/internal/admission"
	"github.com/msf-gateway/msf/msfc/internal/area"
	"github.com/msf-gateway/msf/msfc/internal/delivery"
	"github.com/msf-gateway/msf/msfc/internal/model"
	"github.com/msf-gateway/msf/test/check"
	"github.com/msf-gateway/msf/tmgimap"
)

func TestAllocationGivesWhatItCan(t *testing.T) {
	inRig(t, func(o *Settings) {
		o.Local.ServiceIDs = [2]uint32{0x100, 0x104}
		o.Policies[as1] = admission.Policy{MaxTMGIs: 3}
	}, func(r *rig) {
		leases, err := r.Allocate(r.Context(), as1, 5)
		check.Is(r, "over the quota", err, model.ErrQuota)
		check.Equal(r, "granted", len(leases), 3)
		leases, err = r.Allocate(r.Context(), as2, 5)
		check.Is(r, "over the range", err, model.ErrResources)
		check.Equal(r, "granted", len(leases), 2)
		_, err = r.Allocate(r.Context(), "stranger", 1)
		check.Is(r, "not configured", err, model.ErrNotAuthorized)
		r.agree(5, 0)
	})
}

func TestAReleasedTMGIRestsEvenAcrossARestart(t *testing.T) {
	inRig(t, nil, func(r *rig) {
		first := r.lease()
		check.OK(r, r.Release(r.Context(), as1, []tmgimap.TMGI{first})[0].Err)
		r.restart()
		check.Equal(r, "the next service ID", r.lease().ServiceID(), 0x101)
	})
}

func TestAReleasedTMGIRestsThoughAnEarlierOneIsStoredLater(t *testing.T) {
	for name, allocate := range map[string]func(*rig) error{
		"by an allocation": func(r *rig) error {
			_, err := r.Allocate(r.Context(), as1, 1)
			return err
		},
		"by an activation": func(r *rig) error {
			_, err := r.try(as1, none, 1)
			return err
		},
	} {
		t.Run(name, func(t *testing.T) {
			inRig(t, nil, func(r *rig) {
				r.delay(time.Second, nil, "commit")
				earlier := make(chan error)
				go func() { earlier <- allocate(r) }()
				synctest.Wait()
				r.w.inject(nil)
				released := r.lease()
				check.OK(r, r.Release(r.Context(), as1, []tmgimap.TMGI{released})[0].Err)
				check.OK(r, <-earlier)
				r.restart()
				check.Equal(r, "the released and the next", [2]uint32{released.ServiceID(), r.lease().ServiceID()}, [2]uint32{0x101, 0x102})
			})
		})
	}
}

func TestExpiry(t *testing.T) {
	inRig(t, nil, func(r *rig) {
		kept := r.up(none, 1)
		lost := r.up(none, 5)
		r.pass(59 * time.Minute)
		check.OK(r, r.Refresh(r.Context(), as1, []tmgimap.TMGI{kept.TMGI})[0].Err)
		r.agree(2, 2)
		r.pass(time.Minute)
		r.agree(1, 1)
		check.Is(r, "a late refresh", r.Refresh(r.Context(), as1, []tmgimap.TMGI{lost.TMGI})[0].Err, model.ErrUnknownTMGI)
		r.halt()
		r.pass(2 * time.Hour)
		r.boot()
		r.agree(0, 0)
		check.Equal(r, "notices, one of them from before the restart", r.told(as1),
			[]string{"000101/1 terminated expiry", "000101/0 expired ", "000100/1 terminated expiry", "000100/0 expired "})
		r.restart()
		check.Equal(r, "notices once delivered", r.told(as1), nil)
	})
}

func TestExpiryWaitsForTheDisk(t *testing.T) {
	inRig(t, nil, func(r *rig) {
		r.up(none, 1)
		r.w.failing(errInjected, "commit")
		r.pass(2 * time.Hour)
		r.agree(1, 1)
		r.w.inject(nil)
		r.pass(delivery.LastRetry)
		r.agree(0, 0)
	})
}

func TestAnUntoldExpiryKeepsItsTMGIFromTheSameOwner(t *testing.T) {
	inRig(t, func(o *Settings) { o.Local.ServiceIDs = [2]uint32{0x100, 0x100} }, func(r *rig) {
		r.lease()
		r.pass(time.Hour)
		_, err := r.Allocate(r.Context(), as1, 1)
		check.Is(r, "before it is told", err, model.ErrResources)
		r.told(as1)
		r.lease()
	})
}

func TestQuotasHoldUnderConcurrency(t *testing.T) {
	inRig(t, func(o *Settings) { o.Policies[as1] = admission.Policy{MaxBearers: 7} }, func(r *rig) {
		r.w.inject(func(string) error { time.Sleep(time.Millisecond); return nil })
		var granted atomic.Int32
		var group sync.WaitGroup
		for range 50 {
			group.Go(func() {
				if _, err := r.try(as1, none, 4); err == nil {
					granted.Add(1)
				}
			})
		}
		group.Wait()
		check.Equal(r, "granted", granted.Load(), 7)
		r.agree(7, 7)
	})
}

func TestEveryBearerIsWithinThePeakRate(t *testing.T) {
	limited := func(o *Settings) { o.Policies[as1] = admission.Policy{MaxPeakRate: 200_000} }
	inRig(t, limited, func(r *rig) {
		activate := func(owner model.Owner, guaranteed, maximum uint32) (model.Bearer, error) {
			qos := model.QoS{QCI: 65, Guaranteed: guaranteed, Maximum: maximum}
			b, _, err := r.Activate(r.Context(), owner, Activation{QoS: qos, Area: area.Area{SAIs: []uint16{1}}})
			return b, err
		}
		_, err := activate(as1, 0, 0)
		check.Is(r, "no rate at all", err, model.ErrQoS)
		check.Equal(r, "the maximum without the limit", check.Must(activate(as2, 64_000, 0)).QoS.Maximum, 0)
		first := check.Must(activate(as1, 64_000, 0))
		check.Equal(r, "the maximum in place of none", first.QoS.Maximum, 64_000)
		check.Must(activate(as1, 1000, 136_000))

		r.restart()
		_, err = activate(as1, 0, 1)
		check.Is(r, "one bit too many", err, model.ErrQuota)
		check.OK(r, r.Deactivate(r.Context(), as1, first.ID))
		check.Must(activate(as1, 0, 64_000))
		r.agree(4, 3)
	})
}
