package bearer

import (
	"context"
	"fmt"
	"slices"
	"time"

	"github.com/msf-gateway/msf/msfc/internal/delivery"
	"github.com/msf-gateway/msf/msfc/internal/model"
	"github.com/msf-gateway/msf/msfc/internal/target"
)

// This file decides how long a proposal waits for the networks and the user plane, and whether
// their results let it succeed.

// timeoutMargin lets a call that runs into its target's timeout report its own error first.
const timeoutMargin = 250 * time.Millisecond

// awaitNetworks is awaitLegs, with further tries if a network is full but about to have capacity.
func (s *Service) awaitNetworks(ctx context.Context, e *entry, f *flow) error {
	p := f.proposal
	for {
		err := s.awaitLegs(ctx, e, f)
		pause := s.pauseForCapacity(p.began, err)
		if pause == 0 {
			return err
		}

		err = s.waitWhile(ctx, e, time.Now().Add(pause), func() bool { return !p.aborted })
		if err != nil || p.aborted {
			return err
		}
		f.resetBackoffs()
	}
}

// awaitLegs waits until every leg is up or has failed, or until one is up and the others are known to be
// down or have had their grace period. Those go on opening after the answer. It fails if no leg is up,
// or if a network refuses to update a leg that it has.
func (s *Service) awaitLegs(ctx context.Context, e *entry, f *flow) error {
	p := f.proposal
	for !p.aborted {
		if err := f.refusedUpdate(); err != nil {
			return err
		}
		deadline := s.nextLegDeadline(e, f)
		if deadline.IsZero() {
			break
		}
		if err := s.wait(ctx, e, deadline); err != nil {
			return err
		}
	}
	if p.aborted {
		return p.abortErr
	}

	s.markSlowTargets(f)
	if f.hasCurrentLeg() {
		return nil
	}
	if s.hasDelayedLeg(f) {
		if f.activating() {
			// The owner is told that the activation is in progress, and later how it ends (TS 29.468 5.3.2).
			f.State = model.Scheduled
		}
		return nil
	}
	err := s.legErrors(f)
	if f.isScheduledActivation() && !isRefusal(err) {
		return nil
	}
	return err
}

// isDelayed reports whether a proposal does not wait for a leg, since its network answers a start late.
func (s *Service) isDelayed(f *flow, leg model.Leg) bool {
	t := s.target(leg.Target)
	last := f.attemptFor(leg)
	isDelayedStart := f.activating() && t != nil && t.DelayedStart
	return isDelayedStart || last.awaitsAnswer()
}

// hasDelayedLeg reports whether a leg that a proposal does not wait for may yet succeed.
func (s *Service) hasDelayedLeg(f *flow) bool {
	return slices.ContainsFunc(f.Legs, func(leg model.Leg) bool {
		return s.isDelayed(f, leg) && s.legMayYetSucceed(f, leg)
	})
}

// markSlowTargets keeps later requests from waiting for the targets that this one has waited for in vain.
func (s *Service) markSlowTargets(f *flow) {
	for _, leg := range f.Legs {
		if s.legMayYetSucceed(f, leg) && !s.isDelayed(f, leg) {
			s.delivery.Target(leg.Target).MarkSlow()
		}
	}
}

// isScheduledActivation reports whether a proposal needs no leg yet, since the bearer starts later.
func (f *flow) isScheduledActivation() bool { return f.activating() && f.State == model.Scheduled }

// refusedUpdate returns the error of a network that has a leg and will not change it. A network that is
// unreachable has not refused: it gets the update when it returns.
func (f *flow) refusedUpdate() error {
	for _, leg := range f.Legs {
		if !needsCall(leg) {
			continue
		}
		call := f.attemptFor(leg)
		updateFailed := call.operation == delivery.Update && call.failed()
		if updateFailed && !target.IsUnreachable(call.err) {
			return fmt.Errorf("target %s: %w", leg.Target, call.err)
		}
	}
	return nil
}

