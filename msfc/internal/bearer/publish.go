package bearer

import (
	"cmp"
	"slices"

	"github.com/msf-gateway/msf/msfc/internal/admission"
	"github.com/msf-gateway/msf/msfc/internal/model"
)

// Transition is a change to a TMGI or, if it has a Flow, to a bearer, as its owner would see it.
type Transition struct {
	model.ID
	Owner model.Owner
	// Held is for a TMGI: true if it has been allocated, and false if it has gone.
	Held bool
	// Was and Now are the bearer before and after. Each is zero if the bearer was or is not live.
	Was, Now model.Bearer
	// Cause is why the TMGI or the bearer has gone, unless its owner asked for that.
	Cause model.Cause
}

// publish makes an entry's present state visible: to the quotas, readers, the registry, the counts
// and the observer.
func (s *Service) publish(e *entry) {
	after := s.snapshot(e)
	s.updateUsage(e)
	before := e.published.Swap(after)
	if before == nil {
		before = &TMGISnapshot{Lease: model.Lease{Ending: true}}
	}
	if after.Lease != before.Lease {
		s.tmgis.Put(after.Lease)
	}

	changes := changesBetween(before.Bearers, after.Bearers)
	s.updateCounts(changes, e.unpublishedNotices)
	if s.observer != nil {
		s.notifyObserver(before.Lease, after.Lease, changes, e.unpublishedNotices)
	}
	e.unpublishedNotices = nil
	if s.published != nil {
		s.published(e.tmgi)
	}
}

func (s *Service) snapshot(e *entry) *TMGISnapshot {
	snapshot := &TMGISnapshot{Lease: e.lease, Bearers: make([]model.Bearer, 0, len(e.flows)), stored: e.stored}
	for _, f := range e.flows {
		b := s.acknowledged(f)
		if f.stored || len(b.Legs) > 0 {
			snapshot.Bearers = append(snapshot.Bearers, b)
		}
		snapshot.addFailures(f)
	}
	return snapshot
}

// updateUsage makes the quotas count what the entry uses now. That also gives back what a failed
// request had reserved.
func (s *Service) updateUsage(e *entry) {
	var usage admission.Usage
	for _, f := range e.flows {
		if f.State != model.Ending {
			usage = usage.Add(admission.UsageOf(f.QoS))
		}
	}
	if e.isAllocated() || usage.Bearers > 0 {
		usage.TMGIs = 1
	}
	if usage != e.usage {
		s.quotas.Replace(e.lease.Owner, e.usage, usage)
		e.usage = usage
	}
}

// notifyObserver passes on the transitions of one TMGI in this order: its allocation, the bearers that
// have ended, those that are new or changed, and its end.
func (s *Service) notifyObserver(before, after model.Lease, changes []bearerChange, notices []model.Notice) {
	causes := causesByFlow(notices)
	notify := func(flow uint16, transition Transition) {
		transition.ID = model.ID{TMGI: after.TMGI, Flow: flow}
		transition.Owner = after.Owner
		// What ends a TMGI is also what ends its bearers.
		transition.Cause = cmp.Or(causes[wholeTMGI], causes[flow])
		s.observer(transition)
	}

	if before.Ending && !after.Ending {
		notify(wholeTMGI, Transition{Held: true})
	}
	for _, change := range changes {
		if isLive(change.before) && !isLive(change.after) {
			notify(change.before.Flow, Transition{Was: *change.before})
		}
	}
	for _, change := range changes {
		switch {
		case isLive(change.after) && isLive(change.before):
			notify(change.after.Flow, Transition{Was: *change.before, Now: *change.after})
		case isLive(change.after):
			notify(change.after.Flow, Transition{Now: *change.after})
		}
	}
	if !before.Ending && after.Ending {
		notify(wholeTMGI, Transition{})
	}
}

// wholeTMGI is the flow identifier that stands for the TMGI itself. No bearer has it.
const wholeTMGI = 0

func causesByFlow(notices []model.Notice) map[uint16]model.Cause {
	causes := map[uint16]model.Cause{}
	for _, notice := range notices {
		causes[notice.Flow] = notice.Cause
		if notice.Event == model.Expired && notice.Cause == "" {
			causes[notice.Flow] = model.ByExpiry
		}
	}
	return causes
}

func isLive(b *model.Bearer) bool { return b != nil && b.State != model.Ending }

// bearerChange is one bearer in two snapshots. It is nil in a snapshot that lacks it.
type bearerChange struct{ before, after *model.Bearer }

// changesBetween compares two lists of bearers that are sorted by flow.
func changesBetween(before, after []model.Bearer) []bearerChange {
	var changes []bearerChange
	for len(before) > 0 || len(after) > 0 {
		switch {
		case startsEarlier(before, after):
			changes = append(changes, bearerChange{before: &before[0]})
			before = before[1:]
		case startsEarlier(after, before):
			changes = append(changes, bearerChange{after: &after[0]})
			after = after[1:]
		default:
			if mayDiffer(&before[0], &after[0]) {
				changes = append(changes, bearerChange{before: &before[0], after: &after[0]})
			}
			before = before[1:]
			after = after[1:]
		}
	}
	return changes
}

// startsEarlier reports whether a sorted list starts with a flow that comes before all flows of another.
func startsEarlier(list, other []model.Bearer) bool {
	if len(list) == 0 {
		return false
	}
	return len(other) == 0 || list[0].Flow < other[0].Flow
}

// mayDiffer reports whether a bearer may have changed. It does not read the area, which can be large.
func mayDiffer(before, after *model.Bearer) bool {
	sameRequest := before.QoS == after.QoS &&
		before.Area.Key() == after.Area.Key() &&
		before.Processing == after.Processing
	return before.State != after.State || !sameRequest || !slices.Equal(before.Legs, after.Legs)
}
