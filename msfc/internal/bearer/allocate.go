package bearer

import (
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/msf-gateway/msf/internal/backoff"
	"github.com/msf-gateway/msf/msfc/internal/admission"
	"github.com/msf-gateway/msf/msfc/internal/model"
	"github.com/msf-gateway/msf/tmgimap"
)

// Allocate gives owner count new TMGIs. If it can give only fewer, it returns those and the reason.
func (s *Service) Allocate(ctx context.Context, owner model.Owner, count int) ([]model.Lease, error) {
	request := requestOf(ctx)
	earlier, _ := s.resultsBeforeRestart(owner, request)
	if len(earlier) == count {
		return earlier, nil
	}
	if len(earlier) > 0 {
		return earlier, fmt.Errorf("%w: fewer TMGIs were granted when this request was first sent", model.ErrResources)
	}

	entries, shortage := s.reserveTMGIs(ctx, owner, count)
	if len(entries) == 0 {
		return nil, shortage
	}
	leases := make([]model.Lease, len(entries))
	for i, e := range entries {
		leases[i] = e.lease
		leases[i].Request = request.ID
		leases[i].Ending = false
	}

	var change model.Change
	s.addNewLeases(&change, leases...)
	if err := s.outbox.Commit(change); err != nil {
		for _, e := range entries {
			s.reconcileAndUnlock(e)
		}
		return nil, err
	}

	for i, e := range entries {
		e.lease = leases[i]
		e.stored = true
		s.reconcileAndUnlock(e)
	}
	return leases, shortage
}

// reserveTMGIs sets aside up to count TMGIs, and gives the caller their locks. Those whose leases the
// caller does not store are free again when it unlocks them. The error says why there are fewer.
func (s *Service) reserveTMGIs(ctx context.Context, owner model.Owner, count int) ([]*entry, error) {
	settings, done := s.beginAllocation()
	defer done()
	policy, err := settings.Policies.Of(owner)
	if err != nil {
		return nil, err
	}

	allowed, quotaErr := s.quotas.ReserveTMGIs(owner, policy, count)
	leases, sourceErr := s.reserveWhenFree(ctx, settings, owner, allowed)
	s.quotas.Replace(owner, admission.Usage{TMGIs: allowed}, admission.Usage{TMGIs: len(leases)})

	entries := make([]*entry, len(leases))
	for i, lease := range leases {
		entries[i] = s.newLockedEntry(lease)
		entries[i].usage.TMGIs = 1
	}
	return entries, errors.Join(quotaErr, sourceErr)
}

// reserveWhenFree is reserveAtSource, with further tries while TMGIs are being given back.
func (s *Service) reserveWhenFree(
	ctx context.Context, settings *Settings, owner model.Owner, count int,
) ([]model.Lease, error) {
	began := time.Now()
	var leases []model.Lease
	for {
		more, err := s.reserveAtSource(ctx, settings, owner, count-len(leases))
		leases = append(leases, more...)
		pause := s.pauseForCapacity(began, err)
		if pause == 0 {
			return leases, err
		}

		requestOf(ctx).markBegun()
		if !backoff.Sleep(ctx, pause) {
			return leases, err
		}
	}
}

// reserveAtSource takes TMGIs from the target that the settings name as their source, or else from the local range.
func (s *Service) reserveAtSource(
	ctx context.Context, settings *Settings, owner model.Owner, count int,
) ([]model.Lease, error) {
	source := s.target(settings.Source)
	if source == nil || source.Issuer == nil {
		return s.tmgis.ReserveLocal(owner, count, settings.Local)
	}
	requestOf(ctx).markBegun()
	issuer := s.delivery.Target(source.Name).Issuer(source, owner)
	return s.tmgis.ReserveIssued(ctx, owner, count, source.Name, issuer)
}

// beginAllocation returns the settings in force, and keeps their source from being removed until done is called.
func (s *Service) beginAllocation() (settings *Settings, done func()) {
	s.mu.Lock()
	defer s.mu.Unlock()
	settings = s.settings.Load()
	s.allocating[settings.Source]++
	return settings, func() {
		s.mu.Lock()
		defer s.mu.Unlock()
		s.allocating[settings.Source]--
	}
}

// Held lists owner's TMGIs, in order.
func (s *Service) Held(owner model.Owner) []tmgimap.TMGI { return s.tmgis.Held(owner) }
