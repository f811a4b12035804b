package bearer

import (
	"maps"

	"github.com/msf-gateway/msf/msfc/internal/model"
)

// Counts counts what the service holds.
type Counts struct {
	TMGIs   int
	Notices int
	Bearers map[model.State]int
	Legs    map[LegKey]int
	// Lost counts the bearers that have ended without their owner's asking, since [New].
	Lost map[model.Cause]int
}

// LegKey is the key by which legs are counted.
type LegKey struct {
	Target    string
	State     model.LegState
	Confirmed bool
}

func newCounts() Counts {
	return Counts{Bearers: map[model.State]int{}, Legs: map[LegKey]int{}, Lost: map[model.Cause]int{}}
}

// add adds delta to the counts of a bearer and its legs, unless the bearer is nil.
func (c *Counts) add(b *model.Bearer, delta int) {
	if b == nil {
		return
	}
	c.Bearers[b.State] += delta
	for _, leg := range b.Legs {
		key := LegKey{Target: leg.Target, State: leg.State(), Confirmed: leg.Confirmed}
		c.Legs[key] += delta
	}
}

func (s *Service) updateCounts(changes []bearerChange, notices []model.Notice) {
	s.mu.Lock()
	defer s.mu.Unlock()
	for _, change := range changes {
		s.counts.add(change.before, -1)
		s.counts.add(change.after, +1)
	}
	for _, notice := range notices {
		if notice.Event == model.Terminated || notice.Event == model.ActivationFailed {
			s.counts.Lost[notice.Cause]++
		}
	}
}

// Counts returns the present counts.
func (s *Service) Counts() Counts {
	counts := Counts{TMGIs: s.tmgis.Len()}
	for _, pending := range s.outbox.Pending() {
		counts.Notices += pending
	}

	s.mu.Lock()
	defer s.mu.Unlock()
	counts.Bearers = maps.Clone(s.counts.Bearers)
	counts.Legs = maps.Clone(s.counts.Legs)
	counts.Lost = maps.Clone(s.counts.Lost)
	return counts
}
