package mbmsgw

import (
	"context"
	"time"

	"github.com/msf-gateway/msf/internal/diameter"
	"github.com/msf-gateway/msf/msfc/internal/mbms"
	"github.com/msf-gateway/msf/msfc/internal/model"
)

// retell is the pause before news that could not be stored is passed on again.
const retell = time.Second

// receive answers a gateway's request. The end of a session is answered once it is stored.
func (g *gateway) receive(conn *diameter.Conn, m *diameter.Message) {
	r, err := readRequest(m.Command(), m)
	if err == nil && diameter.Fold(r.from.Host) != diameter.Fold(conn.Peer.Host) {
		err = &diameter.Error{Code: diameter.AuthorizationRejected, Text: "the Origin-Host is not that of the connection"}
	}
	if err != nil {
		conn.Answer(m, err, nil)
		return
	}
	g.hear(r.counter)
	counter := diameter.Append(nil, mbms.RestartCounter.Uint32(g.all.env.Epoch))
	if m.Command() == diameter.ReAuth {
		conn.Answer(m, nil, append(diameter.Append(nil, mbms.Action.Uint32(uint32(heartbeat))), counter...))
		return
	}
	g.mu.Lock()
	defer g.mu.Unlock()
	s := g.sessions[r.session]
	switch {
	case s == nil:
		conn.Answer(m, &diameter.Error{Code: diameter.UnknownSession, Text: "unknown session"}, counter)
	case s.ended():
		conn.Answer(m, nil, counter)
	default:
		s.up, s.fault, s.successor = false, model.Rejected, g.newRecord()
		if r.noMedia {
			s.fault = model.NoMedia
		}
		g.all.metrics.terminations.WithLabelValues(g.name).Inc()
		g.log.Warn("the MBMS-GW has ended a session", "tmgi", s.bearer.TMGI, "flow", s.bearer.Flow, "fault", s.fault)
		g.spawn(func(ctx context.Context) {
			if !g.store(ctx, s) {
				return
			}
			g.mu.Lock()
			delete(g.sessions, r.session)
			g.mu.Unlock()
			conn.Answer(m, nil, counter)
		})
	}
}

// hear notes a message, and the Restart-Counter in it. A smaller one was overtaken (TS 23.007).
func (g *gateway) hear(counter *uint32) {
	g.heard.Add(1)
	g.mu.Lock()
	defer g.mu.Unlock()
	if counter == nil || g.counter != nil && *counter <= *g.counter {
		return
	}
	g.counter = counter
	if g.path.conn != nil {
		g.review()
	}
}

// review has the rules look at each leg, unless the gateway's counter vouches for it.
// It needs g.mu.
func (g *gateway) review() {
	lost := 0
	for _, s := range g.sessions {
		vouched := s.Counter != nil && g.counter != nil && *s.Counter == *g.counter
		s.doubted = s.doubted || s.up && !vouched
		if s.up && g.gone(s) {
			s.sent = false
			s.up = false
			lost++
		}
		if s.doubted || s.waiting {
			g.reports.Changed(g.name, s.bearer)
		}
	}
	if lost > 0 {
		g.all.metrics.restarts.WithLabelValues(g.name).Inc()
		g.log.Warn("the MBMS-GW has restarted; its sessions are re-established", "sessions", lost)
	}
}

// store has the end of a session stored, and reports whether that was done.
func (g *gateway) store(ctx context.Context, s *session) bool {
	for first := true; ; first = false {
		err := g.reports.Store(ctx, g.name, s.bearer)
		if err == nil || ctx.Err() != nil {
			return err == nil
		}
		if first {
			g.log.Warn("news from the MBMS-GW is not applied yet", "tmgi", s.bearer.TMGI, "flow", s.bearer.Flow, "why", err)
		}
		select {
		case <-time.After(retell):
		case <-ctx.Done():
			return false
		}
	}
}
