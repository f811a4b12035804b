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

// closing reports whether a leg's session is to go. One that a proposal drops stays until that is accepted.
func (f *flow) closing(leg model.Leg) bool {
	if leg.Wanted || f.proposal == nil {
		return !leg.Wanted
	}
	old, _ := f.proposal.before.Leg(leg.Target)
	return !old.Wanted
}

// discardClosedLegs forgets the legs of which a network has nothing. So a target that is down
// gathers no work for the bearers that come and go meanwhile.
func (s *Service) discardClosedLegs(e *entry, f *flow) {
	for _, leg := range f.Legs {
		if !f.closing(leg) || f.progress(leg).busy {
			continue
		}
		network := s.network(leg.Target)
		if network != nil && !network.Forget(e.withExpiry(f.Bearer), leg) {
			e.reached(e.lease.Expires) // The driver may give up then.
			continue
		}
		i := f.LegIndex(leg.Target)
		f.Legs = slices.Concat(f.Legs[:i], f.Legs[i+1:])
		delete(f.calls, leg.Target)
		e.wakeWaiters()
	}
}

// dueOperation returns what a leg's network is to be asked now, or 0.
func (s *Service) dueOperation(e *entry, f *flow, leg model.Leg) delivery.Operation {
	a := f.progress(leg)
	intentUnsaved := f.proposal != nil && f.proposal.stage == admitted
	switch {
	case leg.State() == model.Up || a.busy || intentUnsaved || !e.reached(a.retryAt):
		return 0
	case f.closing(leg) && s.forwardingSettled(f): // Its media stops first.
		return delivery.Close
	case leg.Carries():
		return delivery.Update
	case leg.Wanted && e.mayOpen(f, leg):
		return delivery.Open
	}
	return 0
}

// mayOpen reports whether a restart would find a leg's session, were that opened now. While the store
// fails, a call that is off the air matters more than the exact record.
func (e *entry) mayOpen(f *flow, leg model.Leg) bool {
	return slices.ContainsFunc(f.storedLegs, func(stored model.Leg) bool {
		return stored.Target == leg.Target && (stored.Session == leg.Session || stored.Wanted && e.saving.failures > 0)
	})
}

// dueCall is the next call to a target for one TMGI. Without a flow it is the TMGI's release.
type dueCall struct {
	operation delivery.Operation
	priority  delivery.Priority
	flow      *flow
	leg       model.Leg
}

// nextCall chooses among a TMGI's legs toward one target. A session that is to go comes first, since
// the network may refuse a new one beside it. Next is one that a request waits for.
func (s *Service) nextCall(e *entry, t *target.Target) (next dueCall, found bool) {
	if len(e.flows) == 0 {
		mustReturn := !e.held() && e.stored && e.lease.Source == t.Name && s.owesIssuer(e)
		due := mustReturn && !e.returning.busy && e.reached(e.returning.retryAt)
		return dueCall{operation: delivery.Release, priority: delivery.Background}, due
	}
	var closing dueCall
	aboutToClose := false
	for _, f := range e.flows {
		leg, has := f.Leg(t.Name)
		if !has {
			continue
		}
		call := dueCall{operation: s.dueOperation(e, f, leg), priority: delivery.Background, flow: f, leg: leg}
		switch call.operation {
		case 0:
			aboutToClose = aboutToClose || f.closing(leg) && f.progress(leg).failures == 0
		case delivery.Close:
			closing = call
		default:
			if s.awaited(e, f, leg) {
				call.priority = delivery.Urgent
			}
			if call.priority > next.priority {
				next = call
			}
		}
	}
	if closing.flow != nil {
		closing.priority = max(closing.priority, next.priority)
		return closing, true
	}
	blocked := aboutToClose && next.operation == delivery.Open
	return next, next.flow != nil && !blocked
}

func (c dueCall) tenant(e *entry) delivery.Tenant {
	if c.flow == nil {
		return delivery.Tenant{Owner: e.lease.Owner}
	}
	return delivery.TenantOf(&c.flow.Bearer)
}

