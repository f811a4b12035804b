package mbmsgw

import (
	"time"

	"github.com/msf-gateway/msf/msfc/internal/model"
	"github.com/msf-gateway/msf/msfc/internal/target"
)

// Resume implements [target.Network].
func (g *gateway) Resume(b model.Bearer, leg model.Leg) (outdated bool) {
	stored := recordOf(leg)
	if stored.ID == "" {
		return true
	}
	g.mu.Lock()
	defer g.mu.Unlock()
	s := g.sessionOf(b.ID, leg)
	if s.ID != stored.ID {
		return true // The target has another gateway.
	}
	s.mayExist = true
	s.up = leg.CarriesMedia()
	s.awaitsRetry = leg.State() != model.Up
	s.tunnel = leg.Exit.Tunnel
	s.fault = leg.Fault
	s.needsUpdate = s.up && time.Since(g.lastContact) >= longAbsence

	if s.isOfFirstRelease() && s.FixedDigest == "" {
		// One update takes the end off the session's duration, and leaves its media alone.
		s.needsUpdate = true
		s.FixedDigest = fixedDigest(b, leg)
		_, areaErr := g.settings.Load().areaOf(b, leg)
		s.ExpectsCellList = areaErr != nil
	}
	if s.showsHeartbeat() {
		g.heartbeatAgreed = true
	}
	if s.Features != nil && s.Features.has(featureCellList) {
		g.cellListAgreed = true
	}
	return g.Outdated(b, leg)
}

// Observe implements [target.Network]. It gives a Session-Id to a leg that has none yet.
func (g *gateway) Observe(b model.Bearer, leg model.Leg) target.Observation {
	g.mu.Lock()
	defer g.mu.Unlock()
	observed := target.Observation{Session: leg.Session, Exit: leg.Exit}
	switch {
	case recordOf(leg).ID == "":
		g.removeSession(b.ID)
		observed.Session = record{ID: g.driver.local.NewSession()}.marshal()
	case g.sessions[b.ID] != nil:
		s := g.sessionOf(b.ID, leg)
		// The media of a lost session stops at once, since its port may be another session's by now.
		observed.Open = s.up
		observed.Session = s.marshal()
		observed.Unverified = s.needsUpdate
		observed.Fault = s.fault
		observed.Ended = s.terminated || g.path.lost
		if s.up {
			observed.Exit = g.settings.Load().exitTo(s.tunnel)
		}
		if s.terminated {
			return observed
		}
	}

	pathIsDown := g.path.downReason != nil && g.path.firstAttempt == nil
	needsGateway := !observed.Open || leg.State() != model.Up
	if pathIsDown && needsGateway {
		observed.Fault = g.path.fault()
	}
	return observed
}

// Outdated implements [target.Network].
func (g *gateway) Outdated(b model.Bearer, leg model.Leg) bool {
	sameExit := g.settings.Load().exitTo(leg.Exit.Tunnel) == leg.Exit
	return !sameExit || g.isOutdated(recordOf(leg), b, leg)
}

// isOutdated reports whether the gateway has something else than a leg calls for. A session that another
// node of the cluster has last started or updated is outdated too, since the gateway must learn where
// to send its termination.
func (g *gateway) isOutdated(r record, b model.Bearer, leg model.Leg) bool {
	current := g.settings.Load()
	avps, err := current.sessionAVPs(b, leg, r)
	sameAVPs := err == nil && r.Digest == digest(avps)
	sameNodes := r.Host == current.peerHost() && r.Origin == g.driver.local.Host
	return !sameAVPs || !sameNodes
}
