package core

import (
	"context"
	"errors"
	"fmt"

	"github.com/msf-gateway/msf/msfc/internal/sbi"
)

// A core that restarts forgets its sessions and uses their Locations again, and there
// is no way to read a session. So before a Location is used, something must vouch for it:
//   - a refresh of the session's TMGI, if this core issued that and lets us;
//   - or else the connection, if it has lasted since the session was last known to be there;
//   - or else a probe: the same create again, which a core refuses while it has the session.

// belief is what probes have shown.
type belief struct {
	// In era, the core still had a session that was born in era since.
	era, since sbi.Era
	// forgot is when a probe last found a session gone.
	forgot sbi.Era
	// strict and lax say that the core has been seen to refuse, or to accept, a
	// second session with one identifier.
	strict, lax bool
	// first is the era in which this program started.
	first sbi.Era
}

var errUnsure = errors.New("the core may have restarted, and cannot say whether it still has the session")

// trusted reports whether a session needs no probe.
func (t *Target) trusted(s *session, now sbi.Era) bool {
	if t.belief.era == now && s.Born >= t.belief.since {
		s.seen = now
	}
	return s.seen == now
}

// vouch returns an era in which the session's Location may be used, unless it finds
// the session gone. A probe may put a new one in its place.
func (t *Target) vouch(ctx context.Context, s *session, p plan) (sbi.Era, error) {
	if s.witness != nil && !s.gone() {
		switch era, err := t.refresh(ctx, []*grant{s.witness}); {
		case err == nil || errors.Is(err, errExpiry):
			s.seen = era
			return era, nil
		case !s.gone() && !refusedForGood(err):
			return 0, err
		}
	}
	switch now := t.client.Era(); {
	case s.gone():
		return 0, nil
	case t.trusted(s, now):
		return now, nil
	case s.Shape != p.Shape:
		// We cannot word the same create any more. Only our own restart brings a new configuration.
		if now != t.belief.first {
			return 0, errUnsure
		}
		return now, nil
	}
	return t.probe(ctx, s, p)
}

func (t *Target) probe(ctx context.Context, s *session, p plan) (sbi.Era, error) {
	if p.LocationDependent = s.LocationDependent; p.AreaDigest != s.AreaDigest {
		p.Area, p.AreaDigest = s.Corner, digest(s.Corner)
	}
	defer t.rouse()
	fresh, era, err := t.create(ctx, "probe", s.line, p)
	switch cause := causeOf(err); {
	case fresh != nil:
		return t.probeAccepted(ctx, s, fresh, p, err)
	case cause == unknownTMGI:
		t.foundGone(s, era)
		return 0, nil
	case cause != alreadyCreated && cause != overlapping:
		s.Blind = s.Blind || sbi.MayHaveHappened(err)
		if refusedForGood(err) {
			s.asked = era
			return 0, fmt.Errorf("%w: %w", errUnsure, err)
		}
		return 0, err
	}
	t.belief.strict, s.asked = true, era
	switch {
	case t.trusted(s, era):
	case s.Blind && t.belief.forgot > max(s.seen, s.Born):
		t.orphan(s.line, "the answer to its create was lost")
		t.forget(s)
	case s.Blind:
		return 0, errUnsure
	case era >= t.belief.era:
		t.belief.era, t.belief.since, s.seen = era, s.Born, era
	}
	return era, nil
}

// probeAccepted handles a probe that has made a session. flaw is why that is of no use.
func (t *Target) probeAccepted(ctx context.Context, s, fresh *session, p plan, flaw error) (sbi.Era, error) {
	l := s.line
	l.Litter = append(l.Litter, fresh)
	// Acceptance means nothing from a core that takes every create, so we try that once.
	if b := &t.belief; !b.strict && !b.lax && !s.gone() {
		twin, _, err := t.create(ctx, "probe", l, p)
		if b.strict = causeOf(err) == alreadyCreated || causeOf(err) == overlapping; twin != nil {
			b.lax, l.Litter = true, append(l.Litter, twin)
			t.log.Warn("the core accepts a session twice, so sessions are made anew whenever the connection to it is lost")
		}
	}
	if t.belief.lax && fresh.Born == t.belief.first && !s.gone() {
		// Only we are known to have restarted.
		t.belief.era, t.belief.since = fresh.Born, 0
	} else if t.foundGone(s, fresh.Born); l.Current == s && flaw == nil && !fresh.gone() {
		l.Current = fresh
		for i := range l.Litter {
			if l.Litter[i] == fresh {
				l.Litter[i] = s
			}
		}
	}
	return fresh.Born, nil
}

func (t *Target) foundGone(s *session, era sbi.Era) {
	if !s.Deleting && !s.Stopped {
		t.belief.forgot = max(t.belief.forgot, era)
	}
	t.forget(s)
}

// suspects lists the live sessions that nothing vouches for in an era, and that have
// not been asked about in it.
func (t *Target) suspects(now sbi.Era) (found []*session) {
	for _, s := range t.located {
		if (s.witness == nil || s.witness.silent) && s == s.line.Current && !t.trusted(s, now) && s.asked != now {
			found = append(found, s)
		}
	}
	return found
}

// mayLearnOf reports whether a probe of some other session could yet vouch for s.
func (t *Target) mayLearnOf(s *session) bool {
	for _, other := range t.suspects(t.client.Era()) {
		if other != s && !other.Blind && other.Born <= s.Born {
			return true
		}
	}
	return false
}
