package bearer

import (
	"context"
	"errors"
	"fmt"
	"maps"
	"slices"
	"sync"
	"time"
)

const (
	// maxSettling is how many TMGIs the reconciler works on at once.
	maxSettling = 1024
	// startAttempts is how often a bearer is tried once its start time has come.
	startAttempts = 5
)

// Run is the reconciler. It expires TMGIs, starts scheduled bearers, and brings
// targets and user planes back to the stored state, until ctx is done.
func (s *Service) Run(ctx context.Context) {
	var workers sync.WaitGroup
	defer workers.Wait()
	slots := make(chan struct{}, maxSettling)
	for ctx.Err() == nil {
		tmgi, wait := s.next()
		if wait > 0 {
			select {
			case <-time.After(wait):
			case <-s.wake:
			case <-ctx.Done():
			}
			continue
		}
		slots <- struct{}{}
		workers.Go(func() {
			defer func() { <-slots }()
			if e, err := s.enter(ctx, tmgi); err == nil {
				defer s.leave(e)
				s.reconcile(ctx, e)
			}
		})
	}
}

func (s *Service) reconcile(ctx context.Context, e *entry) {
	failures := e.failures
	if err := s.settle(ctx, e); err != nil && e.failures == failures {
		s.postpone(e, err)
	} else if e.failures == failures {
		e.failures, e.retry = 0, time.Time{}
	}
}

// settle does all that is due for one TMGI.
func (s *Service) settle(ctx context.Context, e *entry) error {
	if e.held() && !time.Now().Before(e.lease.Expires) {
		return s.expire(ctx, e)
	}
	var faults []error
	dirty := e.dirty
	e.dirty = false
	for _, b := range e.live() {
		faults = append(faults, s.mend(ctx, e, b, dirty))
	}
	return errors.Join(append(faults, s.clear(ctx, e))...)
}

// configured returns b as the configuration would have it now, and whether any
// target serves it. An area that the table has lost keeps the legs it has.
func (s *Service) configured(e *entry, was Bearer) (b Bearer, served bool) {
	b = was.edit()
	if p, known := s.o.Policies[b.Owner]; known {
		b.Senders = p.Senders
	}
	extent, err := s.o.Areas.Resolve(b.Area)
	if err != nil {
		b.Legs = slices.DeleteFunc(b.Legs, func(leg Leg) bool { return s.targets[leg.Target] == nil })
		return b, len(b.Legs) > 0
	}
	served = s.route(&b, extent)
	// A multicast target that is new to several flows of a TMGI goes to one of them.
	for _, other := range e.bearers {
		if target, shared := s.sharedChannel(b, other); shared && other.Flow != b.Flow && was.leg(target) < 0 {
			b.Legs = slices.Delete(b.Legs, b.leg(target), b.leg(target)+1)
		}
	}
	return b, served
}

func (b Bearer) forwardsLike(other Bearer) bool {
	return slices.Equal(b.Exits(), other.Exits()) && slices.Equal(b.Senders, other.Senders)
}

// outdated reports whether the configuration has changed for an entry's bearers.
func (s *Service) outdated(e *entry) bool {
	return slices.ContainsFunc(e.live(), func(was Bearer) bool {
		b, _ := s.configured(e, was)
		return !slices.Equal(b.Legs, was.Legs) || !b.forwardsLike(was) || !s.o.UserPlane.Has(b.Node)
	})
}

// mend brings one bearer's legs and forwarding in line with its record. With dirty,
// it trusts neither the user plane nor the store to have that record.
func (s *Service) mend(ctx context.Context, e *entry, was Bearer, dirty bool) error {
	b, served := s.configured(e, was)
	if !served {
		return s.fail(ctx, e, was, ByTarget, errors.New("no target serves its area any more"))
	}
	starting := b.State == Scheduled && !time.Now().Before(b.Start)
	_, legFault := s.update(ctx, &b, nil)
	if b.State == Active || starting {
		legFault = errors.Join(legFault, s.open(ctx, &b))
	}
	if starting {
		return s.start(ctx, e, b, legFault)
	}
	if dirty || !slices.Equal(b.Legs, was.Legs) || !b.forwardsLike(was) {
		legFault = errors.Join(legFault, s.note(e, b))
	}
	if dirty || !b.forwardsLike(was) {
		// A node that is away is given the bearer when it is restored.
		if err := s.forward(ctx, e, b); !errors.Is(err, ErrUnavailable) {
			legFault = errors.Join(legFault, err)
		}
	}
	return legFault
}

// start activates a scheduled bearer whose legs have been tried.
func (s *Service) start(ctx context.Context, e *entry, waiting Bearer, legFault error) error {
	b, cause, err := waiting, ByTarget, legFault
	if b.State = Active; len(b.Exits()) > 0 {
		cause = ByUserPlane
		if _, err = s.o.UserPlane.Apply(ctx, b); err == nil {
			err = s.commit(Change{Bearers: []Bearer{b}, Notices: []Notice{{ID: b.ID, Owner: b.Owner, Event: Activated}}})
		}
		if err == nil {
			return legFault
		}
	}
	noted := s.note(e, waiting)
	if ctx.Err() == nil && (e.failures+1 >= startAttempts || errors.Is(err, ErrIngressLost)) {
		return s.fail(ctx, e, waiting, cause, err)
	}
	return errors.Join(fmt.Errorf("start flow %d: %w", b.Flow, err), noted)
}

// forward gives a stored bearer to its user plane.
func (s *Service) forward(ctx context.Context, e *entry, b Bearer) error {
	_, err := s.o.UserPlane.Apply(ctx, b)
	if errors.Is(err, ErrIngressLost) {
		err = s.fail(ctx, e, b, ByUserPlane, err)
	}
	if err != nil && !errors.Is(err, ErrUnavailable) {
		e.dirty = true
	}
	return err
}

// Restore gives a user plane all the bearers that it should have. It fails if the
// node goes away again.
func (s *Service) Restore(ctx context.Context, node string) error {
	s.mu.Lock()
	tmgis := slices.Collect(maps.Keys(s.entries))
	s.mu.Unlock()
	ctx, abort := context.WithCancelCause(ctx)
	defer abort(nil)
	each(len(tmgis), func(i int) {
		// Taking each turn also waits for the activations that are under way.
		e, err := s.enter(ctx, tmgis[i])
		if err != nil {
			return
		}
		defer s.leave(e)
		for _, b := range e.live() {
			if b.Node != node || ctx.Err() != nil {
				continue
			}
			if err := s.forward(ctx, e, b); errors.Is(err, ErrUnavailable) {
				abort(err)
			} else if err != nil {
				s.postpone(e, err)
			}
		}
	})
	return context.Cause(ctx)
}
