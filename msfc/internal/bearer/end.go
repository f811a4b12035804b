package bearer

import (
	"cmp"
	"context"
	"fmt"
	"slices"
	"time"

	"github.com/msf-gateway/msf/msfc/internal/delivery"
	"github.com/msf-gateway/msf/msfc/internal/model"
)

// courtesyTime is how long a request that needs no network waits for one that seems healthy. The answer to
// a stop is held so long for its session to be closed, since the owner's next request may need the room.
const courtesyTime = 100 * time.Millisecond

// Deactivate ends a bearer. Its TMGI stays allocated.
func (s *Service) Deactivate(ctx context.Context, owner model.Owner, id model.ID) error {
	e, err := s.lockAs(ctx, owner, id.TMGI)
	if err != nil {
		return err
	}
	defer s.unlock(e)
	if f := e.flow(id.Flow); f != nil {
		if err := s.letActivationFinish(ctx, e, f); err != nil {
			return err
		}
	}
	f, err := e.liveFlow(id.Flow)
	if err != nil {
		return err
	}
	requestOf(ctx).begun()
	if err := s.end(e, e.lease, []*flow{f}, nil); err != nil {
		return err
	}
	s.awaitEnd(ctx, e, time.Now(), f)
	return nil
}

// letActivationFinish keeps the order of an owner who ends what it has only just asked for. It
// does not wait for a slow network.
func (s *Service) letActivationFinish(ctx context.Context, e *entry, f *flow) error {
	if !f.activating() {
		return nil
	}
	p := f.proposal
	if err := s.waitWhile(ctx, e, p.began.Add(courtesyTime), f.activating); err != nil {
		return err
	}
	return s.waitWhile(ctx, e, time.Now().Add(delivery.Grace), func() bool { return f.activating() && p.stage == atUserPlane })
}

// Terminate ends a bearer against its owner's will, tells the owner, and returns what it was.
func (s *Service) Terminate(ctx context.Context, id model.ID) (was model.Bearer, err error) {
	err = s.withLock(ctx, id.TMGI, func(e *entry) error {
		f, err := e.liveFlow(id.Flow)
		if err != nil {
			return err
		}
		was = s.acknowledged(f)
		if err := s.end(e, e.lease, []*flow{f}, []model.Notice{endNotice(was, model.ByOperator)}); err != nil {
			return err
		}
		s.awaitEnd(ctx, e, time.Now(), f)
		return nil
	})
	return was, err
}

// fail ends a bearer that cannot go on, and tells its owner.
func (s *Service) fail(e *entry, f *flow, cause model.Cause, why error) {
	s.observeAll(e, f) // For the diagnosis of a leg that was never tried.
	notice := endNotice(s.acknowledged(f), cause)
	if s.persist(e, func() error { return s.end(e, e.lease, []*flow{f}, []model.Notice{notice}) }) {
		s.log.Warn("bearer ended", "peer", f.Owner, "tmgi", f.TMGI, "flow", f.Flow, "why", why)
	}
}

// endNotice returns the notice that b is over.
func endNotice(b model.Bearer, cause model.Cause) model.Notice {
	n := model.Notice{ID: b.ID, Owner: b.Owner, Event: model.Terminated, Cause: cause}
	if b.State == model.Scheduled && cause != model.ByExpiry {
		n.Event = model.ActivationFailed
	}
	for _, leg := range b.Legs {
		if cause == model.ByTarget && leg.Wanted {
			n.Fault = cmp.Or(n.Fault, leg.Fault)
		}
	}
	return n
}

// end stores a lease and the end of some flows. Once that is stored they are over, and reconciling
// does the rest. Without notices, it is the owner who has asked.
func (s *Service) end(e *entry, lease model.Lease, flows []*flow, notices []model.Notice) error {
	ended := make([]model.Bearer, len(flows))
	for i, f := range flows {
		ended[i] = s.ending(s.acknowledged(f))
	}
	if err := s.commit(e, lease, ended, notices); err != nil {
		return err
	}
	for i, f := range flows {
		switch {
		case len(notices) == 0 && !f.activating():
			e.abort(f, nil) // A modification came first, and is as good as done.
		case lease.Ending:
			e.abort(f, model.ErrUnknownTMGI)
		default:
			e.abort(f, fmt.Errorf("%w: it has ended meanwhile", model.ErrNoBearer))
		}
		f.Bearer = ended[i]
	}
	return nil
}

// awaitEnd gives the legs that have ended a moment to stop their media, and to close their sessions
// in the networks that are healthy. Whatever is left goes on behind the answer.
func (s *Service) awaitEnd(ctx context.Context, e *entry, ended time.Time, flows ...*flow) {
	// The legs are over even if these waits are cut short.
	for _, f := range flows {
		_ = s.waitWhile(ctx, e, ended.Add(delivery.Grace), func() bool { return !s.forwardingSettled(f) })
		for _, leg := range f.Legs {
			s.awaitClose(ctx, e, ended, leg.Target, func() bool {
				now, present := f.Leg(leg.Target)
				return present && f.closing(now) && f.progress(now).err == nil && !e.busyOtherwise(leg.Target)
			})
		}
	}
	if len(e.flows) == 0 && !e.held() {
		s.awaitClose(ctx, e, ended, e.lease.Source, func() bool { return !e.freed && e.returning.err == nil })
	}
}

// busyOtherwise reports whether a Close must wait behind another call to its target, which may hang.
func (e *entry) busyOtherwise(target string) bool {
	return slices.ContainsFunc(e.flows, func(f *flow) bool {
		a := f.calls[target]
		return a != nil && a.busy && a.operation != delivery.Close
	})
}

func (s *Service) awaitClose(ctx context.Context, e *entry, ended time.Time, target string, closing func() bool) {
	if s.network(target) != nil {
		patience := min(courtesyTime, s.delivery.Target(target).Patience())
		_ = s.waitWhile(ctx, e, ended.Add(patience), closing) // As above.
	}
}
