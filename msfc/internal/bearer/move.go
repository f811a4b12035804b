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

// move is a change of the settings that passes SAIs from some legs of a bearer to other legs, their
// successors. The old legs keep those SAIs until the successors have had media for the overlap, since
// radios take a while to put it on the air. A move is not stored, so a restart begins it again.
type move struct {
	// successors names the targets that take SAIs over.
	successors []string
	// overlapEnds is zero until each successor has been found healthy.
	overlapEnds time.Time
	// healthCheck is the attempt to find that out. The check is made again at the end of the overlap.
	healthCheck      attempt
	healthCheckDue   bool
	healthCheckBegan time.Time
	// done means that the second check has passed, so that the old legs may give up their SAIs.
	done bool
	// warned means that the log already says why the move is held up.
	warned bool
}

func (m *move) restartOverlap() {
	m.overlapEnds = time.Time{}
	m.healthCheckBegan = time.Time{}
	m.done = false
}

// reconfigureFlow takes one step toward the legs that the settings call for.
func (s *Service) reconfigureFlow(e *entry, f *flow) {
	if !f.needsReconfigure || f.proposal != nil {
		return
	}
	if f.move != nil {
		f.move.healthCheckDue = false
	}
	goal := s.configuredBearer(e, f)
	if !hasWantedLeg(goal) {
		s.giveUp(e, f, model.ByTarget, errors.New("no target serves its area any more"))
		return
	}

	overlapping, successors := withOldShares(f.Bearer, goal)
	sameMove := f.move != nil && slices.Equal(f.move.successors, successors)
	switch {
	case len(successors) == 0, sameMove && f.move.done:
		s.finishMove(e, f, goal)
	case sameMove:
		s.continueMove(e, f, overlapping)
	default:
		s.beginMove(e, f, overlapping, successors)
	}
}

// beginMove gives a flow both its old and its new shares.
func (s *Service) beginMove(e *entry, f *flow, overlapping model.Bearer, successors []string) {
	next := s.nextValue(e, f, overlapping)
	s.verifySuccessors(&next, successors)
	m := &move{successors: successors}
	if s.storeMoveStep(e, f, next, m) {
		f.move = m
		s.watchSuccessors(e, f)
	}
}

func (s *Service) continueMove(e *entry, f *flow, overlapping model.Bearer) {
	next := s.nextValue(e, f, overlapping)
	if s.storeMoveStep(e, f, next, f.move) {
		s.watchSuccessors(e, f)
	}
}

// finishMove gives a flow just what the settings call for. A change that needs no move comes straight here.
func (s *Service) finishMove(e *entry, f *flow, goal model.Bearer) {
	next := s.nextValue(e, f, goal)
	if s.storeMoveStep(e, f, next, f.move) {
		f.needsReconfigure = false
		f.move = nil
	}
}

// nextValue returns what a flow becomes when it is given the desired values of b.
func (s *Service) nextValue(e *entry, f *flow, b model.Bearer) model.Bearer {
	b = s.withGenerations(e, f.Bearer, b)
	return s.withoutObsoleteLegs(b)
}

// storeMoveStep stores and applies the next value of a flow, and reports whether the flow has that value
// now. Any change restarts the overlap of m, which may be nil.
func (s *Service) storeMoveStep(e *entry, f *flow, next model.Bearer, m *move) bool {
	if sameSettings(next, f.Bearer) {
		return true
	}
	stored := s.tryCommit(e, func() error { return s.commitAndApply(e, f, next) })
	if stored && m != nil {
		m.restartOverlap()
	}
	return stored
}

// sameSettings reports whether two values of a bearer agree in all that the settings decide.
func sameSettings(a, b model.Bearer) bool {
	return slices.Equal(a.Legs, b.Legs) && a.Processing.Equal(b.Processing) && slices.Equal(a.Senders, b.Senders)
}

