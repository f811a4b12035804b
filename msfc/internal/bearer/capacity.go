package bearer

import (
	"errors"
	"time"

	"github.com/msf-gateway/msf/msfc/internal/delivery"
	"github.com/msf-gateway/msf/msfc/internal/model"
)

// minCapacityPause is the first pause of a request that waits for capacity.
const minCapacityPause = 10 * time.Millisecond

// recordCapacityRelease records that a session is being closed, or that a TMGI is being given back.
func (s *Service) recordCapacityRelease() {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.lastCapacityRelease = time.Now()
}

// pauseForCapacity returns how long a request that has failed should wait to try again, or 0 if it should not.
//
// A stop or a release is answered before its networks have followed. So the next request may find a
// network, or a range of TMGIs, that is full but about to have capacity. It is that request which waits.
func (s *Service) pauseForCapacity(began time.Time, err error) time.Duration {
	if !errors.Is(err, model.ErrResources) {
		return 0
	}
	s.mu.Lock()
	capacityIsComing := began.Sub(s.lastCapacityRelease) < delivery.GracePeriod
	s.mu.Unlock()

	waited := time.Since(began)
	remaining := delivery.GracePeriod - waited
	if !capacityIsComing || remaining <= 0 {
		return 0
	}
	// Each pause doubles the time waited, so a network that stays full is asked only a few times. This is
	// no backoff.Policy, since the pauses must add up to exactly the grace period.
	pause := max(waited, minCapacityPause)
	return min(pause, remaining)
}
