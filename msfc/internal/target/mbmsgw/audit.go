package mbmsgw

import (
	"time"

	"github.com/msf-gateway/msf/internal/diameter"
)

const (
	// auditDelay keeps the audit out of a restart, and off a path that flaps.
	auditDelay = 30 * time.Second
	// auditRate is how many sessions are verified in a second while none is found lost. The gateway passes
	// each update on to its MMEs, and the stops of ended calls wait in the same queue.
	auditRate = 100
	// auditGrowth is how many more are verified for each that is found lost, since their calls are
	// then likely to be off the air too.
	auditGrowth = 10
)

// audit has one update sent for each session from before a connection. A gateway that has not restarted
// may still have ended them while it could not tell us, not least because we were away
// (TS 23.007 clause 20.2.3.3).
func (g *gateway) audit(conn *diameter.Conn) {
	due := time.After(auditDelay)
	for {
		select {
		case <-due:
		case <-conn.Done():
			return
		}
		if !g.auditNextSessions() {
			return
		}
		due = time.After(time.Second)
	}
}

// auditNextSessions reports whether any are left.
func (g *gateway) auditNextSessions() (more bool) {
	g.mu.Lock()
	defer g.mu.Unlock()
	allowance := auditRate + auditGrowth*g.foundLost
	g.foundLost = 0
	for _, s := range g.sessions {
		if !s.up || s.evidence == accepted || s.needsUpdate {
			continue
		}
		if allowance == 0 {
			return true
		}
		allowance--
		g.verify(s)
	}
	return false
}
