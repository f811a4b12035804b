package bearer

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/msf-gateway/msf/msfc/internal/admission"
	"github.com/msf-gateway/msf/msfc/internal/model"
	"github.com/msf-gateway/msf/tmgimap"
)

// Allocate gives owner n new TMGIs, or as many as it can with the reason why not all.
func (s *Service) Allocate(ctx context.Context, owner model.Owner, n int) ([]model.Lease, error) {
	request := requestOf(ctx)
	earlier, _ := s.madeEarlier(owner, request)
	if len(earlier) == n {
		return earlier, nil
	}
	if len(earlier) > 0 {
		return earlier, fmt.Errorf("%w: when it was first asked", model.ErrResources)
	}
	entries, shortage := s.reserve(ctx, owner, n)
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
	err := s.outbox.Commit(change)
	for i, e := range entries {
		if err == nil {
			e.lease = leases[i]
			e.stored = true
		}
		s.unlock(e)
	}
	if err != nil {
		return nil, err
	}
	return leases, shortage
}

// reserve sets aside up to n TMGIs, and gives the caller their locks. Those whose leases it
// does not store are free again when it unlocks them.
func (s *Service) reserve(ctx context.Context, owner model.Owner, n int) ([]*entry, error) {
	settings, done := s.beginAllocation()
	defer done()
	policy, err := settings.Policies.Of(owner)
	if err != nil {
		return nil, err
	}
	n, overQuota := s.ledger.ReserveTMGIs(owner, policy, n)
	leases, err := s.reserveWhenFree(ctx, settings, owner, n)
	s.ledger.Replace(owner, admission.Usage{TMGIs: n}, admission.Usage{TMGIs: len(leases)})
	entries := make([]*entry, len(leases))
	for i, lease := range leases {
		entries[i] = s.newEntry(lease)
		entries[i].charged.TMGIs = 1
	}
	return entries, errors.Join(overQuota, err)
}

// reserveWhenFree is reserveAtSource, with further tries while TMGIs are being given back.
func (s *Service) reserveWhenFree(ctx context.Context, settings *Settings, owner model.Owner, n int) ([]model.Lease, error) {
	began := time.Now()
	var leases []model.Lease
	for {
		more, err := s.reserveAtSource(ctx, settings, owner, n-len(leases))
		leases = append(leases, more...)
		pause := s.pauseForRoom(began, err)
		if pause == 0 {
			return leases, err
		}
		requestOf(ctx).begun()
		select {
		case <-time.After(pause):
		case <-ctx.Done():
			return leases, err
		}
	}
}

func (s *Service) reserveAtSource(ctx context.Context, settings *Settings, owner model.Owner, n int) ([]model.Lease, error) {
	source := s.target(settings.Source)
	if source == nil || source.Issuer == nil {
		return s.tmgis.ReserveLocal(owner, n, settings.Local)
	}
	requestOf(ctx).begun()
	return s.tmgis.ReserveIssued(ctx, owner, n, source.Name, s.delivery.Target(source.Name).Issuer(source, owner))
}

// beginAllocation returns the settings in force, and keeps their source from being forgotten until done is called.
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

// Release frees TMGIs that owner holds, and ends their bearers.
func (s *Service) Release(ctx context.Context, owner model.Owner, tmgis []tmgimap.TMGI) []model.Outcome {
	outcomes := s.eachOwned(ctx, owner, distinct(tmgis), func(e *entry) error {
		for _, f := range slices.Clone(e.flows) {
			if err := s.letActivationFinish(ctx, e, f); err != nil {
				return err
			}
		}
		if !e.held() {
			return model.ErrUnknownTMGI
		}
		return s.endTMGI(e, nil)
	})
	ended := time.Now()
	for _, o := range outcomes {
		if o.Err != nil {
			continue
		}
		// It may be free already, or even have a new owner.
		_ = s.withLock(ctx, o.TMGI, func(e *entry) error {
			if !e.held() {
				s.awaitMediaStop(ctx, e, ended, e.endingFlows()...)
			}
			return nil
		})
	}
	return outcomes
}

func (e *entry) endingFlows() []*flow {
	return slices.DeleteFunc(slices.Clone(e.flows), func(f *flow) bool { return f.State != model.Ending })
}

// Held lists owner's TMGIs, in order.
func (s *Service) Held(owner model.Owner) []tmgimap.TMGI { return s.tmgis.Held(owner) }

