package bearer

import (
	"context"
	"errors"
	"net/netip"
	"slices"
	"time"

	"github.com/msf-gateway/msf/internal/processing"
	"github.com/msf-gateway/msf/msfc/internal/delivery"
	"github.com/msf-gateway/msf/msfc/internal/model"
)

// This file keeps each bearer's user plane in step with the bearer.

// forwarding is the observed state of a bearer in its user plane.
type forwarding struct {
	attempt
	// sent is what the user plane was last sent, or nil if it has nothing. If that failed, err is set.
	sent *forwardingRules
	// resend means that the user plane must be sent the bearer again, even if nothing has changed.
	// The result of a call that is already under way does not clear it.
	resend bool
}

// absent reports whether the user plane neither has the bearer nor is being sent it.
func (fw *forwarding) absent() bool { return fw.sent == nil && !fw.busy }

// expectRestore is for a bearer that is loaded from the store. Its user plane is sent it by
// [Service.Restore], once that is associated.
func (fw *forwarding) expectRestore(b model.Bearer) {
	fw.sent = forwardingRulesOf(b)
	fw.err = model.ErrUnavailable
}

// forwardingRules is the part of a bearer that a user plane acts on, and that can change.
type forwardingRules struct {
	copies     []model.Copy
	processing processing.Plan
	senders    []netip.Prefix
}

func forwardingRulesOf(b model.Bearer) *forwardingRules {
	return &forwardingRules{copies: b.Copies(), processing: b.Processing, senders: b.Senders}
}

// match reports whether the rules are those of b. It allocates nothing, since it runs at every reconciliation.
func (r *forwardingRules) match(b model.Bearer) bool {
	var buffer [4]model.Copy
	copies := b.AppendCopies(buffer[:0])
	return slices.Equal(r.copies, copies) && r.processing.Equal(b.Processing) && slices.Equal(r.senders, b.Senders)
}

// bearerToForward returns the bearer that the user plane should have. It is ending if the user plane
// should have none. A proposal reaches the user plane only when the networks have agreed.
func (s *Service) bearerToForward(f *flow) model.Bearer {
	b := f.Bearer
	if f.proposal != nil && f.proposal.stage != atUserPlane {
		b = s.acknowledged(f)
	}
	if b.State == model.Scheduled && f.starting() {
		b.State = model.Active
	}
	return b
}

// unsentAction returns the change that the user plane has not been sent yet.
func (s *Service) unsentAction(f *flow) delivery.ForwardingAction {
	b := s.bearerToForward(f)
	sent := f.forwarding.sent
	switch {
	case b.Direct():
		return delivery.NoAction
	case b.State == model.Ending && sent == nil:
		return delivery.NoAction
	case b.State == model.Ending:
		return delivery.Remove
	case sent == nil || f.forwarding.resend || !sent.match(b):
		return delivery.Apply
	}
	return delivery.NoAction
}

// forwardingPending reports whether a change has yet to be sent to the user plane, or to be answered by it.
// A change that has failed is not pending.
func (s *Service) forwardingPending(f *flow) bool {
	return f.forwarding.busy || s.unsentAction(f) != delivery.NoAction
}

// forwardingInSync reports whether the user plane has what is desired.
func (s *Service) forwardingInSync(f *flow) bool {
	return !s.forwardingPending(f) && f.forwarding.err == nil
}

// forwardingError returns why the user plane has not taken what is desired, once that is known.
func (s *Service) forwardingError(f *flow) error {
	if f.forwarding.err == nil || s.forwardingPending(f) {
		return nil
	}
	return f.forwarding.err
}

// dueAction returns what the user plane is to be asked now: a change, a retry, or a check of its legs' health.
func (s *Service) dueAction(e *entry, f *flow) delivery.ForwardingAction {
	fw := &f.forwarding
	if fw.busy {
		return delivery.NoAction
	}
	action := s.unsentAction(f)
	if action != delivery.NoAction {
		return action
	}
	if !f.live() {
		return delivery.NoAction
	}

	// A node that is unavailable needs no retry: it is sent the bearer when it is restored.
	needsRetry := fw.err != nil && !errors.Is(fw.err, model.ErrUnavailable)
	if needsRetry && e.dueOrSchedule(fw.retryAt) {
		return delivery.Apply
	}
	needsHealthCheck := f.move != nil && f.move.healthCheckDue
	if needsHealthCheck && f.proposal == nil {
		return delivery.CheckHealth
	}
	return delivery.NoAction
}

