package bearer

import (
	"sync/atomic"
	"testing"
	"time"

	"github.com/msf-gateway/msf/msfc/internal/delivery"
	"github.com/msf-gateway/msf/msfc/internal/model"
	"github.com/msf-gateway/msf/test/check"
)

const closeTime = 70 * time.Millisecond

// limitSessions gives the networks capacity for so many sessions, and has each Close take closeTime.
func (r *rig) limitSessions(capacity int) (opens *atomic.Int32) {
	opens = new(atomic.Int32)
	r.world.inject(func(call string) error {
		switch call {
		case "close A":
			time.Sleep(closeTime)
		case "open A":
			opens.Add(1)
			if r.world.sessionCount() >= capacity {
				return model.ErrResources
			}
		}
		return nil
	})
	return opens
}

func TestAnActivationWaitsForTheCapacityOfABearerThatWasJustStopped(t *testing.T) {
	inRig(t, nil, func(r *rig) {
		r.limitSessions(1)
		first := r.activate(noTMGI, 4)
		check.OK(r, r.ReleaseAll(r.Context(), first.Owner))
		began := time.Now()
		r.activate(noTMGI, 4)
		check.Equal(r, "the wait is in proportion", time.Since(began) <= 2*closeTime, true)
		r.checkConsistent(1, 1)
	})
}

func TestAFullNetworkRefusesAtOnceUnlessASessionIsClosing(t *testing.T) {
	inRig(t, nil, func(r *rig) {
		first := r.activate(noTMGI, 4)
		opens := r.limitSessions(0)
		refusedAfter := func() time.Duration {
			began := time.Now()
			_, err := r.tryActivate(as1, noTMGI, 4)
			check.Is(r, "the activation", err, model.ErrResources)
			return time.Since(began)
		}
		check.Equal(r, "the wait", refusedAfter(), 0)
		check.Equal(r, "tries", opens.Swap(0), 1)

		check.OK(r, r.Deactivate(r.Context(), as1, first.ID))
		check.Equal(r, "the wait after a stop", refusedAfter(), delivery.GracePeriod)
		check.Equal(r, "tries after a stop", opens.Load(), 8)
	})
}

func TestAnAllocationWaitsForATMGIThatWasJustReleased(t *testing.T) {
	oneTMGI := func(s *Settings) { s.Local.ServiceIDs = [2]uint32{0x100, 0x100} }
	inRig(t, oneTMGI, func(r *rig) {
		r.limitSessions(1)
		first := r.activate(noTMGI, 4)
		check.OK(r, r.ReleaseAll(r.Context(), as1))
		check.Equal(r, "the TMGI", r.allocate(), first.TMGI)
	})
}
