package tmgi

import (
	"context"
	"fmt"
	"time"

	"github.com/msf-gateway/msf/msfc/internal/model"
	"github.com/msf-gateway/msf/msfc/internal/target"
	"github.com/msf-gateway/msf/tmgimap"
)

// issueRounds is how often an issuer is asked when it returns TMGIs that still have a lease here.
const issueRounds = 8

// Range describes the local TMGIs.
type Range struct {
	PLMN tmgimap.PLMN
	// ServiceIDs holds the first and the last service ID of the range.
	ServiceIDs [2]uint32
	Lifetime   time.Duration
}

// reserve sets a TMGI aside for the lease's owner, and reports whether it could. The owner does not
// hold it yet, so the lease is marked as ending. It needs r.mu.
func (r *Registry) reserve(lease model.Lease) (model.Lease, bool) {
	_, taken := r.leases[lease.TMGI]
	if taken || r.hasPendingNotice(lease.Owner, lease.TMGI) {
		return lease, false
	}
	lease.Ending = true
	r.put(lease)
	return lease, true
}

// ReserveLocal reserves count TMGIs, or fewer with the reason. It goes round the range, so that a
// released TMGI stays unused for as long as possible.
func (r *Registry) ReserveLocal(owner model.Owner, count int, from Range) ([]model.Lease, error) {
	r.mu.Lock()
	defer r.mu.Unlock()

	expires := time.Now().Add(from.Lifetime)
	untried := from.size()
	var leases []model.Lease
	for len(leases) < count {
		if untried == 0 {
			return leases, fmt.Errorf("%w: every local TMGI is in use", model.ErrResources)
		}
		untried--

		r.advanceCursor(from)
		tmgi, err := tmgimap.New(r.cursor, from.PLMN)
		if err != nil {
			return leases, err
		}
		if lease, ok := r.reserve(model.Lease{TMGI: tmgi, Owner: owner, Expires: expires}); ok {
			leases = append(leases, lease)
		}
	}
	return leases, nil
}

func (r Range) size() uint32 { return r.ServiceIDs[1] - r.ServiceIDs[0] + 1 }

// advanceCursor moves on to the next service ID of a range. It needs r.mu.
func (r *Registry) advanceCursor(within Range) {
	first := within.ServiceIDs[0]
	last := within.ServiceIDs[1]
	r.cursor++
	r.cursorSteps++
	if r.cursor < first || r.cursor > last {
		r.cursor = first
	}
}

// Cursor returns the values for a [model.Change] that stores a new local lease.
func (r *Registry) Cursor() (serviceID uint32, steps uint64) {
	r.mu.Lock()
	defer r.mu.Unlock()
	return r.cursor, r.cursorSteps
}

// ReserveIssued is [Registry.ReserveLocal] for TMGIs that the target named source gives out.
func (r *Registry) ReserveIssued(
	ctx context.Context, owner model.Owner, count int, source string, issuer target.Issuer,
) ([]model.Lease, error) {
	var leases []model.Lease
	for round := 0; len(leases) < count; round++ {
		if round == issueRounds {
			return leases, fmt.Errorf("target %s keeps issuing TMGIs that are in use", source)
		}

		granted, err := issuer.Allocate(ctx, count-len(leases))
		for _, grant := range granted {
			offered := model.Lease{TMGI: grant.TMGI, Owner: owner, Expires: Monotonic(grant.Expires), Source: source}
			r.mu.Lock()
			lease, ok := r.reserve(offered)
			r.mu.Unlock()
			if !ok {
				// It is given back only on return, or the next round might be issued the same one.
				defer issuer.Discard(grant.TMGI, false)
				continue
			}
			issuer.Hold(grant.TMGI)
			leases = append(leases, lease)
		}
		if err != nil {
			return leases, fmt.Errorf("target %s: %w", source, err)
		}
	}
	return leases, nil
}

// Monotonic returns the same time with a monotonic clock reading, so that no step of the wall clock moves it.
func Monotonic(t time.Time) time.Time {
	now := time.Now()
	return now.Add(t.Sub(now))
}
