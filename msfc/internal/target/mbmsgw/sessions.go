package mbmsgw

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"net/netip"
	"time"

	"github.com/msf-gateway/msf/internal/diameter"
	"github.com/msf-gateway/msf/msfc/internal/model"
)

// maxRefusals is how often a stop may be rejected for good before it is given up.
const maxRefusals = 3

var errEnded = errors.New("the MBMS-GW has just ended the session")

func (s *settings) exit(tunnel netip.AddrPort) model.Exit {
	exit := s.Exit
	exit.Tunnel = tunnel
	return exit
}

// Open implements [target.Network]. A session that the gateway or its MMEs may know
// already is started as a re-establishment, under the name that it has.
func (g *gateway) Open(ctx context.Context, b model.Bearer, leg model.Leg) error {
	o := g.settings.Load()
	plan := o.plan(b, leg)
	body := withTimes(plan, b, time.Now())
	s, was := g.begin(b.ID, leg)
	if was.ended() {
		return errEnded
	}
	if was.sent || was.Host != "" {
		body = diameter.Append(body, avpFlags.Uint32(reestablishment))
	}
	a, err := g.ask(ctx, start, was.ID, body)
	if err == nil && a.noTunnel == nil {
		g.accepted(s, o, plan, a)
		return nil
	}
	sent := was.sent || !errors.Is(err, errNotSent) && resultOf(err) == 0
	fault := model.Rejected
	if err == nil {
		err = fmt.Errorf("start: the answer is of no use: %w", a.noTunnel)
	} else {
		fault, err = g.diagnose(err)
	}
	// What the gateway still has of the session may be just why it refuses.
	if sent && fault == model.Rejected {
		sent = g.stop(ctx, b.ID, was.ID) != nil
	}
	g.mu.Lock()
	defer g.mu.Unlock()
	s.sent = sent
	s.up = false
	s.noteFault(fault)
	return err
}

// begin returns the session that a request is about to be sent for, and a copy of it as it is now.
func (g *gateway) begin(id model.ID, leg model.Leg) (*session, session) {
	g.mu.Lock()
	defer g.mu.Unlock()
	s := g.sessionOf(id, leg)
	s.waiting = true
	return s, *s
}

// noteFault keeps the reason of a session that the gateway has ended.
func (s *session) noteFault(fault model.Fault) {
	if !s.ended() {
		s.fault = fault
	}
}

// accepted notes a start or an update that has succeeded.
func (g *gateway) accepted(s *session, o *settings, plan []byte, a answer) {
	g.mu.Lock()
	defer g.mu.Unlock()
	s.Host, s.Counter, s.Origin, s.Digest = diameter.Fold(o.Peer.Host), a.counter, g.all.local.Host, digest(plan)
	s.sent, s.up, s.doubted, s.waiting = true, !s.ended(), false, false
	s.tunnel = cmp.Or(a.tunnel, s.tunnel)
	s.noteFault("")
}

// Update implements [target.Network].
func (g *gateway) Update(ctx context.Context, b model.Bearer, leg model.Leg) error {
	o := g.settings.Load()
	s, was := g.begin(b.ID, leg)
	g.mu.Lock()
	lost := g.gone(s) || s.ended()
	g.mu.Unlock()
	if !lost {
		plan := o.plan(b, leg)
		a, err := g.ask(ctx, update, was.ID, withTimes(plan, b, time.Now()))
		if err == nil {
			g.accepted(s, o, plan, a)
			return nil
		}
		if resultOf(err) != diameter.UnknownSession {
			fault, err := g.diagnose(err)
			g.mu.Lock()
			defer g.mu.Unlock()
			s.noteFault(fault)
			return err
		}
	}
	g.mu.Lock()
	defer g.mu.Unlock()
	s.sent = false
	s.up = false
	return nil
}

// Close implements [target.Network].
func (g *gateway) Close(ctx context.Context, b model.Bearer, leg model.Leg) error {
	g.mu.Lock()
	s := g.sessionOf(b.ID, leg)
	s.up = false
	s.waiting = true
	was := *s
	g.mu.Unlock()
	var err error
	if was.sent && !was.ended() {
		err = g.stop(ctx, b.ID, was.ID)
	}
	if err == nil {
		g.mu.Lock()
		defer g.mu.Unlock()
		delete(g.sessions, was.ID)
		return nil
	}
	fault, err := g.diagnose(err)
	g.mu.Lock()
	defer g.mu.Unlock()
	s.stopFailed = true
	s.noteFault(fault)
	if fault == model.Rejected {
		s.refusals++
	}
	return err
}

// Forget implements [target.Network]. A session that cannot be stopped is left to its duration.
func (g *gateway) Forget(b model.Bearer, leg model.Leg) bool {
	id := recordOf(leg).ID
	g.mu.Lock()
	defer g.mu.Unlock()
	s := g.sessions[id]
	switch {
	case s == nil || !s.sent || s.ended():
	case s.refusals >= maxRefusals:
		g.log.Warn("the MBMS-GW will not stop a session; it is left to its duration", "tmgi", b.TMGI, "flow", b.Flow)
	case !time.Now().Before(b.Expires) && (s.stopFailed || g.path.conn == nil):
	default:
		return false
	}
	delete(g.sessions, id)
	return true
}

// stop returns nil if the gateway no longer has a session.
func (g *gateway) stop(ctx context.Context, id model.ID, session string) error {
	_, err := g.ask(ctx, stop, session, identify(id))
	if resultOf(err) != diameter.UnknownSession {
		return err
	}
	return nil
}
