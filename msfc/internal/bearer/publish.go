package bearer

import (
	"cmp"
	"maps"

	"github.com/msf-gateway/msf/msfc/internal/admission"
	"github.com/msf-gateway/msf/msfc/internal/model"
)

// Transition is a change to a TMGI, or with a Flow to a bearer, as its owner would see it.
type Transition struct {
	model.ID
	Owner model.Owner
	// Held says whether a TMGI has been allocated, or has gone.
	Held bool
	// Was and Now are zero for a bearer that is not live.
	Was, Now model.Bearer
	// Cause is why it has gone, unless its owner asked.
	Cause model.Cause
}

// publish lets everyone see an entry as it is now: readers, the registry, the ledger and the observer.
func (s *Service) publish(e *entry) {
	now := &Holding{Lease: e.lease, stored: e.stored}
	var usage admission.Usage
	for _, f := range e.flows {
		if b := s.acknowledged(f); f.stored || len(b.Legs) > 0 {
			now.Bearers = append(now.Bearers, b)
		}
		if f.State != model.Ending {
			usage = usage.Add(admission.UsageOf(f.QoS))
		}
		now.noteFailures(f)
	}
	if e.held() || usage.Bearers > 0 {
		usage.TMGIs = 1
	}
	if usage != e.charged {
		s.ledger.Replace(e.lease.Owner, e.charged, usage)
		e.charged = usage
	}
	was := e.published.Swap(now)
	if was == nil {
		was = &Holding{Lease: model.Lease{Ending: true}}
	}
	if now.Lease != was.Lease {
		s.tmgis.Put(now.Lease)
	}
	s.recount(was.Bearers, now.Bearers, e.notices)
	if s.observer != nil {
		s.tellObserver(was, now, e.notices)
	}
	e.notices = nil
}

func (s *Service) tellObserver(was, now *Holding, notices []model.Notice) {
	causes := map[uint16]model.Cause{}
	for _, n := range notices {
		causes[n.Flow] = n.Cause
		if n.Event == model.Expired && n.Cause == "" {
			causes[n.Flow] = model.ByExpiry
		}
	}
	tell := func(flow uint16, t Transition) {
		t.ID, t.Owner = model.ID{TMGI: now.TMGI, Flow: flow}, now.Owner
		// What ends a TMGI is also what ends its bearers.
		t.Cause = cmp.Or(causes[0], causes[flow])
		s.observer(t)
	}
	if was.Ending && !now.Ending {
		tell(0, Transition{Held: true})
	}
	for _, b := range was.Bearers {
		if b.State != model.Ending && now.liveBearer(b.Flow).State == "" {
			tell(b.Flow, Transition{Was: b})
		}
	}
	for _, b := range now.Bearers {
		if b.State != model.Ending {
			tell(b.Flow, Transition{Was: was.liveBearer(b.Flow), Now: b})
		}
	}
	if !was.Ending && now.Ending {
		tell(0, Transition{})
	}
}

// Census counts what the service holds.
type Census struct {
	TMGIs   int
	Notices int
	Bearers map[model.State]int
	Legs    map[LegCount]int
	// Lost counts the bearers that have ended without their owner's asking, since [New].
	Lost map[model.Cause]int
}

// LegCount is a class of legs.
type LegCount struct {
	Target    string
	State     model.LegState
	Confirmed bool
}

func newCensus() Census {
	return Census{Bearers: map[model.State]int{}, Legs: map[LegCount]int{}, Lost: map[model.Cause]int{}}
}

func (c *Census) count(bearers []model.Bearer, sign int) {
	for _, b := range bearers {
		c.Bearers[b.State] += sign
		for _, leg := range b.Legs {
			c.Legs[LegCount{leg.Target, leg.State(), leg.Confirmed}] += sign
		}
	}
}

func (s *Service) recount(was, now []model.Bearer, notices []model.Notice) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.census.count(was, -1)
	s.census.count(now, +1)
	for _, n := range notices {
		if n.Event == model.Terminated || n.Event == model.ActivationFailed {
			s.census.Lost[n.Cause]++
		}
	}
}

// Census returns the counts now.
func (s *Service) Census() Census {
	c := Census{TMGIs: s.tmgis.Len()}
	for _, pending := range s.outbox.Pending() {
		c.Notices += pending
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	c.Bearers, c.Legs, c.Lost = maps.Clone(s.census.Bearers), maps.Clone(s.census.Legs), maps.Clone(s.census.Lost)
	return c
}
