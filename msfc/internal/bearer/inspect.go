package bearer

import (
	"cmp"
	"errors"
	"iter"
	"slices"
	"time"

	"github.com/msf-gateway/msf/msfc/internal/admission"
	"github.com/msf-gateway/msf/msfc/internal/model"
	"github.com/msf-gateway/msf/msfc/internal/target"
	"github.com/msf-gateway/msf/tmgimap"
)

// TMGISnapshot is the state of a TMGI and of its bearers at one moment. The bearers are sorted by flow.
type TMGISnapshot struct {
	model.Lease
	Bearers []model.Bearer

	// stored is false for a TMGI that is only reserved. Readers are not shown those.
	stored bool
	// failures holds the last call of each leg, if that has failed or is pending.
	failures map[legID]legFailure
}

// legFailure is the error of a call, and when that call began.
type legFailure struct {
	err   error
	began time.Time
}

// errAwaitsRetry is for a leg that an outage of its network has taken down, and so has the same cause.
var errAwaitsRetry = target.Unreachable(errors.New("its target is no longer down, and it waits for its next try"))

type legID struct {
	flow   uint16
	target string
}

func (h *TMGISnapshot) addFailures(f *flow) {
	for target, last := range f.attempts {
		if last.err == nil {
			continue
		}
		if h.failures == nil {
			h.failures = map[legID]legFailure{}
		}
		h.failures[legID{flow: f.Flow, target: target}] = legFailure{err: last.err, began: last.failedCallBegan}
	}
}

// Bearer returns the bearer of a flow, in any state.
func (h *TMGISnapshot) Bearer(flow uint16) (model.Bearer, bool) {
	byFlow := func(b model.Bearer, flow uint16) int { return cmp.Compare(b.Flow, flow) }
	i, found := slices.BinarySearchFunc(h.Bearers, flow, byFlow)
	if !found {
		return model.Bearer{}, false
	}
	return h.Bearers[i], true
}

// liveBearer returns the zero bearer for a flow that the owner does not know of.
func (h *TMGISnapshot) liveBearer(flow uint16) model.Bearer {
	b, _ := h.Bearer(flow)
	if b.State == model.Ending {
		return model.Bearer{}
	}
	return b
}

// Failure returns why a leg of a snapshot is not as desired now, or nil if nothing has gone wrong.
// For a start that the network has yet to answer, that is [target.ErrPending].
func (s *Service) Failure(h TMGISnapshot, flow uint16, leg model.Leg) error {
	if leg.State() == model.Up {
		return nil
	}
	// The target's error comes first, since most legs are not even tried while it is down.
	if err := s.targetDown(leg.Target); err != nil {
		return err
	}

	// After an outage the legs are tried a few at a time, and the others still hold its errors.
	last, failed := h.failures[legID{flow: flow, target: leg.Target}]
	switch {
	case failed && s.isOfPastOutage(leg.Target, last), !failed && leg.Fault.IsOfPath():
		return errAwaitsRetry
	case failed:
		return last.err
	case leg.Fault != "":
		return errors.New(leg.Fault.Text())
	}
	return nil
}

// isOfPastOutage reports whether a call has failed for want of a target that has come back since.
func (s *Service) isOfPastOutage(name string, last legFailure) bool {
	wasUnanswered := target.IsUnreachable(last.err) && !errors.Is(last.err, target.ErrPending)
	return wasUnanswered && s.network(name) != nil && s.delivery.Target(name).RecoveredSince(last.began)
}

// Snapshot returns a TMGI that is not free. Like every function in this file it takes no TMGI's lock,
// so it answers even while the store is slow.
func (s *Service) Snapshot(tmgi tmgimap.TMGI) (TMGISnapshot, bool) {
	e := s.entry(tmgi)
	if e == nil {
		return TMGISnapshot{}, false
	}
	return e.visibleSnapshot()
}

func (e *entry) visibleSnapshot() (TMGISnapshot, bool) {
	published := e.published.Load()
	if published == nil || !published.stored {
		return TMGISnapshot{}, false
	}
	return *published, true
}

// Snapshots yields the TMGIs in order. Requests go on meanwhile, so one that comes or
// goes during the walk may be left out.
func (s *Service) Snapshots() iter.Seq[TMGISnapshot] { return s.SnapshotsFrom(tmgimap.TMGI{}) }

// SnapshotsFrom is [Service.Snapshots] without the TMGIs before first, if that is valid.
func (s *Service) SnapshotsFrom(first tmgimap.TMGI) iter.Seq[TMGISnapshot] {
	return func(yield func(TMGISnapshot) bool) {
		for e := range s.index.from(first) {
			snapshot, visible := e.visibleSnapshot()
			if visible && !yield(snapshot) {
				return
			}
		}
	}
}

// OwnerUsage is what one owner uses, with the number of notices that it has yet to acknowledge.
type OwnerUsage struct {
	admission.Usage
	Notices int
}

// UsageByOwner returns the usage of every owner that has had any, whether it is still configured or not.
func (s *Service) UsageByOwner() map[model.Owner]OwnerUsage {
	usages := map[model.Owner]OwnerUsage{}
	for owner, usage := range s.quotas.All() {
		usages[owner] = OwnerUsage{Usage: usage}
	}
	for owner, pending := range s.outbox.Pending() {
		usages[owner] = OwnerUsage{Usage: usages[owner].Usage, Notices: pending}
	}
	return usages
}

// Targets returns the configured targets and the retired ones. The caller must not change them.
func (s *Service) Targets() []target.Target { return s.settings.Load().Targets }

// Frequencies lists the radio frequencies of the targets on which a bearer has a wanted leg.
func (s *Service) Frequencies(b model.Bearer) []uint32 {
	var all []uint32
	for _, leg := range b.Legs {
		t := s.target(leg.Target)
		if t != nil && leg.Wanted {
			all = append(all, t.Frequencies...)
		}
	}
	slices.Sort(all)
	return slices.Compact(all)
}