func (s *Service) dispatchCalls(e *entry) {
	targets := s.settings.Load().Targets
	for i := range targets {
		if targets[i].Network == nil {
			continue
		}
		call, due := s.nextCall(e, &targets[i])
		if !due {
			continue
		}
		if call.operation == delivery.Close || call.operation == delivery.Release {
			s.noteClosing()
		}
		s.delivery.Target(targets[i].Name).Add(call.tenant(e), e.tmgi, call.priority)
	}
}

// deliveryRules is the [delivery.Rules] of a service.
type deliveryRules struct{ *Service }

func (s deliveryRules) BeginCall(name string, tmgi tmgimap.TMGI, least delivery.Priority) (delivery.Call, bool) {
	t := s.target(name)
	e, err := s.lock(context.Background(), tmgi)
	if err != nil {
		return delivery.Call{}, false
	}
	e.now = time.Now()
	var next dueCall
	due := t != nil
	if due {
		next, due = s.nextCall(e, t)
	}
	if !due || next.priority < least {
		s.unlock(e)
		return delivery.Call{}, false
	}
	defer e.release()
	if next.flow == nil {
		e.returning.busy = true
		return delivery.Call{Operation: next.operation, Target: t, Bearer: model.Bearer{ID: model.ID{TMGI: tmgi}}}, true
	}
	a := next.flow.progress(next.leg)
	a.busy = true
	a.began = e.now
	a.operation = next.operation
	a.generation = next.leg.Generation
	next.flow.setProgress(name, a)
	if next.operation == delivery.Close {
		// Should the leg be wanted again meanwhile, it must not be given media.
		next.flow.editLeg(name, func(leg *model.Leg) { leg.Open = false })
	}
	return delivery.Call{Operation: next.operation, Target: t, Bearer: e.withExpiry(next.flow.Bearer), Leg: next.leg}, true
}

// EndCall finds the entry and the flow, since neither goes while a call for it is under way.
func (s deliveryRules) EndCall(call delivery.Call, err error) {
	e := s.entry(call.Bearer.TMGI)
	e.acquire()
	defer s.unlock(e)
	e.wakeWaiters()
	name := call.Target.Name
	if call.Operation == delivery.Release {
		e.returning.busy = false
		e.returned = err == nil
		if err != nil {
			s.noteFailure(e, &e.returning, fmt.Errorf("target %s: %w", name, err))
		}
		return
	}
	f := e.flow(call.Bearer.Flow)
	f.calls[name].busy = false
	if err == nil {
		f.editLeg(name, func(leg *model.Leg) { leg.Applied = call.Leg.Generation })
	}
	s.observe(e, f, name)
	if errors.Is(f.calls[name].err, errEndedByNetwork) && time.Now().Before(f.calls[name].retryAt) {
		return // The pause after that stays.
	}
	leg, _ := f.Leg(name)
	if err == nil && call.Operation == delivery.Close && leg.Generation == call.Leg.Generation {
		s.discardClosedLegs(e, f)
		leg, _ = f.Leg(name)
	}
	if err == nil {
		err = checkOutcome(call, leg)
	}
	if err == nil {
		delete(f.calls, name)
		return
	}
	// A failure that fails its request is logged with that.
	failsRequest := f.proposal != nil && (call.Operation == delivery.Update || !f.hasCurrentLeg())
	if f.calls[name].failed(err) && !failsRequest && !s.workers.Stopping() {
		s.log.Warn("will try again", "peer", f.Owner, "tmgi", f.TMGI, "flow", f.Flow, "why", fmt.Sprintf("target %s: %v", name, err))
	}
}

// checkOutcome fails a call that has succeeded, if it would only be made again at once.
func checkOutcome(call delivery.Call, leg model.Leg) error {
	lostByNetwork := call.Operation == delivery.Update && !leg.Open
	if leg.Generation != call.Leg.Generation || leg.State() == model.Up || lostByNetwork {
		return nil
	}
	// It is no refusal, and so must not undo a modification.
	return target.Unreachable(errors.New("the network's answer has left the session in doubt"))
}
