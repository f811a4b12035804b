package bearer

import (
	"slices"
	"time"

	"github.com/msf-gateway/msf/msfc/internal/model"
)

// flow is one bearer of an entry, with the progress of the work on it.
type flow struct {
	// Bearer is what is desired and observed now. While there is a proposal, that is not yet
	// what the owner has been told. Its Legs are replaced, and never changed in place.
	model.Bearer
	proposal *proposal
	// modifications are those that have not been answered, in the order in which they take effect.
	modifications []*Modification

	// stored is set while the bearer is in the store, with storedLegs.
	stored     bool
	storedLegs []model.Leg

	// calls holds the attempt of each target that is being called, or has failed.
	calls      map[string]*legAttempt
	forwarding forwarding

	// reconfigure is set until the bearer is as the settings would have it. That may take a move.
	reconfigure bool
	move        *move
	// startingSince is when its start time was found to have come, while it is still scheduled.
	startingSince time.Time
	// uncarriedSince is since when it has been active without a leg that carries media.
	uncarriedSince time.Time
	// endedBy names the target that has ended its last leg.
	endedBy string
}

// live reports whether the owner knows of the bearer.
func (f *flow) live() bool { return f.State != model.Ending && !f.activating() }

func (f *flow) activating() bool { return f.proposal != nil && f.proposal.before.State == model.Ending }

// editLeg changes the leg toward a target, if there is one.
func (f *flow) editLeg(target string, edit func(*model.Leg)) {
	i := f.LegIndex(target)
	if i >= 0 {
		f.Bearer = f.Clone()
		edit(&f.Legs[i])
	}
}

func (f *flow) markStored(b model.Bearer) {
	f.stored = !isGone(b)
	f.storedLegs = b.Legs
}

// isGone reports whether a bearer has left nothing that a restart would have to undo.
func isGone(b model.Bearer) bool { return b.State == model.Ending && len(b.Legs) == 0 }

// unsaved reports whether the store lacks something that has happened to the legs of b, which
// is the acknowledged bearer.
func (f *flow) unsaved(b model.Bearer) bool {
	return !slices.EqualFunc(b.Legs, f.storedLegs, func(a, b model.Leg) bool { return a.Record() == b.Record() })
}

// acknowledged returns the bearer as its owner knows it. That is what is stored and shown, so a
// crash undoes a proposal: the legs that it adds are there to be closed, and those that it changes are stale.
func (s *Service) acknowledged(f *flow) model.Bearer {
	if f.proposal == nil {
		return f.Bearer
	}
	b := f.Bearer
	before := &f.proposal.before
	b.QoS = before.QoS
	b.Area = before.Area
	b.Processing = before.Processing
	b.Legs = nil
	if f.activating() {
		b.State = model.Ending
	}
	for _, leg := range f.Legs {
		old, _ := before.Leg(leg.Target)
		generation := leg.Generation
		if generation != old.Generation {
			generation++
		}
		leg.Wanted = false
		if old.Wanted {
			leg.Desired = old.Desired
		}
		leg.Generation = generation
		if !s.isIdle(leg) {
			b.Legs = append(b.Legs, leg)
		}
	}
	return b
}

// ending returns what is left of b once its owner no longer has it: the legs that must be closed.
func (s *Service) ending(b model.Bearer) model.Bearer {
	b = b.Clone()
	b.State = model.Ending
	for i := range b.Legs {
		if b.Legs[i].Wanted {
			b.Legs[i].Wanted = false
			b.Legs[i].Generation++
		}
	}
	return s.withoutIdleLegs(b)
}

// isIdle reports whether a leg is not wanted, and has no session to close.
func (s *Service) isIdle(leg model.Leg) bool { return !leg.Wanted && s.network(leg.Target) == nil }

func (s *Service) withoutIdleLegs(b model.Bearer) model.Bearer {
	if slices.ContainsFunc(b.Legs, s.isIdle) {
		b.Legs = slices.DeleteFunc(slices.Clone(b.Legs), s.isIdle)
	}
	return b
}
