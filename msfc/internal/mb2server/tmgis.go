package mb2server

import (
	"context"
	"fmt"
	"log/slog"
	"time"

	"github.com/msf-gateway/msf/msfc/internal/model"
	"github.com/msf-gateway/msf/msfc/mb2"
	"github.com/msf-gateway/msf/tmgimap"
)

// tmgiOperation is an operation of the rules on a list of TMGIs.
type tmgiOperation func(context.Context, model.Owner, []tmgimap.TMGI) []model.Outcome

// onTMGIs runs an operation, unless the request has failed already.
func (a action) onTMGIs(ctx context.Context, tmgis []tmgimap.TMGI, operation tmgiOperation) []model.Outcome {
	if a.peerErr == nil && len(tmgis) > 0 {
		return operation(ctx, a.as.owner, tmgis)
	}
	var outcomes []model.Outcome
	for _, tmgi := range tmgis {
		outcomes = append(outcomes, model.Outcome{TMGI: tmgi, Err: a.peerErr})
	}
	return outcomes
}

// allocateAndRefresh serves a TMGI-Allocation-Request. Its response has one lifetime, which is
// that of the TMGI that expires first.
func (a action) allocateAndRefresh(ctx context.Context, request mb2.Allocation) *mb2.AllocationResponse {
	response := &mb2.AllocationResponse{}
	var earliest time.Time
	grant := func(tmgi tmgimap.TMGI, expires time.Time) {
		response.TMGIs = append(response.TMGIs, tmgi)
		if earliest.IsZero() || expires.Before(earliest) {
			earliest = expires
		}
	}

	// The refresh goes first, so that it cannot name a TMGI that this request allocates.
	refreshed := a.onTMGIs(ctx, request.Refresh, a.rules.Refresh)
	if request.Number > 0 {
		leases, err := a.allocate(ctx, request)
		for _, lease := range leases {
			grant(lease.TMGI, lease.Expires)
		}
		response.Result |= a.record(ctx, "allocate", err, slog.Int("tmgis", len(leases))).allocation
	}
	for _, outcome := range refreshed {
		response.Result |= a.record(ctx, "refresh", outcome.Err, slog.Any("tmgi", outcome.TMGI)).allocation
		if outcome.Err == nil {
			grant(outcome.TMGI, outcome.Expires)
		}
	}

	if len(response.TMGIs) > 0 {
		response.Lifetime = lifetimeUntil(earliest)
	}
	if len(response.TMGIs) > 0 || response.Result == 0 {
		response.Result |= mb2.AllocationSuccess
	}
	return response
}

// allocate may return some leases together with an error.
func (a action) allocate(ctx context.Context, request mb2.Allocation) ([]model.Lease, error) {
	if a.peerErr != nil {
		return nil, a.peerErr
	}
	leases, err := a.rules.Allocate(ctx, a.as.owner, int(min(request.Number, mb2.MaxTMGIs)))
	if err == nil && request.Number > mb2.MaxTMGIs {
		return leases, fmt.Errorf("%w: one request can allocate %d TMGIs", model.ErrQuota, mb2.MaxTMGIs)
	}
	return leases, err
}

// deallocate releases the listed TMGIs, or all that the AS holds if the list is empty.
func (a action) deallocate(ctx context.Context, tmgis []tmgimap.TMGI) []mb2.DeallocationResponse {
	if len(tmgis) == 0 {
		tmgis = a.rules.Held(a.as.owner)
	}
	var responses []mb2.DeallocationResponse
	for _, outcome := range a.onTMGIs(ctx, tmgis, a.rules.Release) {
		result := a.record(ctx, "deallocate", outcome.Err, slog.Any("tmgi", outcome.TMGI)).deallocation
		responses = append(responses, mb2.DeallocationResponse{TMGI: outcome.TMGI, Result: result})
	}
	return responses
}
