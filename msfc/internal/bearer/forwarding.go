package bearer

import (
	"cmp"
	"context"
	"errors"
	"net/netip"
	"slices"
	"time"

	"github.com/msf-gateway/msf/internal/processing"
	"github.com/msf-gateway/msf/msfc/internal/delivery"
	"github.com/msf-gateway/msf/msfc/internal/model"
)

// forwarding is the observed state of a bearer in its user plane.
type forwarding struct {
	attempt
	// given is what the user plane was last given, or nil if it has nothing. If that failed, err is set.
	given *forwardingRules
	// outdated means that the user plane must be given the bearer again, even if nothing has changed.
	// The result of a call that is under way does not clear it.
	outdated bool
}

// forwardingRules is the part of a bearer that a user plane acts on, and that can change.
type forwardingRules struct {
	copies     []processing.Leg
	processing processing.Plan
	senders    []netip.Prefix
}

func rulesOf(b model.Bearer) *forwardingRules {
	return &forwardingRules{copies: b.Copies(), processing: b.Processing, senders: b.Senders}
}

// describe reports whether they are those of b. It allocates nothing, since it runs at every reconciliation.
func (r *forwardingRules) describe(b model.Bearer) bool {
	var buffer [4]processing.Leg
	return slices.Equal(r.copies, b.AppendCopies(buffer[:0])) && r.processing.Equal(b.Processing) && slices.Equal(r.senders, b.Senders)
}

// awaitRestore is for a stored bearer, which its user plane asks for when it is associated.
func (w *forwarding) awaitRestore(b model.Bearer) {
	w.given = rulesOf(b)
	w.err = model.ErrUnavailable
}

func (w *forwarding) idle() bool { return w.given == nil && !w.busy }

// toForward returns the bearer that the user plane is to have, which is ending if it is to have none.
// A proposal reaches it only when the networks have agreed.
func (s *Service) toForward(f *flow) model.Bearer {
	b := f.Bearer
	if f.proposal != nil && f.proposal.stage != atUserPlane {
		b = s.acknowledged(f)
	}
	if b.State == model.Scheduled && !f.startingSince.IsZero() {
		b.State = model.Active
	}
	return b
}

// pendingAction returns what the user plane has yet to be given, or 0.
func (s *Service) pendingAction(f *flow) delivery.ForwardingAction {
	b := s.toForward(f)
	w := &f.forwarding
	switch {
	case b.Direct():
		return 0
	case b.State == model.Ending && w.given == nil:
		return 0
	case b.State == model.Ending:
		return delivery.Remove
	case w.given == nil || w.outdated || !w.given.describe(b):
		return delivery.Apply
	}
	return 0
}

// forwardingSettled reports whether the user plane has been asked for what is desired, with whatever result.
func (s *Service) forwardingSettled(f *flow) bool {
	return !f.forwarding.busy && s.pendingAction(f) == 0
}

// forwarded reports whether the user plane has what is desired.
func (s *Service) forwarded(f *flow) bool { return s.forwardingSettled(f) && f.forwarding.err == nil }

// forwardingError returns why the user plane has not taken what is desired, once that is known.
func (s *Service) forwardingError(f *flow) error {
	if f.forwarding.err == nil || !s.forwardingSettled(f) {
		return nil
	}
	return f.forwarding.err
}

// dueAction returns what the user plane is to be asked now, or 0.
func (s *Service) dueAction(e *entry, f *flow) delivery.ForwardingAction {
	w := &f.forwarding
	if w.busy {
		return 0
	}
	action := s.pendingAction(f)
	if action != 0 {
		return action
	}
	// A node that is away is given the bearer when it is restored.
	worthRetrying := w.err != nil && !errors.Is(w.err, model.ErrUnavailable) && f.live()
	switch {
	case worthRetrying && e.reached(w.retryAt):
		return delivery.Apply
	case f.move != nil && f.move.checkDue && f.live() && f.proposal == nil:
		return delivery.CheckRoutes
	}
	return 0
}

