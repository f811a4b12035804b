package mbmsgw

import "github.com/msf-gateway/msf/internal/diameter"

// evidence is what a connection has shown of whether the gateway still has a session.
type evidence uint8

const (
	noEvidence evidence = iota
	// notRestarted means that the gateway has the Restart-Counter or the Origin-State-Id that it had then.
	notRestarted
	// accepted means that the gateway has accepted a start or an update.
	accepted
)

// noteRestartInfo takes in what the gateway has said of itself on the present connection. It needs g.mu.
func (g *gateway) noteRestartInfo(reported diameter.RestartInfo) {
	known := g.restartInfo
	g.restartInfo, _ = known.Update(reported)
	if g.restartInfo != known {
		g.checkForRestart()
	}
}

// checkForRestart has the sessions of an earlier run of the gateway started again. Each session holds the
// values of its own run, so this works for a restart that no msfc has witnessed too. It needs g.mu.
func (g *gateway) checkForRestart() {
	var lost int
	for _, s := range g.sessions {
		if !s.wasStarted() {
			continue
		}
		before := s.restartInfo()
		g.compareWithGateway(s)
		if !s.wasStarted() {
			lost++
		}
		if !s.wasStarted() || s.restartInfo() != before {
			g.reports.Changed(g.name, s.bearer)
		}
	}
	if lost > 0 {
		g.driver.metrics.restarts.WithLabelValues(g.name).Inc()
		g.log.Warn("the MBMS-GW has restarted; its sessions are re-established", "sessions", lost)
	}
}

// compareWithGateway judges a session that was started by the gateway's Restart-Counter and
// Origin-State-Id (TS 23.007 clause 17A.1). It needs g.mu.
func (g *gateway) compareWithGateway(s *session) {
	merged, restarted := s.restartInfo().Update(g.restartInfo)
	if restarted {
		g.prepareReestablishment(s)
		return
	}
	if s.evidence == noEvidence && isSameRun(s.restartInfo(), g.restartInfo) {
		s.evidence = notRestarted
	}
	// A value that the gateway reports for the first time holds for all that it is known to have.
	if s.evidence != noEvidence {
		s.record = s.withRestartInfo(merged)
	}
}

func isSameRun(then, now diameter.RestartInfo) bool {
	if then.HasCounter && now.HasCounter {
		return then.Counter == now.Counter
	}
	return then.StateID != 0 && then.StateID == now.StateID
}

// verifyUnknownSessions has an update sent for each session that a restart may have ended unnoticed.
func (g *gateway) verifyUnknownSessions() {
	g.mu.Lock()
	defer g.mu.Unlock()
	for _, s := range g.sessions {
		if s.up && s.evidence == noEvidence {
			g.verify(s)
		}
	}
}

// verify needs g.mu.
func (g *gateway) verify(s *session) {
	if !s.needsUpdate {
		s.needsUpdate = true
		g.reports.Changed(g.name, s.bearer)
	}
}
