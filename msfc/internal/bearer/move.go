package bearer

import (
	"cmp"
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/msf-gateway/msf/msfc/internal/area"
	"github.com/msf-gateway/msf/msfc/internal/delivery"
	"github.com/msf-gateway/msf/msfc/internal/model"
)

// move is a change of the settings that passes SAIs from some legs of a bearer to others. The old
// legs keep them until the successors have had media for the overlap: their radios take a while to
// put it on the air. A restart forgets a move, and so begins it again.
type move struct {
	successors []string
	// overlapEnds is zero until the user plane has been found to have a route to each successor.
	overlapEnds time.Time
	// checks is the attempt to find that out. It is made again at the end of the overlap.
	checks     attempt
	checkDue   bool
	checkBegan time.Time
	done       bool
	warned     bool
}

// followSettings takes one step toward the legs that the settings call for.
func (s *Service) followSettings(e *entry, f *flow) {
	if !f.reconfigure || f.proposal != nil {
		return
	}
	if f.move != nil {
		f.move.checkDue = false
	}
	goal := s.configured(e, f)
	if !isServed(goal) {
		s.fail(e, f, model.ByTarget, errors.New("no target serves its area any more"))
		return
	}
	next, successors := withOldShares(f.Bearer, goal)
	m := f.move
	sameMove := m != nil && slices.Equal(m.successors, successors)
	finished := len(successors) == 0 || sameMove && m.done
	if finished {
		next = goal
	}
	next = s.withoutIdleLegs(s.revise(e, f.Bearer, next))
	if !finished && !sameMove {
		m = &move{successors: successors}
		s.verifySuccessors(&next, successors)
	}
	if !sameSettings(next, f.Bearer) {
		if !s.persist(e, func() error { return s.commitBearer(e, f, next) }) {
			return
		}
		if m != nil {
			m.restartOverlap()
		}
	}
	if finished {
		f.reconfigure = false
		f.move = nil
		return
	}
	f.move = m
	s.watchSuccessors(e, f)
}

func (m *move) restartOverlap() {
	m.overlapEnds = time.Time{}
	m.checkBegan = time.Time{}
	m.done = false
}

// sameSettings reports whether two values of a bearer agree in all that the settings decide.
func sameSettings(a, b model.Bearer) bool {
	return slices.Equal(a.Legs, b.Legs) && a.Processing.Equal(b.Processing) && slices.Equal(a.Senders, b.Senders)
}

// withOldShares returns goal with the SAIs that its legs give up to others still theirs,
// and the targets that take those over.
func withOldShares(was, goal model.Bearer) (both model.Bearer, successors []string) {
	if was.State != model.Active {
		return goal, nil
	}
	both = goal.Clone()
	for _, old := range was.Legs {
		had := cmp.Or(old.Share, area.Whole)
		keeps := goal.Share(old.Target)
		if !old.Wanted || had == keeps || old.Share == "" && keeps != "" {
			continue
		}
		var takers []string
		allUp := true
		for _, leg := range goal.Legs {
			if leg.Wanted && leg.Share.Takes(had, keeps) {
				takers = append(takers, leg.Target)
				allUp = allUp && leg.State() == model.Up
			}
		}
		notWorthOpening := allUp && !old.Carries()
		if len(takers) == 0 || notWorthOpening {
			continue
		}
		successors = append(successors, takers...)
		kept := &both.Legs[goal.LegIndex(old.Target)]
		kept.Wanted = true
		kept.Share = old.Share
		if keeps != "" {
			kept.Share = had.With(keeps)
		}
	}
	slices.Sort(successors)
	return both, slices.Compact(successors)
}

// verifySuccessors has their networks asked whether they really hold the legs that are up already.
func (s *Service) verifySuccessors(b *model.Bearer, successors []string) {
	for i, leg := range b.Legs {
		if leg.Current() && s.network(leg.Target) != nil && slices.Contains(successors, leg.Target) {
			b.Legs[i].Generation++
		}
	}
}

// watchSuccessors has their routes checked when they are up and forwarded, and again after the overlap.
func (s *Service) watchSuccessors(e *entry, f *flow) {
	m := f.move
	ready := s.forwarded(f)
	if err := s.forwardingError(f); err != nil {
		s.holdMove(f, err)
	}
	for _, name := range m.successors {
		leg, _ := f.Leg(name)
		if leg.State() == model.Up {
			continue
		}
		ready = false
		if !leg.Carries() {
			m.restartOverlap()
		}
		why := cmp.Or(f.progress(leg).err, s.targetDown(name))
		if why != nil {
			s.holdMove(f, fmt.Errorf("target %s has not taken over: %w", name, why))
		}
	}
	m.checkDue = ready && e.reached(m.checks.retryAt) && e.reached(m.overlapEnds)
}

// holdMove keeps the old legs for a whole overlap more, and says why once.
func (s *Service) holdMove(f *flow, why error) {
	f.move.restartOverlap()
	if !f.move.warned {
		f.move.warned = true
		s.log.Warn("will try again", "peer", f.Owner, "tmgi", f.TMGI, "why", fmt.Sprintf("flow %d stays on its old legs: %v", f.Flow, why))
	}
}

// takeRouteCheck applies what the user plane has said of the legs of b. A leg is up without a route.
func (s *Service) takeRouteCheck(f *flow, b model.Bearer, result delivery.ForwardingResult) {
	m := f.move
	if m == nil || m.checkBegan.IsZero() { // It is about an earlier move.
		return
	}
	err := result.Err
	carrying := slices.DeleteFunc(slices.Clone(b.Legs), func(leg model.Leg) bool { return !leg.Carries() })
	for i, fault := range result.Faults {
		if fault != "" && i < len(carrying) && slices.Contains(m.successors, carrying[i].Target) {
			err = fmt.Errorf("target %s cannot be sent to: %s", carrying[i].Target, fault)
		}
	}
	if err != nil {
		m.checks.failed(err)
		s.holdMove(f, err)
		return
	}
	m.checks = attempt{}
	if m.overlapEnds.IsZero() {
		m.overlapEnds = m.checkBegan.Add(s.settings.Load().Overlap)
	}
	m.done = !m.checkBegan.Before(m.overlapEnds)
}