func (s *Service) dispatchForwarding(e *entry) {
	for _, f := range e.flows {
		if s.dueAction(e, f) == 0 {
			continue
		}
		priority := delivery.Background
		if f.proposal != nil || !f.startingSince.IsZero() || f.State == model.Ending {
			priority = delivery.Urgent
		}
		s.delivery.Forward(delivery.TenantOf(&f.Bearer), f.Node, f.ID, priority)
	}
}

func (s deliveryRules) BeginForwarding(id model.ID) (delivery.Forwarding, bool) {
	e, err := s.lock(context.Background(), id.TMGI)
	if err != nil {
		return delivery.Forwarding{}, false
	}
	defer e.release()
	e.now = time.Now()
	f := e.flow(id.Flow)
	if f == nil {
		return delivery.Forwarding{}, false
	}
	job := delivery.Forwarding{Action: s.dueAction(e, f), Bearer: s.toForward(f)}
	if job.Action == 0 {
		return job, false
	}
	f.forwarding.busy = true
	f.forwarding.outdated = false
	if job.Action == delivery.CheckRoutes {
		f.move.checkBegan = e.now
	}
	return job, true
}

// EndForwarding finds the entry and the flow, since neither goes while a call for it is under way.
func (s deliveryRules) EndForwarding(job delivery.Forwarding, result delivery.ForwardingResult) {
	e := s.entry(job.Bearer.TMGI)
	e.acquire()
	defer s.unlock(e)
	e.wakeWaiters()
	f := e.flow(job.Bearer.Flow)
	w := &f.forwarding
	w.busy = false
	switch job.Action {
	case delivery.CheckRoutes:
		s.takeRouteCheck(f, job.Bearer, result)
	case delivery.Remove:
		*w = forwarding{}
	case delivery.Apply:
		s.takeApplied(e, f, job.Bearer, result)
	}
}

func (s *Service) takeApplied(e *entry, f *flow, given model.Bearer, result delivery.ForwardingResult) {
	w := &f.forwarding
	w.given = rulesOf(given)
	switch {
	case result.Err == nil:
		w.attempt = attempt{}
		f.Ingress = cmp.Or(f.Ingress, result.Ingress)
	case f.proposal != nil || errors.Is(result.Err, model.ErrUnavailable): // The request or the pool reports it.
		w.failed(result.Err)
	default:
		s.noteFailure(e, &w.attempt, result.Err)
	}
}

// Restore gives a user plane all the bearers that it should have. It fails if the
// node goes away again.
func (s *Service) Restore(ctx context.Context, node string) error {
	var entries []*entry
	onNode := func(f *flow) bool { return f.Node == node && f.State != model.Ending && !f.forwarding.idle() }
	for _, e := range s.allEntries() {
		e.acquire()
		affected := false
		for _, f := range e.flows {
			if onNode(f) {
				f.forwarding.outdated = true
				affected = true
			}
		}
		e.release()
		if affected {
			entries = append(entries, e)
			s.due.Add(e.tmgi, delivery.Background)
		}
	}
	for _, e := range entries {
		if err := s.awaitRestored(ctx, e, onNode); err != nil {
			return err
		}
	}
	return nil
}

func (s *Service) awaitRestored(ctx context.Context, e *entry, onNode func(*flow) bool) error {
	e.acquire()
	defer e.release()
	err := s.waitWhile(ctx, e, time.Time{}, func() bool {
		return slices.ContainsFunc(e.flows, func(f *flow) bool { return onNode(f) && !s.forwardingSettled(f) })
	})
	if err != nil {
		return err
	}
	for _, f := range e.flows {
		// A new bearer is refused by a node that is being restored, and then looks for one again.
		if onNode(f) && f.Ingress.IsValid() && errors.Is(f.forwarding.err, model.ErrUnavailable) {
			return f.forwarding.err
		}
	}
	return nil
}