// queueDueForwarding gives each bearer for which an action is due to the queue of its user plane.
func (s *Service) queueDueForwarding(e *entry) {
	for _, f := range e.flows {
		if s.dueAction(e, f) == delivery.NoAction {
			continue
		}
		priority := delivery.Background
		if f.proposal != nil || f.starting() || f.State == model.Ending {
			priority = delivery.Urgent
		}
		s.delivery.Forward(delivery.TenantOf(&f.Bearer), f.Node, f.ID, priority)
	}
}

// BeginForwarding implements [delivery.Rules].
func (s deliveryRules) BeginForwarding(id model.ID) (delivery.Forwarding, bool) {
	e, err := s.lockTMGI(context.Background(), id.TMGI)
	if err != nil {
		return delivery.Forwarding{}, false
	}
	defer e.unlock()
	e.now = time.Now()

	f := e.flow(id.Flow)
	if f == nil {
		return delivery.Forwarding{}, false
	}
	job := delivery.Forwarding{Action: s.dueAction(e, f), Bearer: s.bearerToForward(f)}
	if job.Action == delivery.NoAction {
		return job, false
	}

	f.forwarding.busy = true
	f.forwarding.resend = false
	if job.Action == delivery.CheckHealth {
		f.move.healthCheckBegan = e.now
	}
	return job, true
}

// EndForwarding implements [delivery.Rules]. The entry and the flow still exist, since neither is
// removed while a call for it is under way.
func (s deliveryRules) EndForwarding(job delivery.Forwarding, result delivery.ForwardingResult) {
	e := s.entry(job.Bearer.TMGI)
	e.lock()
	defer s.reconcileAndUnlock(e)
	e.wakeWaiters()

	f := e.flow(job.Bearer.Flow)
	f.forwarding.busy = false
	switch job.Action {
	case delivery.CheckHealth:
		s.finishHealthCheck(f, result)
	case delivery.Remove:
		f.forwarding = forwarding{}
	case delivery.Apply:
		s.finishApply(e, f, job.Bearer, result)
	}
}

func (s *Service) finishApply(e *entry, f *flow, sent model.Bearer, result delivery.ForwardingResult) {
	fw := &f.forwarding
	fw.sent = forwardingRulesOf(sent)
	switch {
	case result.Err == nil:
		fw.attempt = attempt{}
		f.takeIngress(result.Ingress)
	case f.proposal != nil || errors.Is(result.Err, model.ErrUnavailable):
		// The failure is logged with its request, or by the pool of user planes.
		fw.backOff(result.Err)
	default:
		s.scheduleRetry(e, &fw.attempt, result.Err)
	}
}

// Restore sends a user plane all the bearers that it should have. It fails if the
// node becomes unavailable again.
func (s *Service) Restore(ctx context.Context, node string) error {
	var affected []*entry
	for _, e := range s.allEntries() {
		if e.markForResend(node) {
			affected = append(affected, e)
			s.reconcileQueue.Add(e.tmgi, delivery.Background)
		}
	}
	for _, e := range affected {
		if err := s.awaitRestored(ctx, e, node); err != nil {
			return err
		}
	}
	return nil
}

func (f *flow) isForwardedBy(node string) bool {
	return f.Node == node && f.State != model.Ending && !f.forwarding.absent()
}

// markForResend marks the flows on a node, and reports whether there are any. It takes the entry's lock.
func (e *entry) markForResend(node string) bool {
	e.lock()
	defer e.unlock()

	var marked bool
	for _, f := range e.flows {
		if f.isForwardedBy(node) {
			f.forwarding.resend = true
			marked = true
		}
	}
	return marked
}

func (s *Service) awaitRestored(ctx context.Context, e *entry, node string) error {
	e.lock()
	defer e.unlock()

	isPending := func(f *flow) bool { return f.isForwardedBy(node) && s.forwardingPending(f) }
	anyPending := func() bool { return slices.ContainsFunc(e.flows, isPending) }
	if err := s.waitWhile(ctx, e, noDeadline, anyPending); err != nil {
		return err
	}

	for _, f := range e.flows {
		// A node that is being restored refuses a new bearer, which has no ingress yet. That is no
		// failure of the restore: the activation picks a node again.
		isEstablished := f.isForwardedBy(node) && f.Ingress.IsValid()
		if isEstablished && errors.Is(f.forwarding.err, model.ErrUnavailable) {
			return f.forwarding.err
		}
	}
	return nil
}
