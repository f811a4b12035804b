package core

import (
	"context"
	"errors"
	"fmt"
	"slices"

	"github.com/msf-gateway/msf/msfc/internal/sbi"
)

// A core that restarts forgets its sessions and uses their Locations again, and there
// is no way to read a session. So before a Location is used, something must vouch for it:
//   - a refresh of the session's TMGI, if this core issued that and lets us;
//   - and the connection, if it has lasted since the session was last known to be there;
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

// witnessSuffices reports whether a refresh is all the proof that we ask. A core might keep
// its TMGIs through a restart. But a probe can do harm: in a core that accepts it, a second
// session on a multicast channel takes the media of the first.
func (t *Target) witnessSuffices(s *session, now sbi.Era) bool {
	return s.witness != nil && !s.witness.silent && (t.o().Exit.Interface != "" || t.belief.lax || now == t.belief.first)
}

// vouch returns an era in which the session's Location may be used, unless it finds
// the session gone. A probe may put a new one in its place.
func (t *Target) vouch(ctx context.Context, s *session, p plan) (sbi.Era, error) {
	witnessed := false
	if s.witness != nil && !s.gone() {
		era, err := t.refresh(ctx, []*grant{s.witness})
		witnessed = err == nil || errors.Is(err, errExpiry)
		if witnessed && t.witnessSuffices(s, era) {
			return era, nil
		} else if !witnessed && !s.gone() && !refusedForGood(err) {
			return 0, err
		}
	}
	now := t.client.Era()
	err := errUnsure
	switch {
	case s.gone():
		return 0, nil
	case t.trusted(s, now):
		return now, nil
	case s.Shape == p.Shape:
		now, err = t.probe(ctx, s, p)
	case now == t.belief.first:
		// We cannot word the same create any more, but only we are known to have restarted.
		return now, nil
	}
	if errors.Is(err, errUnsure) && witnessed {
		s.seen = now
		err = nil
	}
	return now, err
}

// crowdedProbes is how often a core must say that it is full, for us to believe that it
// has not just started. It would stay full if we deleted nothing.
const crowdedProbes = 3

func (t *Target) probe(ctx context.Context, s *session, p plan) (sbi.Era, error) {
	p.LocationDependent = s.LocationDependent
	if p.AreaDigest != s.AreaDigest {
		p.Area, p.AreaDigest = s.Corner, digest(s.Corner)
	}
	defer t.rouse()
	fresh, era, err := t.create(ctx, "probe", s.line, p)
	s.crowded++
	if causeOf(err) != insufficientResources {
		s.crowded = 0
	}
	switch {
	case fresh != nil:
		return t.probeAccepted(ctx, s, fresh, p, err)
	case causeOf(err) == unknownTMGI:
		t.foundGone(s, era)
		return era, nil
	case s.crowded >= crowdedProbes && !s.Blind:
		s.seen = era
		return era, nil
	case clashes(err):
	case refusedForGood(err):
		s.asked = era
		return era, fmt.Errorf("%w: %w", errUnsure, err)
	default:
		s.Blind = s.Blind || sbi.MayHaveHappened(err)
		return era, err
	}
	t.belief.strict = true
	s.asked = era
	switch {
	case t.trusted(s, era):
	case s.Blind && t.belief.forgot > max(s.seen, s.Born):
		t.orphan(s.line, "the core has restarted, and refuses a session in its place")
		t.forget(s)
	case s.Blind:
		return era, errUnsure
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
	b := &t.belief
	if !b.strict && !b.lax && !s.gone() {
		twin, _, err := t.create(ctx, "probe", l, p)
		b.strict = clashes(err)
		if twin != nil {
			b.lax = !fresh.gone()
			l.Litter = append(l.Litter, twin)
		}
	}
	switch {
	case !t.belief.lax || s.gone():
	case t.witnessSuffices(s, fresh.Born):
		return fresh.Born, nil
	case fresh.Born == t.belief.first:
		// Only we are known to have restarted.
		t.belief.era = fresh.Born
		t.belief.since = 0
		return fresh.Born, nil
	default:
		t.orphan(l, "the connection was lost, and this core accepts a session twice")
	}
	t.foundGone(s, fresh.Born)
	if l.Current == s && flaw == nil && !fresh.gone() {
		l.Current, l.Litter[slices.Index(l.Litter, fresh)] = fresh, s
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
		if !t.witnessSuffices(s, now) && s == s.line.Current && !s.gone() && !t.trusted(s, now) && s.asked != now {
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
