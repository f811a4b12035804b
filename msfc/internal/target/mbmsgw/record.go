package mbmsgw

import (
	"encoding/json"
	"net/netip"

	"github.com/msf-gateway/msf/internal/diameter"
	"github.com/msf-gateway/msf/msfc/internal/model"
	"github.com/msf-gateway/msf/msfc/internal/target"
)

const recordFormat = 1

// record is a leg's Session. Its JSON names are the stored format.
type record struct {
	Format int `json:"sgmb"`
	// ID is the Session-Id.
	ID string `json:"id"`
	// The rest is set once the session has been started: the gateway that accepted it
	// last, with its Restart-Counter then, from which of our nodes, and with what plan.
	Host    string  `json:"host,omitempty"`
	Counter *uint32 `json:"counter,omitempty"`
	Origin  string  `json:"origin,omitempty"`
	Digest  string  `json:"digest,omitempty"`
}

// recordOf returns the zero record for a leg that another kind of target has left.
func recordOf(leg model.Leg) (r record) {
	if json.Unmarshal([]byte(leg.Session), &r) != nil || r.Format != recordFormat {
		return record{}
	}
	return r
}

func (r record) String() string {
	r.Format = recordFormat
	text, _ := json.Marshal(r) // This type always can be.
	return string(text)
}

// session is all that is known of a leg. Nothing else knows that: the leg's observed state is read
// from it, and its Session is only the stored form. It needs gateway.mu.
type session struct {
	bearer model.ID
	record
	tunnel netip.AddrPort
	// sent means that the gateway may have it, and up that it has said so.
	sent, up bool
	// doubted means that the gateway must be asked, and waiting that the rules will try again.
	doubted, waiting bool
	// fault is why the last request failed, or why the gateway has ended it.
	fault model.Fault
	// successor is the leg's next record, once the gateway has ended this session.
	successor string
	// stopFailed means that a stop has failed, and refusals counts those that were rejected.
	stopFailed bool
	refusals   int
}

func (s *session) ended() bool { return s.successor != "" }

// sessionOf returns the session of a leg that [gateway.Observe] has named. It needs g.mu.
func (g *gateway) sessionOf(id model.ID, leg model.Leg) *session {
	r := recordOf(leg)
	if g.sessions[r.ID] == nil {
		g.sessions[r.ID] = &session{bearer: id, record: r}
	}
	return g.sessions[r.ID]
}

// gone reports whether the gateway is known not to have a session that was started. It needs g.mu.
func (g *gateway) gone(s *session) bool {
	return s.Host != diameter.Fold(g.settings.Load().Peer.Host) || s.Counter != nil && g.counter != nil && *g.counter > *s.Counter
}

func (g *gateway) newRecord() string { return record{ID: g.all.local.NewSession()}.String() }

// Resume implements [target.Network].
func (g *gateway) Resume(b model.Bearer, leg model.Leg) (outdated bool) {
	if recordOf(leg).ID != "" {
		g.mu.Lock()
		s := g.sessionOf(b.ID, leg)
		s.sent, s.up, s.waiting = true, leg.Carries(), leg.State() != model.Up
		s.tunnel = leg.Exit.Tunnel
		s.fault = leg.Fault
		g.mu.Unlock()
	}
	return g.Outdated(b, leg)
}

// Observe implements [target.Network]. It names a leg that has no session yet, or has had its last.
func (g *gateway) Observe(_ model.Bearer, leg model.Leg) target.Observation {
	r := recordOf(leg)
	seen := target.Observation{Session: leg.Session, Exit: leg.Exit, Fault: leg.Fault}
	g.mu.Lock()
	defer g.mu.Unlock()
	s := g.sessions[r.ID]
	switch {
	case s == nil && (r.ID == "" || r.Host != ""):
		seen.Session = g.newRecord()
	case s == nil:
	case s.ended():
		return target.Observation{Session: s.successor, Exit: leg.Exit, Fault: s.fault, Ended: true}
	default:
		// The media of a session that is gone stops at once: its port may be another's by now.
		seen.Open = s.up && !g.gone(s)
		seen.Session = s.String()
		seen.Doubted = s.doubted
		seen.Fault = s.fault
		seen.Ended = g.path.lost
		if seen.Open {
			seen.Exit = g.settings.Load().exit(s.tunnel)
		}
	}
	pathDown := g.path.conn == nil && g.path.tried == nil
	if pathDown && (!seen.Open || leg.State() != model.Up) {
		seen.Fault = g.path.fault()
	}
	return seen
}

// Outdated implements [target.Network]. A session that another of our nodes has spoken
// for is, since the gateway must learn where to send its end.
func (g *gateway) Outdated(b model.Bearer, leg model.Leg) bool {
	o := g.settings.Load()
	r := recordOf(leg)
	return r.Digest != digest(o.plan(b, leg)) || r.Host != diameter.Fold(o.Peer.Host) || r.Origin != g.all.local.Host || o.exit(leg.Exit.Tunnel) != leg.Exit
}
