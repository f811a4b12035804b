package mbmsgw

import (
	"errors"
	"time"

	"github.com/msf-gateway/msf/internal/diameter"
)

const (
	// probeTimeout is how long the answer to a watchdog request may take.
	probeTimeout = 3 * time.Second
	// livenessInterval is how often the connection is looked at.
	livenessInterval = 500 * time.Millisecond
	// longAbsence is the time without contact after which a gateway may have given us up, and ended our sessions.
	longAbsence = 15 * time.Second
)

var errUnresponsive = errors.New("it has fallen silent, and does not answer the watchdog")

// watchLiveness keeps the status true until a connection ends. It notices silence sooner than the heartbeat
// and the connection's own watchdog, but leaves it to them to decide when sessions are given up.
func (g *gateway) watchLiveness(conn *diameter.Conn) {
	ticker := time.NewTicker(livenessInterval)
	defer ticker.Stop()
	prober := diameter.Prober{Timeout: probeTimeout}
	for {
		if prober.Answers(conn) {
			g.markResponsive(conn, prober.HeardAt())
		} else {
			g.markUnresponsive(conn)
		}
		select {
		case <-ticker.C:
		case <-conn.Done():
			return
		}
	}
}

func (g *gateway) markResponsive(conn *diameter.Conn, heardAt time.Time) {
	g.mu.Lock()
	defer g.mu.Unlock()
	if conn == g.path.conn {
		g.path.unresponsive = nil
		g.noteContact(heardAt)
	}
}

// markUnresponsive also ends a connection on which no session depends. A new one finds a gateway that is back
// within seconds, while TCP repeats its segments at ever longer intervals.
func (g *gateway) markUnresponsive(conn *diameter.Conn) {
	g.mu.Lock()
	defer g.mu.Unlock()
	if conn != g.path.conn {
		return
	}
	g.path.unresponsive = errUnresponsive
	if len(g.sessions) == 0 {
		conn.Abort(errUnresponsive)
	}
}

// noteContact has every session verified after a long time without contact. The gateway may then have ended
// them without a restart (TS 23.007 clause 20.2.3.3). It needs g.mu.
func (g *gateway) noteContact(at time.Time) {
	wasLongAbsent := at.Sub(g.lastContact) >= longAbsence
	g.lastContact = at
	if !wasLongAbsent {
		return
	}
	for _, s := range g.sessions {
		if s.up {
			g.verify(s)
		}
	}
}
