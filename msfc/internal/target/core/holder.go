package core

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"maps"
	"slices"

	"github.com/msf-gateway/msf/msfc/internal/sbi"
)

// holdsAnything reports whether the instance in use has a session or a TMGI of ours, if only one to be given back.
func (t *Target) holdsAnything() bool {
	if t.selection.isUntouched {
		return false
	}
	if len(t.byLocation)+len(t.granted)+len(t.pendingReleases) > 0 {
		return true
	}
	for _, issued := range t.issued {
		if !issued.lost {
			return true
		}
	}
	return false
}

// selectHolder finds the instance that has what we hold. If none does, it takes the best.
func (t *Target) selectHolder(ctx context.Context, listed []*sbi.Instance) error {
	holder := t.holderOfSessions(listed)
	var err error
	if holder == nil && len(listed) > 1 {
		holder, err = t.holderOfTMGIs(ctx, listed)
	}
	if t.selection.isHolderKnown {
		return nil // Another request has got there first.
	}
	t.useInstance(cmp.Or(holder, listed[0]))
	t.selection.isHolderKnown = err == nil
	t.selection.isUntouched = holder == nil && len(listed) > 1
	return err
}

// holderOfSessions returns the instance of the youngest session that is at a listed one, or nil.
func (t *Target) holderOfSessions(listed []*sbi.Instance) *sbi.Instance {
	sessions := slices.SortedFunc(maps.Values(t.byLocation), func(a, b *session) int {
		return cmp.Compare(b.CreatedIn, a.CreatedIn)
	})
	for _, s := range sessions {
		for _, instance := range listed {
			if instance.ID == s.Instance || instance.Serves(s.Location) {
				return instance
			}
		}
	}
	return nil
}

// holderOfTMGIs asks each instance to refresh a few of our TMGIs, since the store does not say who issued them.
// It returns nil if every instance disowns them. With an error, it returns one that may have them and does not say.
func (t *Target) holderOfTMGIs(ctx context.Context, listed []*sbi.Instance) (*sbi.Instance, error) {
	const sampleSize = 3 // Some may have expired.
	var sample []tmgiJSON
	for tmgi, issued := range t.issued {
		if !issued.lost && len(sample) < sampleSize {
			sample = append(sample, tmgiToJSON(tmgi))
		}
	}

	var possibleHolder *sbi.Instance
	var outage error
	for _, instance := range listed {
		for _, tmgi := range sample {
			request := t.api.allocate(tmgiRequest{TMGIs: []tmgiJSON{tmgi}})
			request.HasAlternative = true
			_, err := t.doAt(ctx, instance, request)
			if err == nil {
				return instance, nil
			}
			if !isFinalRefusal(err) {
				possibleHolder = instance
				outage = err
				break
			}
		}
	}
	if outage == nil {
		return nil, nil
	}
	if !errors.Is(outage, sbi.ErrNotSent) {
		// The error is not wrapped, or it would be taken for the answer to the caller's request.
		outage = fmt.Errorf("%w: %s", sbi.ErrNotSent, outage.Error())
	}
	return possibleHolder, fmt.Errorf("instance %.40q may have our TMGIs: %w", possibleHolder.ID, outage)
}
