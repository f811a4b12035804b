package mbmsgw

import (
	"context"
	"slices"
	"strings"
	"time"

	"github.com/msf-gateway/msf/msfc/internal/model"
)

const (
	// maxStopRefusals is how often a gateway may reject a stop before we give up.
	maxStopRefusals = 3
	// stopRetryTime is how long after its TMGI's expiry a stop is still tried. A session has no end of its
	// own, but a gateway gives up those of a BM-SC that stays away (TS 23.007 clause 20.2.3.3).
	stopRetryTime = time.Hour
)

// Close implements [target.Network].
func (g *gateway) Close(ctx context.Context, b model.Bearer, leg model.Leg) error {
	g.mu.Lock()
	s := g.sessionOf(b.ID, leg)
	s.up = false
	s.awaitsRetry = true
	// A stop that overtook its start would leave the session on the air.
	startIsPending := s.delayedStart != nil && !s.delayedStart.done
	if !startIsPending {
		s.delayedStart = nil
	}
	before := *s
	g.mu.Unlock()
	if startIsPending {
		return errStartPending
	}

	if err := g.stopSessions(ctx, &before); err != nil {
		return g.markStopFailed(s, err)
	}
	g.mu.Lock()
	defer g.mu.Unlock()
	g.prepareNewSession(s)
	return nil
}

// stopSessions takes a copy of a session, and returns nil if the gateway has nothing of it any more.
func (g *gateway) stopSessions(ctx context.Context, s *session) error {
	for _, sessionID := range s.sessionsToStop() {
		transferStop := g.settings.Load().changeTime(time.Now())
		body := slices.Concat(bearerAVPs(s.bearer), transferStop.avp(avpDataStop))
		if s.showsHeartbeat() {
			body = append(body, g.driver.restartCounterAVP()...)
		}
		_, err := g.request(ctx, actionStop, sessionID, body)

		// The gateway has refused an update of a replaced session before, most likely because it lacks it.
		refusedAgain := sessionID == s.Replaces && isPermanentFailure(err)
		if err != nil && !isUnknownSession(err) && !refusedAgain {
			return err
		}
	}
	return nil
}

// markStopFailed returns the error for the rules.
func (g *gateway) markStopFailed(s *session, err error) error {
	fault, err := g.diagnose(err)
	g.mu.Lock()
	defer g.mu.Unlock()
	s.stopFailed = true
	s.fault = fault
	if fault == model.Rejected {
		s.stopRefusals++
	}
	return err
}

// Forget implements [target.Network].
func (g *gateway) Forget(b model.Bearer, _ model.Leg) bool {
	g.mu.Lock()
	defer g.mu.Unlock()
	s := g.sessions[b.ID]
	if s != nil && len(s.sessionsToStop()) > 0 {
		cannotStop := s.stopFailed || g.path.lost
		outOfTime := cannotStop && time.Since(b.Expires) >= stopRetryTime
		if !outOfTime && s.stopRefusals < maxStopRefusals {
			return false
		}
		g.log.Warn("a session could not be stopped; if the MBMS-GW still has it, remove it there",
			"tmgi", b.TMGI, "flow", b.Flow, "session", strings.Join(s.sessionsToStop(), " and "))
	}
	g.removeSession(b.ID)
	return true
}