// ReleaseAll frees all of owner's TMGIs.
func (s *Service) ReleaseAll(ctx context.Context, owner model.Owner) error {
	return firstFault(s.Release(ctx, owner, s.Held(owner)))
}

// Revoke takes away all of owner's TMGIs, and tells it so as if they had expired.
func (s *Service) Revoke(ctx context.Context, owner model.Owner) error {
	return firstFault(s.eachOwned(ctx, owner, s.Held(owner), s.expire))
}

// Withdraw takes a TMGI from its owner, and returns what it was. MB2 has only one way
// to say so, and so the owner is told that it has expired.
func (s *Service) Withdraw(ctx context.Context, tmgi tmgimap.TMGI) (was Holding, err error) {
	err = s.withLock(ctx, tmgi, func(e *entry) error {
		if !e.held() {
			return model.ErrUnknownTMGI
		}
		was = Holding{Lease: e.lease, Bearers: s.liveBearers(e)}
		if err := s.endTMGI(e, s.expiryNotices(e, model.ByOperator)); err != nil {
			return err
		}
		s.awaitMediaStop(ctx, e, time.Now(), e.endingFlows()...)
		return nil
	})
	return was, err
}

// firstFault ignores the TMGIs that went while a list of them was worked through.
func firstFault(outcomes []model.Outcome) error {
	for _, o := range outcomes {
		if o.Err != nil && !errors.Is(o.Err, model.ErrUnknownTMGI) && !errors.Is(o.Err, model.ErrNotAuthorized) {
			return o.Err
		}
	}
	return nil
}

func distinct(tmgis []tmgimap.TMGI) []tmgimap.TMGI {
	seen := make(map[tmgimap.TMGI]bool, len(tmgis))
	return slices.DeleteFunc(slices.Clone(tmgis), func(tmgi tmgimap.TMGI) bool {
		repeated := seen[tmgi]
		seen[tmgi] = true
		return repeated
	})
}

// eachOwned works on each TMGI with its lock.
func (s *Service) eachOwned(ctx context.Context, owner model.Owner, tmgis []tmgimap.TMGI, work func(*entry) error) []model.Outcome {
	outcomes := make([]model.Outcome, len(tmgis))
	// The others are refused here, so that a long list of them starts no goroutines.
	var owned []int
	for i, tmgi := range tmgis {
		_, err := s.tmgis.Lease(owner, tmgi)
		outcomes[i] = model.Outcome{TMGI: tmgi, Err: err}
		if err == nil {
			owned = append(owned, i)
		}
	}
	inParallel(len(owned), func(n int) {
		i := owned[n]
		e, err := s.lockAs(ctx, owner, tmgis[i])
		if err != nil {
			outcomes[i] = model.Outcome{TMGI: tmgis[i], Err: err}
			return
		}
		defer s.unlock(e)
		err = work(e)
		outcomes[i] = model.Outcome{TMGI: tmgis[i], Expires: e.lease.Expires, Err: err}
	})
	return outcomes
}

// expire ends a TMGI against its owner's will.
func (s *Service) expire(e *entry) error {
	notices := s.expiryNotices(e, "")
	if err := s.endTMGI(e, notices); err != nil {
		return err
	}
	s.log.Info("TMGI expired", "peer", e.lease.Owner, "tmgi", e.tmgi, "bearers", len(notices)-1)
	return nil
}

// expiryNotices says that a TMGI has expired, with the cause if that is before its time.
func (s *Service) expiryNotices(e *entry, cause model.Cause) (notices []model.Notice) {
	for _, b := range s.liveBearers(e) {
		notices = append(notices, endNotice(b, model.ByExpiry))
	}
	return append(notices, model.Notice{ID: model.ID{TMGI: e.tmgi}, Owner: e.lease.Owner, Event: model.Expired, Cause: cause})
}

func (s *Service) liveBearers(e *entry) (bearers []model.Bearer) {
	for _, f := range e.flows {
		if f.live() {
			bearers = append(bearers, s.acknowledged(f))
		}
	}
	return bearers
}

// endTMGI ends a TMGI and its bearers in one step.
func (s *Service) endTMGI(e *entry, notices []model.Notice) error {
	lease := e.lease
	lease.Ending = true
	return s.end(e, lease, e.flows, notices)
}
