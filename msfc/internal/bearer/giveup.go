package bearer

import (
	"errors"
	"fmt"
	"time"

	"github.com/msf-gateway/msf/msfc/internal/model"
	"github.com/msf-gateway/msf/msfc/internal/target"
)

// This file decides when the retries for a bearer stop, and the bearer is ended.

const (
	// startTimeout is how long a scheduled bearer is tried once its start time has come.
	startTimeout = 8 * time.Second
	// noLegTimeout is how long a bearer that has lost all its legs is tried. After that it is more
	// useful to its owner to be told.
	noLegTimeout = 90 * time.Second
	// healthCheckInterval is how often a bearer that has run out of time checks whether its targets are down.
	healthCheckInterval = time.Second
)

// giveUp ends a bearer that cannot go on, and notifies its owner.
func (s *Service) giveUp(e *entry, f *flow, cause model.Cause, reason error) {
	s.observeAllLegs(e, f) // The notice needs the diagnosis even of a leg that was never tried.
	notice := endNotice(s.acknowledged(f), cause)
	ended := s.tryCommit(e, func() error { return s.endFlows(e, e.lease, []*flow{f}, []model.Notice{notice}) })
	if ended {
		s.log.Warn("bearer ended", "peer", f.Owner, "tmgi", f.TMGI, "flow", f.Flow, "why", reason)
	}
}

// reasonToGiveUp returns why a live bearer cannot go on. The error is nil if it can, whatever the cause is.
func (s *Service) reasonToGiveUp(e *entry, f *flow) (model.Cause, error) {
	b := s.acknowledged(f)
	if b.HasWorkingLeg() {
		f.endedByTarget = ""
		f.withoutLegSince = time.Time{}
	} else if f.withoutLegSince.IsZero() {
		f.withoutLegSince = e.now
	}

	switch {
	case f.endedByTarget != "":
		return model.ByTarget, fmt.Errorf("target %s has ended it", f.endedByTarget)
	case sendsStraightToLeg(b):
		return model.ByUserPlane, checkDirect(b)
	case f.proposal != nil || s.workers.Stopping():
		return "", nil
	}

	forwardingErr := s.forwardingError(f)
	waitsForStartTime := b.State == model.Scheduled && !f.starting()
	switch {
	case errors.Is(forwardingErr, model.ErrIngressLost):
		return model.ByUserPlane, forwardingErr
	case f.startsLate() && s.everyLegIsRefused(f):
		return model.ByTarget, s.legErrors(f)
	case f.starting() && !e.dueOrSchedule(f.startingSince.Add(startTimeout)):
		return "", nil
	case f.starting() && b.HasWorkingLeg():
		// It has a leg, so it is the user plane that has kept it from starting.
		return model.ByUserPlane, forwardingErr
	case b.HasWorkingLeg() || waitsForStartTime:
		return "", nil
	}
	return model.ByTarget, s.finalLegErrors(e, f)
}

// finalLegErrors returns the errors of a bearer without a working leg, or nil while it is still worth trying.
func (s *Service) finalLegErrors(e *entry, f *flow) error {
	err := s.legErrors(f)
	outOfTime := f.starting() || isRefusal(err) || e.dueOrSchedule(f.withoutLegSince.Add(noLegTimeout))
	if !outOfTime {
		return nil
	}
	if !s.everyLegHasFailed(f) {
		e.scheduleReconcile(e.now.Add(healthCheckInterval))
		return nil
	}
	return err
}

// everyLegHasFailed reports whether no wanted leg is being tried, or has yet to be tried.
func (s *Service) everyLegHasFailed(f *flow) bool {
	for _, leg := range f.Legs {
		if !leg.Wanted || s.network(leg.Target) == nil {
			continue
		}
		last := f.attemptFor(leg)
		untried := last.err == nil && s.targetDown(leg.Target) == nil
		if last.busy || last.awaitsAnswer() || untried {
			return false
		}
	}
	return true
}

// everyLegIsRefused reports whether the network of each wanted leg has answered its last call with a failure.
func (s *Service) everyLegIsRefused(f *flow) bool {
	for _, leg := range f.Legs {
		last := f.attemptFor(leg)
		refused := last.failed() && !last.busy && !target.IsUnreachable(last.err)
		if leg.Wanted && (leg.Open || !refused) {
			return false
		}
	}
	return true
}

// legErrors says, for each wanted leg that is not current, why it is not. It never returns nil.
func (s *Service) legErrors(f *flow) error {
	var errs []error
	for _, leg := range f.Legs {
		if needsCall(leg) {
			errs = append(errs, fmt.Errorf("target %s: %w", leg.Target, s.legError(f, leg)))
		}
	}
	if len(errs) == 0 {
		return errors.New("it has no leg")
	}
	return errors.Join(errs...)
}

func (s *Service) legError(f *flow, leg model.Leg) error {
	if err := f.attemptFor(leg).err; err != nil {
		return err
	}
	if err := s.targetDown(leg.Target); err != nil {
		return fmt.Errorf("it is down: %w", err)
	}
	return errors.New("no answer in time")
}

// isRefusal reports whether a network has said no, as opposed to having failed.
func isRefusal(err error) bool {
	return errors.Is(err, model.ErrNotAuthorized) ||
		errors.Is(err, model.ErrUnknownTMGI) ||
		errors.Is(err, model.ErrOverlap) ||
		errors.Is(err, model.ErrQoS) ||
		errors.Is(err, model.ErrAreaNotAuthorized)
}
