package mbmsgw

import (
	"context"
	"slices"
	"time"

	"github.com/msf-gateway/msf/internal/backoff"
	"github.com/msf-gateway/msf/internal/diameter"
	"github.com/msf-gateway/msf/msfc/internal/mbms"
	"github.com/msf-gateway/msf/msfc/internal/model"
)

// storeRetryPause is the pause before the end of a session that could not be stored is reported again.
const storeRetryPause = time.Second

// receive answers a gateway's request.
func (g *gateway) receive(conn *diameter.Conn, message *diameter.Message) {
	request, err := decodeRequest(message.Command(), message)
	if err != nil {
		conn.Answer(message, err, nil)
		return
	}
	if diameter.Fold(request.origin.Host) != diameter.Fold(conn.Peer.Host) {
		const text = "the Origin-Host is not that of the connection"
		conn.Answer(message, &diameter.Error{Code: diameter.AuthorizationRejected, Text: text}, nil)
		return
	}

	reported := message.RestartInfo()
	g.noteReceived(conn, reported)
	if message.Command() == diameter.ReAuth {
		conn.Answer(message, nil, g.handleHeartbeat(request))
		return
	}
	g.handleTermination(request, func(err error) {
		var counter []byte
		if reported.HasCounter {
			counter = g.driver.restartCounterAVP()
		}
		conn.Answer(message, err, counter)
	})
}

// handleHeartbeat returns the AVPs of the answer. It lists the common features if the gateway has listed its own.
func (g *gateway) handleHeartbeat(request gatewayRequest) []byte {
	avps := slices.Concat(actionHeartbeat.avp(), g.driver.restartCounterAVP())
	if request.features == nil {
		return avps
	}
	common := *request.features & ourFeatures
	g.mu.Lock()
	defer g.mu.Unlock()
	g.cellListAgreed = common.has(featureCellList)
	g.setHeartbeatAgreed(common.has(featureHeartbeat))
	return diameter.Append(avps, mbms.FeaturesOf(uint32(common)))
}

// handleTermination takes a Session-Termination-Request. It answers once the end of the session is stored.
func (g *gateway) handleTermination(request gatewayRequest, answer func(error)) {
	g.mu.Lock()
	defer g.mu.Unlock()
	s := g.bySessionID[request.sessionID]
	if s == nil {
		answer(&diameter.Error{Code: diameter.UnknownSession, Text: "unknown session"})
		return
	}
	isRepeat := s.ID != request.sessionID
	if isRepeat {
		answer(nil)
		return
	}

	g.markTerminated(s, request)
	g.driver.metrics.terminations.WithLabelValues(g.name).Inc()
	id := s.bearer
	g.log.Warn("the MBMS-GW has ended a session", "tmgi", id.TMGI, "flow", id.Flow, "fault", s.fault)

	g.bySessionID[request.sessionID] = s
	g.spawn(func(ctx context.Context) {
		if !g.storeTermination(ctx, id) {
			return
		}
		g.mu.Lock()
		delete(g.bySessionID, request.sessionID)
		g.mu.Unlock()
		answer(nil)
	})
}

// markTerminated needs g.mu.
func (g *gateway) markTerminated(s *session, request gatewayRequest) {
	switch {
	case request.timedOut && s.isOfFirstRelease():
		// The gateway has kept to the duration of the start, but the bearer is to go on.
		g.prepareNewSession(s)
	case request.userPlaneFailure:
		g.prepareReestablishment(s) // TS 23.007 clause 20.3.3.1.
		s.terminated = true
		s.fault = model.NoMedia
	default:
		g.prepareNewSession(s)
		s.terminated = true
		s.fault = model.Rejected
	}
}

// storeTermination has the end of a bearer's session stored. It returns false if ctx ends first.
func (g *gateway) storeTermination(ctx context.Context, id model.ID) bool {
	for attempt := 1; ; attempt++ {
		err := g.reports.Store(ctx, g.name, id)
		if err == nil {
			return true
		}
		if ctx.Err() != nil {
			return false
		}
		if attempt == 1 {
			g.log.Warn("the MBMS-GW has ended a session, but that cannot be stored yet; will keep trying",
				"tmgi", id.TMGI, "flow", id.Flow, "why", err)
		}
		if !backoff.Sleep(ctx, storeRetryPause) {
			return false
		}
	}
}

// noteReceived takes in an SGmb message of the gateway.
func (g *gateway) noteReceived(conn *diameter.Conn, reported diameter.RestartInfo) {
	g.received.Add(1)
	g.mu.Lock()
	defer g.mu.Unlock()
	if conn == g.path.conn {
		g.noteRestartInfo(reported)
		g.path.unanswered = nil
		g.endSilence()
	}
}

// noteWatchdog takes in a change of the Origin-State-Id in the base protocol's messages.
func (g *gateway) noteWatchdog(conn *diameter.Conn) {
	reported := conn.PeerRestartInfo()
	g.mu.Lock()
	defer g.mu.Unlock()
	if conn == g.path.conn {
		g.noteRestartInfo(reported)
	}
}
