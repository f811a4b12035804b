package bearer

import (
	"context"
	"errors"
	"slices"

	"golang.org/x/sync/errgroup"

	"github.com/msf-gateway/msf/msfc/internal/model"
	"github.com/msf-gateway/msf/tmgimap"
)

// This file runs the operations that name many TMGIs.

// maxParallel bounds the TMGIs that one operation works on at once. The store groups their commits.
const maxParallel = 256

// forEachOwned runs work on each TMGI that owner holds, with its lock, and refuses the others.
func (s *Service) forEachOwned(
	ctx context.Context, owner model.Owner, tmgis []tmgimap.TMGI, work func(*entry) error,
) []model.Outcome {
	// TMGIs that the owner does not hold are refused first, so that a long list of them starts no goroutines.
	outcomes := make([]model.Outcome, len(tmgis))
	var owned []*model.Outcome
	for i, tmgi := range tmgis {
		_, err := s.tmgis.Lease(owner, tmgi)
		outcomes[i] = model.Outcome{TMGI: tmgi, Err: err}
		if err == nil {
			owned = append(owned, &outcomes[i])
		}
	}

	inParallel(len(owned), func(i int) {
		outcome := owned[i]
		e, err := s.lockOwnedTMGI(ctx, owner, outcome.TMGI)
		if err != nil {
			outcome.Err = err
			return
		}
		defer s.reconcileAndUnlock(e)
		outcome.Err = work(e)
		outcome.Expires = e.lease.Expires
	})
	return outcomes
}

// inParallel calls work for 0 to count-1, and waits for all calls.
func inParallel(count int, work func(i int)) {
	var group errgroup.Group
	group.SetLimit(maxParallel)
	for i := range count {
		group.Go(func() error {
			work(i)
			return nil
		})
	}
	_ = group.Wait() // No work fails.
}

// firstError returns the first error among outcomes. It ignores the TMGIs that their owner lost while
// the list was worked through.
func firstError(outcomes []model.Outcome) error {
	for _, outcome := range outcomes {
		lostMeanwhile := errors.Is(outcome.Err, model.ErrUnknownTMGI) || errors.Is(outcome.Err, model.ErrNotAuthorized)
		if outcome.Err != nil && !lostMeanwhile {
			return outcome.Err
		}
	}
	return nil
}

// distinct returns a copy of a list without its repeats.
func distinct(tmgis []tmgimap.TMGI) []tmgimap.TMGI {
	seen := make(map[tmgimap.TMGI]bool, len(tmgis))
	return slices.DeleteFunc(slices.Clone(tmgis), func(tmgi tmgimap.TMGI) bool {
		repeated := seen[tmgi]
		seen[tmgi] = true
		return repeated
	})
}
