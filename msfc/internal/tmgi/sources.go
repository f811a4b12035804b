package tmgi

import (
	"context"
	"fmt"
	"time"

	"github.com/msf-gateway/msf/msfc/internal/model"
	"github.com/msf-gateway/msf/msfc/internal/target"
	"github.com/msf-gateway/msf/tmgimap"
)

// issueRounds is how often an issuer is asked when it returns TMGIs that we still have.
const issueRounds = 8

// Range describes the local TMGIs.
type Range struct {
	PLMN tmgimap.PLMN
	// ServiceIDs are the first and the last.
	ServiceIDs [2]uint32
	Lifetime   time.Duration
}

// reserve keeps a TMGI from others, unless it is not free. Its owner does not hold it yet,
// so the lease is marked as ending. It needs r.mu.
func (r *Registry) reserve(lease model.Lease) (model.Lease, bool) {
	_, taken := r.leases[lease.TMGI]
	if taken || r.awaitsNotice(lease.Owner, lease.TMGI) {
		return lease, false
	}
	lease.Ending = true
	r.put(lease)
	return lease, true
}

// ReserveLocal reserves n TMGIs, or fewer with the reason. It goes round the range, so that a
// TMGI rests as long as possible.
func (r *Registry) ReserveLocal(owner model.Owner, n int, from Range) ([]model.Lease, error) {
	r.mu.Lock()
	defer r.mu.Unlock()
	first := from.ServiceIDs[0]
	last := from.ServiceIDs[1]
	expires := time.Now().Add(from.Lifetime)
	var leases []model.Lease
	for untried := last - first + 1; len(leases) < n; untried-- {
		if untried == 0 {
			return leases, fmt.Errorf("%w: every local TMGI is in use", model.ErrResources)
		}
		r.cursor++
		r.cursorSteps++
		if r.cursor < first || r.cursor > last {
			r.cursor = first
		}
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

// Cursor returns the values for a [model.Change] that stores a new local lease.
func (r *Registry) Cursor() (serviceID uint32, steps uint64) {
	r.mu.Lock()
	defer r.mu.Unlock()
	return r.cursor, r.cursorSteps
}

// ReserveIssued is [Registry.ReserveLocal] for TMGIs that the target named source gives out.
func (r *Registry) ReserveIssued(ctx context.Context, owner model.Owner, n int, source string, issuer target.Issuer) ([]model.Lease, error) {
	var leases []model.Lease
	for round := 0; len(leases) < n; round++ {
		if round == issueRounds {
			return leases, fmt.Errorf("target %s keeps issuing TMGIs that are in use", source)
		}
		granted, err := issuer.Allocate(ctx, n-len(leases))
		for _, g := range granted {
			r.mu.Lock()
			lease, ok := r.reserve(model.Lease{TMGI: g.TMGI, Owner: owner, Expires: Monotonic(g.Expires), Source: source})
			r.mu.Unlock()
			if !ok {
				defer issuer.Discard(g.TMGI, false) // Any sooner, and it might be issued again.
				continue
			}
			issuer.Hold(g.TMGI)
			leases = append(leases, lease)
		}
		if err != nil {
			return leases, fmt.Errorf("target %s: %w", source, err)
		}
	}
	return leases, nil
}

// Monotonic gives a time from elsewhere a monotonic reading.
func Monotonic(t time.Time) time.Time {
	now := time.Now()
	return now.Add(t.Sub(now))
}
