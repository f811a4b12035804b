package bearer

import (
	"context"
	"fmt"
	"time"

	"github.com/msf-gateway/msf/msfc/internal/model"
	"github.com/msf-gateway/msf/msfc/internal/tmgi"
	"github.com/msf-gateway/msf/tmgimap"
)

// Refresh extends TMGIs that owner holds.
func (s *Service) Refresh(ctx context.Context, owner model.Owner, tmgis []tmgimap.TMGI) []model.Outcome {
	tmgis = distinct(tmgis)
	bySource := s.groupBySource(owner, tmgis)
	for _, issued := range bySource {
		done := s.markRefreshing(issued)
		defer done()
	}
	issuerOutcomes := s.refreshAtIssuers(ctx, owner, bySource)
	localExpiry := time.Now().Add(s.settings.Load().Local.Lifetime)

	return s.forEachOwned(ctx, owner, tmgis, func(e *entry) error {
		source := e.lease.Source
		if source == "" {
			return s.extend(e, localExpiry)
		}
		outcome, asked := issuerOutcomes[e.tmgi]
		if !asked {
			return fmt.Errorf("%w: its source, %s, is not configured any more", model.ErrUnknownTMGI, source)
		}
		if outcome.Err != nil {
			return outcome.Err
		}
		return s.extend(e, tmgi.Monotonic(outcome.Expires))
	})
}

// groupBySource returns those of owner's TMGIs that a network has issued, by the name of its target.
func (s *Service) groupBySource(owner model.Owner, tmgis []tmgimap.TMGI) map[string][]tmgimap.TMGI {
	bySource := map[string][]tmgimap.TMGI{}
	for _, tmgi := range tmgis {
		lease, err := s.tmgis.Lease(owner, tmgi)
		if err == nil && lease.Source != "" {
			bySource[lease.Source] = append(bySource[lease.Source], tmgi)
		}
	}
	return bySource
}

// markRefreshing makes an activation whose start time needs the later expiry wait until done is called.
// No other request waits for the refresh.
func (s *Service) markRefreshing(tmgis []tmgimap.TMGI) (done func()) {
	var entries []*entry
	for _, tmgi := range tmgis {
		e := s.entry(tmgi)
		if e != nil {
			e.refreshesUnderWay.Add(1)
			entries = append(entries, e)
		}
	}
	return func() {
		for _, e := range entries {
			e.lock()
			e.refreshesUnderWay.Add(-1)
			e.wakeWaiters()
			e.unlock()
		}
	}
}

func (s *Service) refreshAtIssuers(
	ctx context.Context, owner model.Owner, bySource map[string][]tmgimap.TMGI,
) map[tmgimap.TMGI]model.Outcome {
	outcomes := map[tmgimap.TMGI]model.Outcome{}
	for name, tmgis := range bySource {
		source := s.target(name)
		if source == nil || source.Issuer == nil || source.Retired {
			continue
		}
		requestOf(ctx).markBegun()
		issuer := s.delivery.Target(name).Issuer(source, owner)
		for _, outcome := range issuer.Refresh(ctx, tmgis) {
			outcomes[outcome.TMGI] = outcome
		}
	}
	return outcomes
}

// extend gives a TMGI a new expiry, and stores it.
//
// If the store fails, the owner is told so, but the TMGI gets its new expiry all the same. The owner
// has asked in time, and its calls must not end for a fault of ours.
func (s *Service) extend(e *entry, expires time.Time) error {
	e.setExpiry(expires)
	return s.saveRefresh(e)
}

// assumeRefreshed gives a TMGI a whole lifetime, as if its owner had just asked for that.
func (s *Service) assumeRefreshed(e *entry) {
	expires := time.Now().Add(s.settings.Load().Local.Lifetime)
	if e.isAllocated() && expires.After(e.lease.Expires) {
		e.setExpiry(expires)
	}
}

func (e *entry) setExpiry(expires time.Time) {
	e.lease.Expires = expires
	e.refreshUnsaved = true
}

// saveRefresh stores the lease. No other commit includes the refresh, since a store that is too full for
// a lease may still take a stop.
func (s *Service) saveRefresh(e *entry) error {
	if err := s.outbox.Commit(model.Change{Leases: []model.Lease{e.lease}}); err != nil {
		return err
	}
	e.refreshUnsaved = false
	return nil
}
