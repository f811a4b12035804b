package bearer

import (
	"slices"
	"time"

	"github.com/msf-gateway/msf/msfc/internal/model"
)

// flow is one bearer of an entry, with the state of the work on it.
type flow struct {
	// Bearer is what is desired and observed now. While there is a proposal, that is not yet
	// what the owner has been told. Its Legs are replaced, and never changed in place.
	model.Bearer
	proposal *proposal
	// modifications are the unanswered ones, in the order in which they take effect.
	modifications []*Modification

	// stored is set while the bearer is in the store, and storedLegs are its legs there.
	stored     bool
	storedLegs []model.Leg

	// attempts holds, by target, the attempt of each leg whose call is under way or has failed.
	attempts   map[string]*legAttempt
	forwarding forwarding

	// needsReconfigure is set until the bearer agrees with the settings. That may take a move.
	needsReconfigure bool
	move             *move
	// startingSince is when a bearer that is still scheduled was found to have reached its start time.
	startingSince time.Time
	// withoutLegSince is since when the bearer has had no leg that carries media.
	withoutLegSince time.Time
	// endedByTarget names the target that has ended the bearer's last leg.
	endedByTarget string
}

// live reports whether the owner knows of the bearer: its activation is answered, and it has not ended.
func (f *flow) live() bool { return f.State != model.Ending && !f.activating() }

// activating reports whether the bearer's activation has yet to be answered.
func (f *flow) activating() bool { return f.proposal != nil && f.proposal.before.State == model.Ending }

// starting reports whether a scheduled bearer has reached its start time, and is not active yet.
func (f *flow) starting() bool { return !f.startingSince.IsZero() }

// startsLate reports whether a bearer without a start time has been answered before any network has started it.
func (f *flow) startsLate() bool { return f.State == model.Scheduled && f.Start.IsZero() }

func (f *flow) hasCurrentLeg() bool { return slices.ContainsFunc(f.Legs, model.Leg.Current) }

// needsCall reports whether a leg is wanted, and has yet to be opened or updated.
func needsCall(leg model.Leg) bool { return leg.Wanted && !leg.Current() }

// mustClose reports whether a leg's session is to be closed. One that a proposal drops stays open
// until that proposal is accepted.
func (f *flow) mustClose(leg model.Leg) bool {
	if leg.Wanted {
		return false
	}
	if f.proposal == nil {
		return true
	}
	old, _ := f.proposal.before.Leg(leg.Target)
	return !old.Wanted
}

// editLeg changes the leg toward a target, if there is one.
func (f *flow) editLeg(target string, edit func(*model.Leg)) {
	i := f.LegIndex(target)
	if i >= 0 {
		f.Bearer = f.Clone()
		edit(&f.Legs[i])
	}
}

func (f *flow) markStored(b model.Bearer) {
	f.stored = !isFullyEnded(b)
	f.storedLegs = b.Legs
}

// isFullyEnded reports whether a bearer has left nothing that a restart would have to undo.
func isFullyEnded(b model.Bearer) bool { return b.State == model.Ending && len(b.Legs) == 0 }

// legsDifferFromStore reports whether the store lacks a change to the legs of the flow's acknowledged bearer.
func (f *flow) legsDifferFromStore(acknowledged model.Bearer) bool {
	sameRecord := func(a, b model.Leg) bool { return a.Record() == b.Record() }
	return !slices.EqualFunc(acknowledged.Legs, f.storedLegs, sameRecord)
}

// acknowledged returns the bearer as its owner knows it, which is without its proposal. That is what is
// stored and shown, so a crash undoes a proposal: the legs that it adds are there to be closed, and those
// that it changes are stale.
func (s *Service) acknowledged(f *flow) model.Bearer {
	if f.proposal == nil {
		return f.Bearer
	}
	before := &f.proposal.before

	b := f.Bearer
	b.QoS = before.QoS
	b.Area = before.Area
	b.Processing = before.Processing
	if f.activating() {
		b.State = model.Ending
	}

	b.Legs = nil
	for _, leg := range f.Legs {
		old, _ := before.Leg(leg.Target)
		leg.Desired = rolledBack(leg.Desired, old.Desired)
		if !s.isObsolete(leg) {
			b.Legs = append(b.Legs, leg)
		}
	}
	return b
}

// rolledBack returns the desired state that takes a leg from a proposed state back to its old one.
func rolledBack(proposed, old model.Desired) model.Desired {
	desired := proposed
	desired.Wanted = false
	if old.Wanted {
		desired = old
	}

	// A network that may have seen the proposal must be told again, and that takes a new generation.
	desired.Generation = proposed.Generation
	if proposed.Generation != old.Generation {
		desired.Generation++
	}
	return desired
}

// asEnding returns what is left of b once its owner no longer has it: the legs that must be closed.
func (s *Service) asEnding(b model.Bearer) model.Bearer {
	b = b.Clone()
	b.State = model.Ending
	for i := range b.Legs {
		if b.Legs[i].Wanted {
			b.Legs[i].Wanted = false
			b.Legs[i].Generation++
		}
	}
	return s.withoutObsoleteLegs(b)
}

// isObsolete reports whether a leg is not wanted, and has no session to close.
func (s *Service) isObsolete(leg model.Leg) bool { return !leg.Wanted && s.network(leg.Target) == nil }

func (s *Service) withoutObsoleteLegs(b model.Bearer) model.Bearer {
	if slices.ContainsFunc(b.Legs, s.isObsolete) {
		b.Legs = slices.DeleteFunc(slices.Clone(b.Legs), s.isObsolete)
	}
	return b
}
