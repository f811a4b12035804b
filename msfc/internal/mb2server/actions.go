package mb2server

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"time"

	"github.com/msf-gateway/msf/internal/diameter"
	"github.com/msf-gateway/msf/msfc/internal/bearer"
	"github.com/msf-gateway/msf/msfc/internal/model"
	"github.com/msf-gateway/msf/msfc/mb2"
	"github.com/msf-gateway/msf/tmgimap"
)

// supported is what works, and so all that is advertised.
const supported = mb2.FeatureHeartbeat | mb2.FeatureCellList | mb2.FeatureFEC | mb2.FeatureROHC

// action is the work on one request.
type action struct {
	*Server
	rules *bearer.Service
	as    *client
	peer  model.Peer
	// fault, if set, fails every operation.
	fault error
}

// serve carries out the operations of a request, each on its own. It calls message.Begun, if at all,
// when the last of them has its place.
func (s *Server) serve(ctx context.Context, t *Term, as *client, origin diameter.Identity, r mb2.Request, message bearer.Request) *mb2.Answer {
	a := action{Server: s, rules: t.Rules, as: as}
	a.peer, a.fault = t.Peers.update(ctx, as.owner, func(p *model.Peer) {
		p.Host = origin.Host
		p.Realm = origin.Realm
		if r.Features != nil {
			p.Heartbeat, p.CellList = *r.Features&mb2.FeatureHeartbeat != 0, *r.Features&mb2.FeatureCellList != 0
		}
		if r.RestartCounter != nil {
			p.Restarts = *r.RestartCounter
			p.Counted = true
		}
	})
	answer := &mb2.Answer{RestartCounter: &s.o.Epoch}
	if r.Features != nil {
		answer.Features = *r.Features & supported
	}
	if r.Allocation != nil {
		allocation := message
		if r.Deallocation != nil || len(r.Bearers) > 0 {
			allocation.Begun = nil
		}
		answer.Allocation = a.allocate(bearer.WithRequest(ctx, allocation), *r.Allocation)
	}
	if r.Deallocation != nil {
		answer.Deallocations = a.deallocate(ctx, r.Deallocation.TMGIs)
	}
	if len(r.Bearers) > 0 {
		answer.Bearers = a.bearers(ctx, r.Bearers, message)
	}
	return answer
}

// record counts and logs the outcome of an operation.
func (a action) record(ctx context.Context, operation string, err error, about ...slog.Attr) results {
	r := resultsOf(err)
	a.report(ctx, operation, r.label, err, about...)
	return r
}

func (a action) report(ctx context.Context, operation, result string, err error, about ...slog.Attr) {
	a.metrics.operations.WithLabelValues(operation, result).Inc()
	about = append([]slog.Attr{slog.String("peer", a.as.Host)}, about...)
	if err == nil {
		a.o.Log.LogAttrs(ctx, slog.LevelDebug, operation, about...)
	} else {
		a.o.Log.LogAttrs(ctx, slog.LevelWarn, operation+" refused", append(about, slog.String("why", err.Error()))...)
	}
}

// tmgiWork is an operation of the rules on a list of TMGIs.
type tmgiWork func(context.Context, model.Owner, []tmgimap.TMGI) []model.Outcome

// each works on TMGIs, unless the request has failed already.
func (a action) each(ctx context.Context, tmgis []tmgimap.TMGI, work tmgiWork) (outcomes []model.Outcome) {
	if a.fault == nil && len(tmgis) > 0 {
		return work(ctx, a.as.owner, tmgis)
	}
	for _, tmgi := range tmgis {
		outcomes = append(outcomes, model.Outcome{TMGI: tmgi, Err: a.fault})
	}
	return outcomes
}

func (a action) allocate(ctx context.Context, r mb2.Allocation) *mb2.AllocationResponse {
	response := &mb2.AllocationResponse{}
	var earliest time.Time
	grant := func(tmgi tmgimap.TMGI, expires time.Time) {
		response.TMGIs = append(response.TMGIs, tmgi)
		if earliest.IsZero() || expires.Before(earliest) {
			earliest = expires
		}
	}
	// The refresh goes first, so that it cannot name a TMGI that this request allocates.
	refreshed := a.each(ctx, r.Refresh, a.rules.Refresh)
	if r.Number > 0 {
		leases := []model.Lease(nil)
		err := a.fault
		if err == nil {
			leases, err = a.rules.Allocate(ctx, a.as.owner, int(min(r.Number, mb2.MaxTMGIs)))
		}
		if err == nil && r.Number > mb2.MaxTMGIs {
			err = errors.Join(err, fmt.Errorf("%w: one request can allocate %d TMGIs", model.ErrQuota, mb2.MaxTMGIs))
		}
		for _, lease := range leases {
			grant(lease.TMGI, lease.Expires)
		}
		response.Result |= a.record(ctx, "allocate", err, slog.Int("tmgis", len(leases))).allocation
	}
	for _, o := range refreshed {
		response.Result |= a.record(ctx, "refresh", o.Err, slog.Any("tmgi", o.TMGI)).allocation
		if o.Err == nil {
			grant(o.TMGI, o.Expires)
		}
	}
	if len(response.TMGIs) > 0 {
		response.Lifetime = remaining(earliest)
	}
	if len(response.TMGIs) > 0 || response.Result == 0 {
		response.Result |= mb2.AllocationSuccess
	}
	return response
}

// remaining is never 0, which would mean no limit.
func remaining(expires time.Time) time.Duration { return max(time.Until(expires), time.Second) }

func (a action) deallocate(ctx context.Context, tmgis []tmgimap.TMGI) (responses []mb2.DeallocationResponse) {
	if len(tmgis) == 0 {
		tmgis = a.rules.Held(a.as.owner)
	}
	for _, o := range a.each(ctx, tmgis, a.rules.Release) {
		result := a.record(ctx, "deallocate", o.Err, slog.Any("tmgi", o.TMGI)).deallocation
		responses = append(responses, mb2.DeallocationResponse{TMGI: o.TMGI, Result: result})
	}
	return responses
}
