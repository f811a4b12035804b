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
)

// timeoutMargin lets a call that runs into its target's timeout give its own reason.
const timeoutMargin = 250 * time.Millisecond

// stage is how far a proposal has come.
type stage uint8

const (
	// admitted means that it has its quota and its area, and that nothing is stored or sent yet.
	admitted stage = iota
	atNetworks
	atUserPlane
)

// proposal is an activation or a modification that has not been answered. The flow has its values
// already, and goes back to before unless the networks, the user plane and the store all take them.
type proposal struct {
	// before is ending, and has no legs, for an activation.
	before model.Bearer
	stage  stage
	began  time.Time
	// protocols are the requests for FEC and ROHC that the answer has results for.
	protocols []model.Protocol
	// saveAt is when what has been observed meanwhile is stored at the latest.
	saveAt time.Time
	// over is set when the bearer has ended under it. The request then returns err.
	over bool
	err  error
}

// abort ends a flow's proposal, if it has one, because the bearer has ended.
func (e *entry) abort(f *flow, err error) {
	p := f.proposal
	if p != nil {
		p.over = true
		p.err = err
		f.proposal = nil
		e.wakeWaiters()
	}
}

// carryOut takes a proposal to its end. The lock is given up whenever it waits.
func (s *Service) carryOut(ctx context.Context, e *entry, f *flow, steps ...func(context.Context, *entry, *flow) error) error {
	p := f.proposal
	for _, step := range steps {
		err := step(ctx, e, f)
		if p.over {
			return p.err
		}
		if err != nil {
			s.reject(e, f, err)
			return err
		}
	}
	return nil
}

// storeIntent stores how to undo a proposal, before any network hears of it. The user plane needs
// no intent: it drops what is not restored after a crash.
func (s *Service) storeIntent(_ context.Context, e *entry, f *flow) error {
	b := s.acknowledged(f)
	if f.unsaved(b) {
		if err := s.commit(e, e.leaseWithLastFlow(), []model.Bearer{b}, nil); err != nil {
			return err
		}
	}
	f.proposal.stage = atNetworks
	f.proposal.began = time.Now()
	return nil
}

func (e *entry) leaseWithLastFlow() model.Lease {
	lease := e.lease
	lease.LastFlow = e.lastFlow
	return lease
}

// awaitNetworks is awaitLegs, with further tries for a proposal that has found no room.
func (s *Service) awaitNetworks(ctx context.Context, e *entry, f *flow) error {
	p := f.proposal
	for {
		err := s.awaitLegs(ctx, e, f)
		pause := s.pauseForRoom(p.began, err)
		if pause == 0 {
			return err
		}
		if err := s.waitWhile(ctx, e, time.Now().Add(pause), func() bool { return !p.over }); err != nil || p.over {
			return err
		}
		f.forgetFailures()
	}
}

