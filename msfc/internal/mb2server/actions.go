package mb2server

import (
	"context"
	"log/slog"
	"time"

	"github.com/msf-gateway/msf/msfc/internal/bearer"
	"github.com/msf-gateway/msf/msfc/internal/model"
	"github.com/msf-gateway/msf/msfc/mb2"
)

// supportedFeatures is listed in every answer, whatever the request offers (TS 29.468 clause 6.5.2.1).
const supportedFeatures = mb2.FeatureHeartbeat | mb2.FeatureCellList | mb2.FeatureLocalUserPlane |
	mb2.FeatureFEC | mb2.FeatureROHC | mb2.FeatureIPv4v6

// action is the work on one GCS-Action-Request.
type action struct {
	*Server
	rules *bearer.Service
	as    *client
	peer  model.Peer
	// peerErr is set if the peer's record could not be updated. It fails every operation.
	peerErr error
}

// serve carries out the operations of a request, each on its own. It calls origin.Begun, if at all,
// when the last of them has its place in the order of its TMGI.
func (s *Server) serve(ctx context.Context, r newRequest, request mb2.Request, origin bearer.Request) *mb2.Answer {
	a := action{Server: s, rules: r.term.Rules, as: r.as.client}
	a.peer, a.peerErr = r.term.Peers.update(ctx, r.as.owner, func(peer *model.Peer) {
		notePeer(peer, r.as, request)
	})

	answer := s.newAnswer()
	if request.Allocation != nil {
		allocationOrigin := origin
		isLast := request.Deallocation == nil && len(request.Bearers) == 0
		if !isLast {
			allocationOrigin.Begun = nil
		}
		answer.Allocation = a.allocateAndRefresh(bearer.WithRequest(ctx, allocationOrigin), *request.Allocation)
	}
	if request.Deallocation != nil {
		answer.Deallocations = a.deallocate(ctx, request.Deallocation.TMGIs)
	}
	if len(request.Bearers) > 0 {
		answer.Bearers = a.serveBearers(ctx, request.Bearers, origin)
	}
	return answer
}

// newAnswer returns what every answer holds, a refusal too.
func (s *Server) newAnswer() *mb2.Answer {
	return &mb2.Answer{Features: supportedFeatures, RestartCounter: &s.epoch}
}

// notePeer puts in a peer's record what a request says of its sender.
func notePeer(peer *model.Peer, from sender, request mb2.Request) {
	peer.Host = from.name.Host
	peer.Realm = from.name.Realm
	peer.Alias = from.alias
	if request.Features != nil {
		peer.Heartbeat = *request.Features&mb2.FeatureHeartbeat != 0
		peer.CellList = *request.Features&mb2.FeatureCellList != 0
		peer.LocalUserPlane = *request.Features&mb2.FeatureLocalUserPlane != 0
		peer.IPv4v6 = *request.Features&mb2.FeatureIPv4v6 != 0
	}
}

// record counts and logs the outcome of an operation, and returns its result bits.
func (a action) record(ctx context.Context, operation string, err error, about ...slog.Attr) results {
	bits := resultsOf(err)
	a.countAndLog(ctx, operation, bits.label, err, about...)
	return bits
}

func (a action) countAndLog(ctx context.Context, operation, result string, err error, about ...slog.Attr) {
	a.metrics.operations.WithLabelValues(operation, result).Inc()
	attributes := append([]slog.Attr{slog.String("peer", a.as.host)}, about...)
	if err == nil {
		a.log.LogAttrs(ctx, slog.LevelDebug, operation, attributes...)
		return
	}
	attributes = append(attributes, slog.String("why", err.Error()))
	a.log.LogAttrs(ctx, slog.LevelWarn, operation+" refused", attributes...)
}

// lifetimeUntil is never 0, which would mean no limit.
func lifetimeUntil(expires time.Time) time.Duration { return max(time.Until(expires), time.Second) }
