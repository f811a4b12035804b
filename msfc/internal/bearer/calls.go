package bearer

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/msf-gateway/msf/msfc/internal/delivery"
	"github.com/msf-gateway/msf/msfc/internal/model"
	"github.com/msf-gateway/msf/msfc/internal/target"
	"github.com/msf-gateway/msf/tmgimap"
)

// This file decides which call to a network is due for each leg, and takes the results.

// queueDueCalls gives the TMGI to the queue of each target for which a call is due.
func (s *Service) queueDueCalls(e *entry) {
	targets := s.settings.Load().Targets
	for i := range targets {
		t := &targets[i]
		if t.Network == nil {
			continue
		}
		call, due := s.nextCall(e, t)
		if !due {
			continue
		}
		if call.operation == delivery.Close || call.operation == delivery.Release {
			s.recordCapacityRelease()
		}
		s.delivery.Target(t.Name).Add(call.tenant(e), e.tmgi, call.priority)
	}
}

// dueOperation returns what a leg's network is to be asked now. For a leg whose last call has failed,
// that is nothing until its pause is over, and then the retry.
func (s *Service) dueOperation(e *entry, f *flow, leg model.Leg) delivery.Operation {
	last := f.attemptFor(leg)
	if leg.State() == model.Up || last.busy {
		return delivery.NoOperation
	}
	// No network is called for a proposal until the store says how to undo it after a crash.
	undoIsNotStored := f.proposal != nil && f.proposal.stage == admitted
	if undoIsNotStored {
		return delivery.NoOperation
	}
	if last.retryAt.After(e.now) {
		e.scheduleReconcile(last.retryAt)
		return delivery.NoOperation
	}

	switch {
	case f.mustClose(leg) && !s.forwardingPending(f): // The media stops before the session is closed.
		return delivery.Close
	case leg.CarriesMedia():
		return delivery.Update
	case leg.Wanted && e.mayOpen(f, leg):
		return delivery.Open
	}
	return delivery.NoOperation
}

// mayOpen reports whether a leg's session may be opened now. The store must name the session first, so
// that msfc can still close it after a crash. While the store is failing, an older session of the leg
// will do, since getting a group back on the air matters more than an exact record.
func (e *entry) mayOpen(f *flow, leg model.Leg) bool {
	storeIsFailing := e.saving.failures > 0
	return slices.ContainsFunc(f.storedLegs, func(stored model.Leg) bool {
		if stored.Target != leg.Target {
			return false
		}
		return stored.Session == leg.Session || stored.Wanted && storeIsFailing
	})
}

// dueCall is the next call to a target for one TMGI. It has no flow if it releases the TMGI.
type dueCall struct {
	operation delivery.Operation
	priority  delivery.Priority
	flow      *flow
	leg       model.Leg
}

func (c dueCall) tenant(e *entry) delivery.Tenant {
	if c.flow == nil {
		return delivery.Tenant{Owner: e.lease.Owner}
	}
	return delivery.TenantOf(&c.flow.Bearer)
}

// nextCall chooses among a TMGI's legs toward one target. A Close comes first, since the network may
// refuse a new session beside the old one. Next comes a call that a request waits for.
func (s *Service) nextCall(e *entry, t *target.Target) (call dueCall, due bool) {
	if len(e.flows) == 0 {
		return dueCall{operation: delivery.Release, priority: delivery.Background}, s.releaseIsDue(e, t)
	}

	var closeCall, otherCall dueCall
	var closeIsImminent bool
	for _, f := range e.flows {
		leg, found := f.Leg(t.Name)
		if !found {
			continue
		}
		call := s.dueCallFor(e, f, leg)
		switch {
		case call.operation == delivery.NoOperation:
			closeIsImminent = closeIsImminent || f.isAboutToClose(leg)
		case call.operation == delivery.Close:
			closeCall = call
		case call.priority > otherCall.priority:
			otherCall = call
		}
	}

	if closeCall.flow != nil {
		// The Close is as urgent as the call that waits behind it.
		closeCall.priority = max(closeCall.priority, otherCall.priority)
		return closeCall, true
	}
	waitsForClose := closeIsImminent && otherCall.operation == delivery.Open
	return otherCall, otherCall.flow != nil && !waitsForClose
}

func (s *Service) dueCallFor(e *entry, f *flow, leg model.Leg) dueCall {
	call := dueCall{operation: s.dueOperation(e, f, leg), priority: delivery.Background, flow: f, leg: leg}
	opensOrUpdates := call.operation == delivery.Open || call.operation == delivery.Update
	if opensOrUpdates && s.requestWaitsFor(e, f, leg) {
		call.priority = delivery.Urgent
	}
	return call
}

// isAboutToClose reports whether a leg must be closed, and no Close for it has failed so far.
func (f *flow) isAboutToClose(leg model.Leg) bool {
	return f.mustClose(leg) && f.attemptFor(leg).failures == 0
}

// releaseIsDue reports whether a TMGI without flows is to be given back to a target now.
func (s *Service) releaseIsDue(e *entry, t *target.Target) bool {
	hasEnded := !e.isAllocated() && e.stored
	belongsToTarget := e.lease.Source == t.Name && s.mustReleaseAtIssuer(e)
	if !hasEnded || !belongsToTarget || e.releasing.busy {
		return false
	}
	return e.dueOrSchedule(e.releasing.retryAt)
}

