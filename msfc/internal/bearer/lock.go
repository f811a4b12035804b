package bearer

import (
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/msf-gateway/msf/msfc/internal/model"
	"github.com/msf-gateway/msf/tmgimap"
)

var errStopping = errors.New("msfc is stopping")

// noDeadline makes a wait last until its event.
var noDeadline time.Time

func (e *entry) lock() { e.mutex <- struct{}{} }

// unlock is only for a caller that has made nothing due, or has reconciled the entry. Any other calls
// reconcileAndUnlock.
func (e *entry) unlock() { <-e.mutex }

func (s *Service) reconcileAndUnlock(e *entry) {
	s.reconcile(e)
	e.unlock()
}

// lockTMGI takes the lock of a TMGI that is not free.
func (s *Service) lockTMGI(ctx context.Context, tmgi tmgimap.TMGI) (*entry, error) {
	e := s.entry(tmgi)
	if e == nil {
		return nil, model.ErrUnknownTMGI
	}
	select {
	case e.mutex <- struct{}{}:
	case <-ctx.Done():
		return nil, fmt.Errorf("waiting for other work on the TMGI: %w", ctx.Err())
	}
	if e.freed {
		e.unlock()
		return nil, model.ErrUnknownTMGI
	}
	return e, nil
}

// lockOwnedTMGI takes the lock of a TMGI that owner holds. Any other AS is refused without waiting, and
// so can neither delay the owner nor learn that the TMGI is busy.
func (s *Service) lockOwnedTMGI(ctx context.Context, owner model.Owner, tmgi tmgimap.TMGI) (*entry, error) {
	if _, err := s.tmgis.Lease(owner, tmgi); err != nil {
		return nil, err
	}
	e, err := s.lockTMGI(ctx, tmgi)
	if err != nil {
		return nil, err
	}
	// The lease may have ended during the wait for the lock.
	if _, err := s.tmgis.Lease(owner, tmgi); err != nil {
		e.unlock()
		return nil, err
	}
	return e, nil
}

// withLock runs work with a TMGI's lock, and then reconciles the TMGI.
func (s *Service) withLock(ctx context.Context, tmgi tmgimap.TMGI, work func(*entry) error) error {
	e, err := s.lockTMGI(ctx, tmgi)
	if err != nil {
		return err
	}
	defer s.reconcileAndUnlock(e)
	return work(e)
}

// wait releases the lock until a flow has made progress, or until a deadline. Anything may have
// changed when it returns, with the lock held again.
func (s *Service) wait(ctx context.Context, e *entry, deadline time.Time) error {
	if e.changed == nil {
		e.changed = make(chan struct{})
	}
	changed := e.changed
	s.reconcileAndUnlock(e)
	defer e.lock()

	var timeout <-chan time.Time
	if !deadline.IsZero() {
		timeout = time.After(time.Until(deadline))
	}
	select {
	case <-changed:
		return nil
	case <-timeout:
		return nil
	case <-ctx.Done():
		return context.Cause(ctx)
	case <-s.workers.Done():
		return errStopping
	}
}

// waitWhile waits as long as a condition holds, but not beyond a deadline. To reach that is no error.
func (s *Service) waitWhile(ctx context.Context, e *entry, deadline time.Time, condition func() bool) error {
	for condition() {
		timedOut := !deadline.IsZero() && !time.Now().Before(deadline)
		if timedOut {
			break
		}
		if err := s.wait(ctx, e, deadline); err != nil {
			return err
		}
	}
	return nil
}

// wakeWaiters ends every wait, so that each looks at its condition again.
func (e *entry) wakeWaiters() {
	if e.changed != nil {
		close(e.changed)
		e.changed = nil
	}
}