// legPending reports whether a leg's network has neither accepted nor failed what is desired.
func (s *Service) legPending(f *flow, leg model.Leg) bool {
	last := f.attemptFor(leg)
	return needsCall(leg) && !last.failed() && s.network(leg.Target) != nil
}

// legMayYetSucceed reports whether a leg is pending at a target that is not known to be down.
func (s *Service) legMayYetSucceed(f *flow, leg model.Leg) bool {
	return s.legPending(f, leg) && s.targetDown(leg.Target) == nil
}

// nextLegDeadline returns the earliest deadline of the legs that a proposal still waits for, or zero if
// there is no such leg.
func (s *Service) nextLegDeadline(e *entry, f *flow) time.Time {
	now := time.Now()
	var earliest time.Time
	for _, leg := range f.Legs {
		if !s.legPending(f, leg) {
			continue
		}
		deadline := s.legDeadline(e, f, leg)
		isEarliest := earliest.IsZero() || deadline.Before(earliest)
		if deadline.After(now) && isEarliest {
			earliest = deadline
		}
	}
	return earliest
}

// legDeadline returns until when a proposal waits for one of its legs, as things stand now.
func (s *Service) legDeadline(e *entry, f *flow, leg model.Leg) time.Time {
	t := s.target(leg.Target)
	health := s.delivery.Target(leg.Target)
	call := f.attemptFor(leg)
	began := f.proposal.began
	down := health.Down() != nil
	canAnswerWithoutIt := f.hasCurrentLeg() || f.isScheduledActivation()

	switch {
	case t == nil, down && canAnswerWithoutIt:
		return began
	case s.isDelayed(f, leg) && !down:
		return began
	case f.hasCurrentLeg() && !leg.Open:
		// Only a new leg may be left behind. An open one is waited for in full, since its network may
		// refuse the change.
		return began.Add(health.MaxWait())
	case call.busy:
		return call.began.Add(t.Timeout + timeoutMargin)
	case down && e.isCalling(leg.Target):
		return began.Add(t.Timeout + timeoutMargin)
	case down:
		// The request has no other leg that is up. It gets a short time to try the network itself, or
		// to see another call find that the network is back.
		return began.Add(delivery.GracePeriod)
	}
	// The call is still in our own queue. That time is not held against a network that answers.
	return time.Now().Add(timeoutMargin)
}

// requestWaitsFor reports whether a request waits for a leg, which makes the leg's call urgent. A target
// that is down is tried for a request only if no other target can answer it.
func (s *Service) requestWaitsFor(e *entry, f *flow, leg model.Leg) bool {
	if f.startsLate() || s.isDelayed(f, leg) {
		// The owner waits for the notification, if not for the answer.
		return s.targetDown(leg.Target) == nil
	}
	if f.proposal == nil || f.proposal.stage != atNetworks {
		return false
	}
	deadline := s.legDeadline(e, f, leg)
	if !deadline.After(time.Now()) {
		return false
	}
	hasAlternative := slices.ContainsFunc(f.Legs, func(other model.Leg) bool { return s.legMayYetSucceed(f, other) })
	return s.targetDown(leg.Target) == nil || !hasAlternative
}

// awaitUserPlane has the user plane forward what is proposed. PFCP's own timers bound the wait.
func (s *Service) awaitUserPlane(ctx context.Context, e *entry, f *flow) error {
	p := f.proposal
	if f.Direct() {
		return checkDirect(f.Bearer)
	}

	unchanged := !f.activating() && forwardingRulesOf(f.Bearer).match(s.acknowledged(f))
	p.stage = atUserPlane
	if unchanged {
		return nil
	}
	pending := func() bool { return !p.aborted && s.forwardingPending(f) }
	if err := s.waitWhile(ctx, e, noDeadline, pending); err != nil {
		return err
	}
	return f.forwarding.err
}
