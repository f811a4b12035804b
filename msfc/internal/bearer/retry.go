package bearer

import (
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/msf-gateway/msf/internal/backoff"
	"github.com/msf-gateway/msf/msfc/internal/delivery"
	"github.com/msf-gateway/msf/msfc/internal/model"
	"github.com/msf-gateway/msf/msfc/internal/target"
)

// This file decides when something that has failed is tried again.
//
// A retry has no loop or goroutine of its own. A failure sets the retryAt of its attempt, and the entry's
// timer reconciles the TMGI at that time. For a leg, dueOperation then finds the same call due again.

// maxRetryDelay is the longest pause after a failure.
const maxRetryDelay = 30 * time.Second

// reopenDelay is how long a leg that its network has ended is left alone.
const reopenDelay = 5 * time.Second

// pendingCheckInterval is how often a pending call is repeated while its driver reports no change.
const pendingCheckInterval = 2 * time.Second

// failureBackoff gives the pauses after every failure but that of an unreachable network.
var failureBackoff = backoff.Policy{First: 500 * time.Millisecond, Longest: maxRetryDelay}

var errEndedByNetwork = errors.New("the network has ended it")

// attempt is the state of something that is tried until it works.
type attempt struct {
	// busy is set while a call is under way.
	busy bool
	// failures counts the failures in a row, and err is the last of them.
	failures int
	err      error
	// retryAt is the end of the pause after the last failure.
	retryAt time.Time
}

// backOff records a failure, and sets the time of the next try. It reports whether this is the first
// failure in a row, which is worth a warning.
func (a *attempt) backOff(err error) (first bool) {
	policy := failureBackoff
	if target.IsUnreachable(err) {
		policy = delivery.UnreachableBackoff
	}
	a.failures++
	a.err = err
	a.retryAt = time.Now().Add(policy.Delay(a.failures))
	return a.failures == 1
}

// skipPause lets the next try happen now. The failures still count if that fails too.
func (a *attempt) skipPause() { a.retryAt = time.Time{} }

// scheduleRetry backs off and logs a failure of the store, of a user plane, or of a TMGI's release.
func (s *Service) scheduleRetry(e *entry, a *attempt, err error) {
	first := a.backOff(err)
	log := s.log.Debug
	if first && !s.workers.Stopping() {
		log = s.log.Warn
	}
	log("will try again", "peer", e.lease.Owner, "tmgi", e.tmgi, "why", err)
}

// scheduleLegRetry backs off and logs a failed call for a leg.
func (s *Service) scheduleLegRetry(f *flow, call delivery.Call, err error) {
	name := call.Target.Name
	if errors.Is(err, target.ErrPending) {
		f.attempts[name].awaitAnswer(err)
		return
	}
	first := f.attempts[name].backOff(err)
	f.attempts[name].failedCallBegan = f.attempts[name].began

	// A failure that also fails a request is logged with that request.
	failsRequest := f.proposal != nil && (call.Operation == delivery.Update || !f.hasCurrentLeg())
	if first && !failsRequest && !s.workers.Stopping() {
		why := fmt.Sprintf("target %s: %v", name, err)
		s.log.Warn("will try again", "peer", f.Owner, "tmgi", f.TMGI, "flow", f.Flow, "why", why)
	}
}

// scheduleLegReopen leaves a leg that its network has ended alone for reopenDelay.
func (f *flow) scheduleLegReopen(leg model.Leg) {
	paused := f.attemptFor(leg)
	paused.failures = 0
	paused.err = errEndedByNetwork
	paused.retryAt = time.Now().Add(reopenDelay)
	paused.operation = delivery.NoOperation
	paused.generation = leg.Generation
	f.setAttempt(leg.Target, paused)
}

// legAttempt is the state of the calls for one leg.
type legAttempt struct {
	attempt
	// began is when the call that is under way began, and failedCallBegan when the one did that gave err.
	began, failedCallBegan time.Time
	// operation and generation are those of the last call.
	operation  delivery.Operation
	generation uint64
	// changedDuringCall means that the driver has reported a change since the last call began.
	changedDuringCall bool
}

// awaitAnswer repeats a pending call when its driver reports a change. That is no failure, so the pause
// does not grow.
func (a *legAttempt) awaitAnswer(pending error) {
	a.err = pending
	a.retryAt = time.Now().Add(pendingCheckInterval)
	if a.changedDuringCall {
		a.skipPause()
	}
}

// noteChange ends the pause of a call that has failed or is pending.
func (a *legAttempt) noteChange() {
	a.changedDuringCall = true
	if a.failures > 0 || a.awaitsAnswer() {
		a.skipPause()
	}
}

// awaitsAnswer reports whether the last call has left a request that the network has yet to answer.
func (a *legAttempt) awaitsAnswer() bool { return errors.Is(a.err, target.ErrPending) }

// failed reports whether the last call has ended in a failure.
func (a *legAttempt) failed() bool { return a.err != nil && !a.awaitsAnswer() }

// waitsToReopen reports whether the pause that scheduleLegReopen has set is still running.
func (a *legAttempt) waitsToReopen() bool {
	return errors.Is(a.err, errEndedByNetwork) && time.Now().Before(a.retryAt)
}

// attemptFor returns the attempt at a leg's present generation. A failure at an older generation says
// nothing about the present one, so it causes no pause.
func (f *flow) attemptFor(leg model.Leg) legAttempt {
	last := f.attempts[leg.Target]
	switch {
	case last == nil:
		return legAttempt{}
	case last.generation != leg.Generation:
		return legAttempt{attempt: attempt{busy: last.busy}, began: last.began}
	}
	return *last
}

func (f *flow) setAttempt(target string, a legAttempt) {
	if f.attempts == nil {
		f.attempts = map[string]*legAttempt{}
	}
	f.attempts[target] = &a
}

// resetBackoffs forgets the failures of all legs, so that they are tried again at once.
func (f *flow) resetBackoffs() {
	for _, a := range f.attempts {
		a.attempt = attempt{busy: a.busy}
	}
}

// isCalling reports whether a call to a target is under way for any flow of the TMGI.
func (e *entry) isCalling(target string) bool {
	return slices.ContainsFunc(e.flows, func(f *flow) bool {
		a := f.attempts[target]
		return a != nil && a.busy
	})
}