// awaitLegs waits until every leg is settled, or until one is up and the others are known to be
// down or have had their grace. Those go on behind the answer.
func (s *Service) awaitLegs(ctx context.Context, e *entry, f *flow) error {
	p := f.proposal
	for !p.over {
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
	if p.over {
		return p.err
	}
	for _, leg := range f.Legs {
		if s.unsettled(f, leg) && s.targetDown(leg.Target) == nil {
			s.delivery.Target(leg.Target).Overdue()
		}
	}
	if f.hasCurrentLeg() {
		return nil
	}
	err := s.legErrors(f)
	if f.canWaitForNetworks() && !isRefusal(err) {
		return nil
	}
	return err
}

func (f *flow) hasCurrentLeg() bool { return slices.ContainsFunc(f.Legs, model.Leg.Current) }

// canWaitForNetworks reports whether a proposal needs no leg yet, since the bearer starts later.
func (f *flow) canWaitForNetworks() bool { return f.activating() && f.State == model.Scheduled }

// refusedUpdate returns the error of a network that has a leg and will not change it. One that is out
// of reach is told when it returns.
func (f *flow) refusedUpdate() error {
	for _, leg := range f.Legs {
		a := f.progress(leg)
		if leg.Wanted && !leg.Current() && a.operation == delivery.Update && a.err != nil && !target.IsUnreachable(a.err) {
			return fmt.Errorf("target %s: %w", leg.Target, a.err)
		}
	}
	return nil
}

// unsettled reports whether a leg's network has yet to take or to fail what is desired.
func (s *Service) unsettled(f *flow, leg model.Leg) bool {
	return leg.Wanted && !leg.Current() && f.progress(leg).err == nil && s.network(leg.Target) != nil
}

// nextLegDeadline returns when a proposal must next look at a leg that it waits for, or zero if there is none.
func (s *Service) nextLegDeadline(e *entry, f *flow) (next time.Time) {
	now := time.Now()
	for _, leg := range f.Legs {
		if !s.unsettled(f, leg) {
			continue
		}
		deadline := s.legDeadline(e, f, leg)
		if deadline.After(now) && (next.IsZero() || deadline.Before(next)) {
			next = deadline
		}
	}
	return next
}

// legDeadline returns until when a proposal waits for one of its legs, as things stand. An open leg
// is waited for in full, since its network may refuse the change.
func (s *Service) legDeadline(e *entry, f *flow, leg model.Leg) time.Time {
	t := s.target(leg.Target)
	health := s.delivery.Target(leg.Target)
	call := f.progress(leg)
	began := f.proposal.began
	down := health.Down() != nil
	switch {
	case t == nil || down && (f.hasCurrentLeg() || f.canWaitForNetworks()):
		return began
	case f.hasCurrentLeg() && !leg.Open:
		return began.Add(health.Patience())
	case call.busy:
		return call.began.Add(t.Timeout + timeoutMargin)
	case down && e.isCalling(leg.Target):
		return began.Add(t.Timeout + timeoutMargin)
	case down:
		// It has no other way. It gets a short time to try the network, or to see another call find that back.
		return began.Add(delivery.Grace)
	}
	// The time in our own queue is not held against the network, as long as that answers.
	return time.Now().Add(timeoutMargin)
}

// awaited reports whether a request waits for a leg. A target that is down is tried for it only
// if no other can answer the request.
func (s *Service) awaited(e *entry, f *flow, leg model.Leg) bool {
	if f.proposal == nil || f.proposal.stage != atNetworks || !s.legDeadline(e, f, leg).After(time.Now()) {
		return false
	}
	hasOtherHope := slices.ContainsFunc(f.Legs, func(other model.Leg) bool {
		return s.unsettled(f, other) && s.targetDown(other.Target) == nil
	})
	return s.targetDown(leg.Target) == nil || !hasOtherHope
}

// awaitUserPlane has the user plane forward what is proposed. PFCP's own timers bound the wait.
func (s *Service) awaitUserPlane(ctx context.Context, e *entry, f *flow) error {
	p := f.proposal
	if f.Direct() {
		if f.activating() {
			f.Ingress = f.Legs[0].Exit.Tunnel
		}
		return checkDirect(f.Bearer)
	}
	unchanged := !f.activating() && rulesOf(f.Bearer).describe(s.acknowledged(f))
	p.stage = atUserPlane
	if unchanged {
		return nil
	}
	if err := s.waitWhile(ctx, e, time.Time{}, func() bool { return !p.over && !s.forwardingSettled(f) }); err != nil {
		return err
	}
	return f.forwarding.err
}

// accept stores a proposal. Only then is it answered.
func (s *Service) accept(_ context.Context, e *entry, f *flow) error {
	b := s.withoutIdleLegs(f.Bearer)
	asked := f.proposal.protocols
	// A new request for FEC or for ROHC replaces the earlier ones of its kind.
	kept := slices.DeleteFunc(slices.Clone(b.Trying), func(old model.Protocol) bool {
		return slices.ContainsFunc(asked, func(p model.Protocol) bool { return p.FEC == old.FEC })
	})
	trying, _ := settleProtocols(b, asked)
	b.Trying = slices.Concat(kept, trying)
	lease := e.leaseWithLastFlow()
	lease.Ending = false
	if err := s.commit(e, lease, []model.Bearer{b}, nil); err != nil {
		return err
	}
	f.Bearer, f.proposal = b, nil
	e.wakeWaiters()
	return nil
}

// reject takes a flow back to what its owner knows. Reconciling then undoes the rest.
func (s *Service) reject(e *entry, f *flow, why error) {
	f.Bearer, f.proposal = s.acknowledged(f), nil
	e.wakeWaiters()
	// The owner is about to be told that the bearer is gone, so it must not come back.
	if f.live() && errors.Is(why, model.ErrNoBearer) && !f.Carried() {
		e.now = time.Now()
		s.fail(e, f, model.ByTarget, why)
	}
}
