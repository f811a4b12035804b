package mbmsgw

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/msf-gateway/msf/internal/diameter"
	"github.com/msf-gateway/msf/msfc/internal/model"
	"github.com/msf-gateway/msf/msfc/internal/target"
)

// maxStopRefusals is how often a gateway may reject a stop before we give up.
const maxStopRefusals = 3

var errTerminated = errors.New("the MBMS-GW has just ended the session")

// Open implements [target.Network]. A session that the gateway or its MMEs may know
// already is started as a re-establishment, under the Session-Id that it has.
func (g *gateway) Open(ctx context.Context, b model.Bearer, leg model.Leg) error {
	current := g.settings.Load()
	avps := current.sessionAVPs(b, leg)
	body := appendTimes(avps, b, time.Now())
	s, before := g.beginRequest(b.ID, leg)
	if before.isTerminated() {
		return errTerminated
	}
	if before.mayExist || before.wasStarted() {
		body = diameter.Append(body, avpFlags.Uint32(flagReestablishment))
	}

	answer, err := g.request(ctx, actionStart, before.ID, body)
	if err == nil && answer.tunnelErr == nil {
		g.markAccepted(s, current, avps, answer)
		return nil
	}

	refusedOrNotSent := errors.Is(err, errNotSent) || resultOf(err) != 0
	mayExist := before.mayExist || !refusedOrNotSent
	fault := model.Rejected
	if err == nil {
		err = fmt.Errorf("start: the answer is of no use: %w", answer.tunnelErr)
	} else {
		fault, err = g.diagnose(err)
	}
	// What the gateway still has of the session may be the very reason why it refuses.
	if mayExist && fault == model.Rejected {
		stopErr := g.stopSession(ctx, b.ID, before.ID)
		mayExist = stopErr != nil
	}

	g.mu.Lock()
	defer g.mu.Unlock()
	s.mayExist = mayExist
	s.up = false
	s.setFault(fault)
	return err
}

// beginRequest returns the session that a request is about to be sent for, and a copy of it as it is now.
func (g *gateway) beginRequest(id model.ID, leg model.Leg) (s *session, before session) {
	g.mu.Lock()
	defer g.mu.Unlock()
	s = g.sessionOf(id, leg)
	s.awaitsRetry = true
	return s, *s
}

// markAccepted records a start or an update that has succeeded.
func (g *gateway) markAccepted(s *session, sentWith *settings, avps []byte, answer reAuthAnswer) {
	g.mu.Lock()
	defer g.mu.Unlock()
	s.Host = sentWith.peerHost()
	s.RestartCounter = answer.restartCounter
	s.Origin = g.driver.local.Host
	s.Digest = digest(avps)

	s.mayExist = true
	s.up = !s.isTerminated()
	s.needsVerify = false
	s.awaitsRetry = false
	s.tunnel = cmp.Or(answer.tunnel, s.tunnel)
	s.setFault("")
}

// Update implements [target.Network]. It is no error if the gateway has lost the session:
// the leg is then observed as not open.
func (g *gateway) Update(ctx context.Context, b model.Bearer, leg model.Leg) error {
	current := g.settings.Load()
	s, before := g.beginRequest(b.ID, leg)
	g.mu.Lock()
	lost := g.hasLost(s) || s.isTerminated()
	g.mu.Unlock()
	if lost {
		g.markLost(s)
		return nil
	}

	avps := current.sessionAVPs(b, leg)
	answer, err := g.request(ctx, actionUpdate, before.ID, appendTimes(avps, b, time.Now()))
	if err == nil {
		g.markAccepted(s, current, avps, answer)
		return nil
	}
	if resultOf(err) == diameter.UnknownSession {
		g.markLost(s)
		return nil
	}

	fault, err := g.diagnose(err)
	g.mu.Lock()
	defer g.mu.Unlock()
	s.setFault(fault)
	return err
}

// markLost records that the gateway does not have a session.
func (g *gateway) markLost(s *session) {
	g.mu.Lock()
	defer g.mu.Unlock()
	s.mayExist = false
	s.up = false
}