// deliveryRules is the [delivery.Rules] of a service.
type deliveryRules struct{ *Service }

// BeginCall implements [delivery.Rules].
func (s deliveryRules) BeginCall(name string, tmgi tmgimap.TMGI, minPriority delivery.Priority) (delivery.Call, bool) {
	t := s.target(name)
	e, err := s.lockTMGI(context.Background(), tmgi)
	if err != nil {
		return delivery.Call{}, false
	}
	e.now = time.Now()

	var next dueCall
	var due bool
	if t != nil {
		next, due = s.nextCall(e, t)
	}
	if !due || next.priority < minPriority {
		s.reconcileAndUnlock(e)
		return delivery.Call{}, false
	}
	defer e.unlock()
	return e.startCall(t, next), true
}

// startCall records that a call is under way, and returns what its driver needs.
func (e *entry) startCall(t *target.Target, due dueCall) delivery.Call {
	call := delivery.Call{Operation: due.operation, Target: t}
	f := due.flow
	if f == nil {
		e.releasing.busy = true
		call.Bearer.TMGI = e.tmgi
		return call
	}

	started := f.attemptFor(due.leg)
	started.busy = true
	started.began = e.now
	started.changedDuringCall = false
	started.operation = due.operation
	started.generation = due.leg.Generation
	f.setAttempt(t.Name, started)
	if due.operation == delivery.Close {
		// Should the leg be wanted again meanwhile, it must not be given media.
		f.editLeg(t.Name, func(leg *model.Leg) { leg.Open = false })
	}

	call.Bearer = e.withExpiry(f.Bearer)
	call.Leg = due.leg
	return call
}

// EndCall implements [delivery.Rules]. The entry and the flow still exist, since neither is removed
// while a call for it is under way.
func (s deliveryRules) EndCall(call delivery.Call, err error) {
	s.logCall(call, err)
	e := s.entry(call.Bearer.TMGI)
	e.lock()
	defer s.reconcileAndUnlock(e)
	e.wakeWaiters()

	if call.Operation == delivery.Release {
		s.finishRelease(e, call, err)
		return
	}
	s.finishLegCall(e, e.flow(call.Bearer.Flow), call, err)
}

func (s *Service) finishRelease(e *entry, call delivery.Call, err error) {
	e.releasing.busy = false
	e.releasedAtIssuer = err == nil
	if err != nil {
		s.scheduleRetry(e, &e.releasing, fmt.Errorf("target %s: %w", call.Target.Name, err))
	}
}

// finishLegCall takes the result of an Open, an Update or a Close, and has the leg retried if that failed.
func (s *Service) finishLegCall(e *entry, f *flow, call delivery.Call, callErr error) {
	name := call.Target.Name
	f.attempts[name].busy = false
	if callErr == nil {
		f.editLeg(name, func(leg *model.Leg) { leg.Applied = call.Leg.Generation })
	}
	s.observeLeg(e, f, name)
	if f.attempts[name].waitsToReopen() {
		return
	}
	if callErr != nil {
		s.scheduleLegRetry(f, call, callErr)
		return
	}

	leg, _ := f.Leg(name)
	if call.Operation == delivery.Close && leg.Generation == call.Leg.Generation {
		s.removeClosedLegs(e, f)
		leg, _ = f.Leg(name)
	}
	// The bearer may have changed while its start was pending. That takes an Update, and is no failure.
	endsPendingStart := call.Operation == delivery.Open && leg.Open && f.attempts[name].awaitsAnswer()
	err := checkCallTookEffect(call, leg)
	if err != nil && !endsPendingStart {
		s.scheduleLegRetry(f, call, err)
		return
	}
	delete(f.attempts, name)
}

// checkCallTookEffect fails a call that returned no error but would be due again at once, so that it
// is repeated with a pause.
func checkCallTookEffect(call delivery.Call, leg model.Leg) error {
	changedMeanwhile := leg.Generation != call.Leg.Generation
	lostByNetwork := call.Operation == delivery.Update && !leg.Open
	if changedMeanwhile || leg.State() == model.Up || lostByNetwork {
		return nil
	}
	// This is no refusal, and so must not undo a modification.
	return target.Unreachable(errors.New("the network's answer has left the state of the session unknown"))
}

// removeClosedLegs removes the unwanted legs for which a network has no session. So a target that is down
// gathers no work for the bearers that come and go meanwhile.
func (s *Service) removeClosedLegs(e *entry, f *flow) {
	for _, leg := range f.Legs {
		if !f.mustClose(leg) || f.attemptFor(leg).busy {
			continue
		}
		network := s.network(leg.Target)
		needsClose := network != nil && !network.Forget(e.withExpiry(f.Bearer), leg)
		if needsClose {
			e.scheduleReconcile(e.lease.Expires) // The driver may give the session up when the TMGI expires.
			continue
		}

		i := f.LegIndex(leg.Target)
		f.Legs = slices.Concat(f.Legs[:i], f.Legs[i+1:])
		delete(f.attempts, leg.Target)
		e.wakeWaiters()
	}
}
