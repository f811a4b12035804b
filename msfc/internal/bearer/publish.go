package bearer

import (
	"cmp"
	"slices"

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
	now := &Holding{Lease: e.lease, Bearers: make([]model.Bearer, 0, len(e.flows)), stored: e.stored}
	var usage admission.Usage
	for _, f := range e.flows {
		b := s.acknowledged(f)
		if f.stored || len(b.Legs) > 0 {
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
	changes := changesBetween(was.Bearers, now.Bearers)
	s.recount(changes, e.notices)
	if s.observer != nil {
		s.tellObserver(was.Lease, now.Lease, changes, e.notices)
	}
	e.notices = nil
}

func (s *Service) tellObserver(was, now model.Lease, changes []bearerChange, notices []model.Notice) {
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
	for _, c := range changes {
		if isLive(c.was) && !isLive(c.now) {
			tell(c.was.Flow, Transition{Was: *c.was})
		}
	}
	for _, c := range changes {
		switch {
		case isLive(c.now) && isLive(c.was):
			tell(c.now.Flow, Transition{Was: *c.was, Now: *c.now})
		case isLive(c.now):
			tell(c.now.Flow, Transition{Now: *c.now})
		}
	}
	if !was.Ending && now.Ending {
		tell(0, Transition{})
	}
}

func isLive(b *model.Bearer) bool { return b != nil && b.State != model.Ending }

// bearerChange is a bearer in two holdings. It is nil in one that lacks it.
type bearerChange struct{ was, now *model.Bearer }

// changesBetween compares two lists that are in the order of their flows.
func changesBetween(was, now []model.Bearer) (changes []bearerChange) {
	for len(was) > 0 || len(now) > 0 {
		switch {
		case len(now) == 0 || len(was) > 0 && was[0].Flow < now[0].Flow:
			changes = append(changes, bearerChange{was: &was[0]})
			was = was[1:]
		case len(was) == 0 || now[0].Flow < was[0].Flow:
			changes = append(changes, bearerChange{now: &now[0]})
			now = now[1:]
		default:
			if mayDiffer(&was[0], &now[0]) {
				changes = append(changes, bearerChange{was: &was[0], now: &now[0]})
			}
			was = was[1:]
			now = now[1:]
		}
	}
	return changes
}

// mayDiffer reports whether there may be news of a bearer. It does not read the area, which can be large.
func mayDiffer(was, now *model.Bearer) bool {
	sameTerms := was.QoS == now.QoS && was.Area.Key() == now.Area.Key() && was.Processing == now.Processing
	return was.State != now.State || !sameTerms || !slices.Equal(was.Legs, now.Legs)
}