// Close implements [target.Network].
func (g *gateway) Close(ctx context.Context, b model.Bearer, leg model.Leg) error {
	g.mu.Lock()
	s := g.sessionOf(b.ID, leg)
	s.up = false
	s.awaitsRetry = true
	before := *s
	g.mu.Unlock()

	if before.needsStop() {
		if err := g.stopSession(ctx, b.ID, before.ID); err != nil {
			return g.markStopFailed(s, err)
		}
	}
	g.mu.Lock()
	defer g.mu.Unlock()
	delete(g.sessions, before.ID)
	return nil
}

// markStopFailed returns the error for the rules.
func (g *gateway) markStopFailed(s *session, err error) error {
	fault, err := g.diagnose(err)
	g.mu.Lock()
	defer g.mu.Unlock()
	s.stopFailed = true
	s.setFault(fault)
	if fault == model.Rejected {
		s.stopRefusals++
	}
	return err
}

// Forget implements [target.Network]. A session that cannot be stopped is left to run out.
func (g *gateway) Forget(b model.Bearer, leg model.Leg) bool {
	sessionID := recordOf(leg).ID
	g.mu.Lock()
	defer g.mu.Unlock()
	s := g.sessions[sessionID]
	if s != nil && s.needsStop() {
		hasRunOut := !time.Now().Before(b.Expires)
		cannotStop := s.stopFailed || g.path.conn == nil
		if s.stopRefusals >= maxStopRefusals {
			g.log.Warn("the MBMS-GW will not stop a session; it is left to its duration",
				"tmgi", b.TMGI, "flow", b.Flow)
		} else if !hasRunOut || !cannotStop {
			return false
		}
	}
	delete(g.sessions, sessionID)
	return true
}

// stopSession returns nil if the gateway no longer has the session.
func (g *gateway) stopSession(ctx context.Context, id model.ID, sessionID string) error {
	_, err := g.request(ctx, actionStop, sessionID, bearerAVPs(id))
	if resultOf(err) == diameter.UnknownSession {
		return nil
	}
	return err
}

// Resume implements [target.Network].
func (g *gateway) Resume(b model.Bearer, leg model.Leg) (outdated bool) {
	if recordOf(leg).ID != "" {
		g.mu.Lock()
		s := g.sessionOf(b.ID, leg)
		s.mayExist = true
		s.up = leg.CarriesMedia()
		s.awaitsRetry = leg.State() != model.Up
		s.tunnel = leg.Exit.Tunnel
		s.fault = leg.Fault
		g.mu.Unlock()
	}
	return g.Outdated(b, leg)
}

// Observe implements [target.Network]. It gives a new Session-Id to a leg that has none yet,
// or whose session is over.
func (g *gateway) Observe(_ model.Bearer, leg model.Leg) target.Observation {
	stored := recordOf(leg)
	observed := target.Observation{Session: leg.Session, Exit: leg.Exit, Fault: leg.Fault}
	g.mu.Lock()
	defer g.mu.Unlock()
	s := g.sessions[stored.ID]
	switch {
	case s == nil:
		if stored.ID == "" || stored.wasStarted() {
			observed.Session = g.newRecord()
		}
	case s.isTerminated():
		return target.Observation{Session: s.successor, Exit: leg.Exit, Fault: s.fault, Ended: true}
	default:
		// The media of a lost session stops at once, since its port may be another session's by now.
		observed.Open = s.up && !g.hasLost(s)
		observed.Session = s.marshal()
		observed.Unverified = s.needsVerify
		observed.Fault = s.fault
		observed.Ended = g.path.lost
		if observed.Open {
			observed.Exit = g.settings.Load().exitTo(s.tunnel)
		}
	}

	pathIsDown := g.path.conn == nil && g.path.firstAttempt == nil
	needsGateway := !observed.Open || leg.State() != model.Up
	if pathIsDown && needsGateway {
		observed.Fault = g.path.fault()
	}
	return observed
}

// Outdated implements [target.Network]. A session that another node of the cluster has last
// started or updated is outdated too, since the gateway must learn where to send its termination.
func (g *gateway) Outdated(b model.Bearer, leg model.Leg) bool {
	current := g.settings.Load()
	stored := recordOf(leg)
	sameAVPs := stored.Digest == digest(current.sessionAVPs(b, leg))
	sameNodes := stored.Host == current.peerHost() && stored.Origin == g.driver.local.Host
	sameExit := current.exitTo(leg.Exit.Tunnel) == leg.Exit
	return !sameAVPs || !sameNodes || !sameExit
}
