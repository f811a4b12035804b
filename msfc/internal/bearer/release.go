package bearer

import (
	"context"
	"slices"
	"time"

	"github.com/msf-gateway/msf/msfc/internal/model"
	"github.com/msf-gateway/msf/tmgimap"
)

// Release frees TMGIs that owner holds, and ends their bearers.
func (s *Service) Release(ctx context.Context, owner model.Owner, tmgis []tmgimap.TMGI) []model.Outcome {
	outcomes := s.forEachOwned(ctx, owner, distinct(tmgis), func(e *entry) error {
		return s.releaseTMGI(ctx, e)
	})

	endedAt := time.Now()
	for _, outcome := range outcomes {
		if outcome.Err == nil {
			s.awaitReleasedMediaStop(ctx, outcome.TMGI, endedAt)
		}
	}
	return outcomes
}

func (s *Service) releaseTMGI(ctx context.Context, e *entry) error {
	// The list is copied, since the flows may change during a wait.
	for _, f := range slices.Clone(e.flows) {
		if err := s.letActivationFinish(ctx, e, f); err != nil {
			return err
		}
	}
	if !e.isAllocated() {
		return model.ErrUnknownTMGI
	}
	return s.endTMGI(e, nil)
}

// awaitReleasedMediaStop is awaitMediaStop for a TMGI whose lock has been released since it ended. So it
// may be free already, or even have a new owner.
func (s *Service) awaitReleasedMediaStop(ctx context.Context, tmgi tmgimap.TMGI, endedAt time.Time) {
	e, err := s.lockTMGI(ctx, tmgi)
	if err != nil {
		return
	}
	defer s.reconcileAndUnlock(e)
	if !e.isAllocated() {
		s.awaitMediaStop(ctx, e, endedAt, e.endingFlows()...)
	}
}

// ReleaseAll frees all of owner's TMGIs.
func (s *Service) ReleaseAll(ctx context.Context, owner model.Owner) error {
	outcomes := s.Release(ctx, owner, s.Held(owner))
	return firstError(outcomes)
}

// Revoke takes away all of owner's TMGIs, and notifies it as if they had expired.
func (s *Service) Revoke(ctx context.Context, owner model.Owner) error {
	outcomes := s.forEachOwned(ctx, owner, s.Held(owner), s.expire)
	return firstError(outcomes)
}

// Withdraw takes a TMGI from its owner at the operator's request, and returns what it was. The owner is
// notified that it has expired, since MB2 has no other way to say so.
func (s *Service) Withdraw(ctx context.Context, tmgi tmgimap.TMGI) (TMGISnapshot, error) {
	e, err := s.lockTMGI(ctx, tmgi)
	if err != nil {
		return TMGISnapshot{}, err
	}
	defer s.reconcileAndUnlock(e)
	if !e.isAllocated() {
		return TMGISnapshot{}, model.ErrUnknownTMGI
	}

	withdrawn := TMGISnapshot{Lease: e.lease, Bearers: s.liveBearers(e)}
	notices := s.expiryNotices(e, model.ByOperator)
	if err := s.endTMGI(e, notices); err != nil {
		return withdrawn, err
	}
	s.awaitMediaStop(ctx, e, time.Now(), e.endingFlows()...)
	return withdrawn, nil
}

// expire ends a TMGI without its owner's asking, and notifies the owner.
func (s *Service) expire(e *entry) error {
	notices := s.expiryNotices(e, "")
	if err := s.endTMGI(e, notices); err != nil {
		return err
	}
	s.log.Info("TMGI expired", "peer", e.lease.Owner, "tmgi", e.tmgi, "bearers", len(notices)-1)
	return nil
}

// endTMGI ends a TMGI and its bearers in one transaction.
func (s *Service) endTMGI(e *entry, notices []model.Notice) error {
	lease := e.lease
	lease.Ending = true
	return s.endFlows(e, lease, e.flows, notices)
}

func (e *entry) endingFlows() []*flow {
	return e.selectFlows(func(f *flow) bool { return f.State == model.Ending })
}

func (s *Service) liveBearers(e *entry) []model.Bearer {
	var bearers []model.Bearer
	for _, f := range e.flows {
		if f.live() {
			bearers = append(bearers, s.acknowledged(f))
		}
	}
	return bearers
}