// withOldShares returns the bearer as it is during the overlap: like goal, but each leg that passes SAIs
// to another still has them. It also returns the targets that take those SAIs over.
func withOldShares(current, goal model.Bearer) (overlapping model.Bearer, successors []string) {
	if current.State != model.Active {
		return goal, nil
	}
	overlapping = goal.Clone()
	for _, old := range current.Legs {
		successorsOfLeg := successorsOf(old, goal)
		if len(successorsOfLeg) == 0 {
			continue
		}
		successors = append(successors, successorsOfLeg...)

		kept := &overlapping.Legs[goal.LegIndex(old.Target)]
		kept.Wanted = true
		kept.Share = old.Share
		newShare := goal.Share(old.Target)
		if newShare != "" {
			kept.Share = cmp.Or(old.Share, area.Whole).With(newShare)
		}
	}
	slices.Sort(successors)
	return overlapping, slices.Compact(successors)
}

// successorsOf returns the targets that an old leg must wait for before it gives up any SAIs.
func successorsOf(old model.Leg, goal model.Bearer) []string {
	oldShare := cmp.Or(old.Share, area.Whole)
	newShare := goal.Share(old.Target)
	// A leg without a share of its own serves whatever the configuration says.
	followsConfiguration := old.Share == "" && newShare != ""
	if !old.Wanted || oldShare == newShare || followsConfiguration {
		return nil
	}

	var successors []string
	allUp := true
	for _, leg := range goal.Legs {
		if leg.Wanted && leg.Share.TakesOver(oldShare, newShare) {
			successors = append(successors, leg.Target)
			allUp = allUp && leg.State() == model.Up
		}
	}
	notWorthOpening := allUp && !old.CarriesMedia()
	if notWorthOpening {
		return nil
	}
	return successors
}

// verifySuccessors makes the successors that are up already stale, so that their networks are asked
// whether they really have the sessions.
func (s *Service) verifySuccessors(b *model.Bearer, successors []string) {
	for i, leg := range b.Legs {
		if leg.Current() && s.network(leg.Target) != nil && slices.Contains(successors, leg.Target) {
			b.Legs[i].Generation++
		}
	}
}

// watchSuccessors has the health of the successors checked once they are up and forwarded, and again
// at the end of the overlap.
func (s *Service) watchSuccessors(e *entry, f *flow) {
	m := f.move
	ready := s.forwardingInSync(f)
	if err := s.forwardingError(f); err != nil {
		s.postponeMove(f, err)
	}

	for _, name := range m.successors {
		leg, _ := f.Leg(name)
		if leg.State() == model.Up {
			continue
		}
		ready = false
		if !leg.CarriesMedia() {
			m.restartOverlap()
		}
		last := f.attemptFor(leg)
		err := s.targetDown(name)
		if last.failed() {
			err = last.err
		}
		if err != nil {
			s.postponeMove(f, fmt.Errorf("target %s has not taken over: %w", name, err))
		}
	}

	m.healthCheckDue = ready && e.dueOrSchedule(m.healthCheck.retryAt) && e.dueOrSchedule(m.overlapEnds)
}

// postponeMove keeps the old legs for another whole overlap, and logs the reason once.
func (s *Service) postponeMove(f *flow, reason error) {
	f.move.restartOverlap()
	if f.move.warned {
		return
	}
	f.move.warned = true
	why := fmt.Sprintf("flow %d stays on its old legs: %v", f.Flow, reason)
	s.log.Warn("will try again", "peer", f.Owner, "tmgi", f.TMGI, "why", why)
}

// finishHealthCheck takes the result of a check. It is needed because a leg's session may be up while its
// media gets nowhere.
func (s *Service) finishHealthCheck(f *flow, result delivery.ForwardingResult) {
	m := f.move
	isOfEarlierMove := m == nil || m.healthCheckBegan.IsZero()
	if isOfEarlierMove {
		return
	}
	if err := m.successorError(result); err != nil {
		m.healthCheck.backOff(err)
		s.postponeMove(f, err)
		return
	}

	m.healthCheck = attempt{}
	if m.overlapEnds.IsZero() {
		m.overlapEnds = m.healthCheckBegan.Add(s.settings.Load().Overlap)
	}
	m.done = !m.healthCheckBegan.Before(m.overlapEnds)
}

// successorError returns why a successor is not healthy, or else the error of the check itself.
func (m *move) successorError(result delivery.ForwardingResult) error {
	for _, name := range m.successors {
		if fault, found := result.Faults[name]; found {
			return fmt.Errorf("target %s cannot be sent to: %s", name, fault)
		}
	}
	return result.Err
}
