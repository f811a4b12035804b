package core

import (
	"encoding/json"
	"net/netip"
	"slices"
	"strings"

	"github.com/msf-gateway/msf/msfc/internal/model"
	"github.com/msf-gateway/msf/msfc/internal/sbi"
	"github.com/msf-gateway/msf/msfc/internal/target"
	"github.com/msf-gateway/msf/tmgimap"
)

// The JSON names in this file, and those of digests, are the stored format of a leg's Session.

// line is all that one leg has at the core. Nothing else knows that: the leg's observed state is
// read from it, and its Session is only the stored form.
type line struct {
	id model.ID
	// Current is the session that serves the leg. Litter is to be deleted.
	Current *session   `json:"current,omitempty"`
	Litter  []*session `json:"litter,omitempty"`

	// busy is set while an errand runs.
	busy bool
	// check asks the next Update to find out whether the core still has Current.
	check bool
}

// session is the result of one create.
type session struct {
	// Token is the secret in its callback.
	Token string `json:"token"`
	// Location is empty once the session is known to be gone.
	Location string `json:"location,omitempty"`
	// Root is the url that the target had.
	Root         string         `json:"root,omitempty"`
	Subscription string         `json:"subscription,omitempty"`
	Tunnel       netip.AddrPort `json:"tunnel,omitzero"`
	Born         sbi.Era        `json:"born"`
	// Callbacks is the root of the URI that its notifications go to, if the core took one.
	Callbacks   string  `json:"callbacks,omitempty"`
	AreaSession *uint16 `json:"area_session,omitempty"`
	digests
	// Corner is some of its area, with which a second create would clash.
	Corner            areaJSON `json:"corner"`
	LocationDependent bool     `json:"location_dependent,omitempty"`
	// Side is the TMGI that the core gave to a session that is identified by its (S,G).
	Side tmgimap.TMGI `json:"side,omitzero"`
	// OnAir and Stopped are what the core has reported.
	OnAir   bool `json:"on_air,omitempty"`
	Stopped bool `json:"stopped,omitempty"`
	// Blind means that the core may have another session in its place, so a create
	// that is refused says nothing of this one.
	Blind bool `json:"blind,omitempty"`
	// Deleting means that a DELETE may have been carried out.
	Deleting bool `json:"deleting,omitempty"`

	line *line
	// witness is its TMGI, if this core issued that. They are lost together.
	witness *grant
	// seen is the last era in which it was known to be there, and asked the last in
	// which we tried to find out.
	seen, asked sbi.Era
	// tmgiExpired means that the core has ended it because the bearer's own TMGI ran out there.
	tmgiExpired bool
	// crowded counts the probes in a row that met a full core.
	crowded int
}

func (s *session) gone() bool { return s.Location == "" || s.witness != nil && s.witness.lost }

func (l *line) sessions() []*session {
	if l.Current == nil {
		return l.Litter
	}
	return append(slices.Clip(l.Litter), l.Current)
}

// retire makes litter of the current session.
func (l *line) retire() {
	l.Litter = l.sessions()
	l.Current = nil
	l.check = false
}

// open reports whether the line has a session that is meant to take media.
func (l *line) open() bool { return l.Current != nil && !l.Current.Deleting && !l.Current.Stopped }

// Observe implements [target.Network].
func (t *Target) Observe(b model.Bearer, leg model.Leg) target.Observation {
	t.mu.Lock()
	defer t.mu.Unlock()
	seen := target.Observation{Exit: leg.Exit, TMGILost: t.hasLost(b.TMGI)}
	l := t.lines[b.TMGI][b.Flow]
	if l == nil || len(l.sessions()) == 0 {
		return seen
	}
	seen.Session = l.record()
	s := l.Current
	if s != nil {
		seen.Open, seen.Ended, seen.Confirmed, seen.Exit = l.open(), s.Stopped, s.OnAir, t.exit(s)
		seen.Doubted = s.gone() || l.check || t.deaf(s)
		seen.TMGILost = seen.TMGILost || s.tmgiExpired
	}
	return seen
}

func (l *line) record() string {
	text, _ := json.Marshal(l) // These types always can be.
	return string(text)
}

func (t *Target) exit(s *session) model.Exit {
	exit := t.o().Exit
	if exit.Interface == "" {
		exit.Tunnel = s.Tunnel
	}
	return exit
}

// lineOf returns the line of a bearer, which may be new.
func (t *Target) lineOf(id model.ID) *line {
	if t.lines[id.TMGI] == nil {
		t.lines[id.TMGI] = map[uint16]*line{}
	}
	if t.lines[id.TMGI][id.Flow] == nil {
		t.lines[id.TMGI][id.Flow] = &line{id: id}
	}
	return t.lines[id.TMGI][id.Flow]
}

// prune forgets a line that holds nothing.
func (t *Target) prune(l *line) {
	flows := t.lines[l.id.TMGI]
	if flows[l.id.Flow] == l && !l.busy && len(l.sessions()) == 0 {
		delete(flows, l.id.Flow)
		if len(flows) == 0 {
			delete(t.lines, l.id.TMGI)
		}
	}
}

// siblings lists the sessions of a line's TMGI that belong to other flows.
func (t *Target) siblings(l *line) (found []*session) {
	for _, other := range t.lines[l.id.TMGI] {
		if other != l {
			found = append(found, other.sessions()...)
		}
	}
	return found
}

// locate records where a session is. A core that hands out a Location again no
// longer has what was there.
func (t *Target) locate(s *session, location string) {
	old := t.located[location]
	if old != nil {
		if !old.Deleting && old.line != s.line && t.trusted(old, t.client.Era()) {
			t.client.Doubt()
		}
		t.forget(old)
		t.changed(old.line.id)
	}
	s.Location = location
	t.located[location] = s
}

// forget makes sure that a session's Location is never used again.
func (t *Target) forget(s *session) {
	if t.located[s.Location] == s {
		delete(t.located, s.Location)
	}
	s.Location = ""
	s.Subscription = ""
}

// Resume implements [target.Network].
func (t *Target) Resume(b model.Bearer, leg model.Leg) (outdated bool) {
	p := t.plan(b)
	t.mu.Lock()
	defer t.mu.Unlock()
	l := t.lineOf(b.ID)
	defer t.prune(l)
	if leg.Session == "" {
		if !leg.Wanted {
			t.orphan(l, "msfc stopped while it was being created")
		}
		return leg.Carries() // The name was that of a target of another type.
	}
	err := json.Unmarshal([]byte(leg.Session), l)
	if err != nil || slices.Contains(l.Litter, nil) {
		l.Current = nil
		l.Litter = nil
		t.orphan(l, "its record is damaged")
		return true
	}
	for _, s := range l.sessions() {
		t.revive(l, s)
		// The answer to a DELETE may have come too late to be stored.
		s.Deleting = s.Deleting || s != l.Current || !leg.Wanted
	}
	s := l.Current
	if s == nil {
		return true
	}
	if leg.State() == model.Stale {
		s.AreaDigest, s.QoSDigest = unsure(s.AreaDigest), unsure(s.QoSDigest) // So may that to a PATCH.
	}
	return s.digests != p.digests || t.exit(s) != leg.Exit
}

// Outdated implements [target.Network].
func (t *Target) Outdated(b model.Bearer, leg model.Leg) bool {
	p := t.plan(b)
	t.mu.Lock()
	defer t.mu.Unlock()
	l := t.lines[b.TMGI][b.Flow]
	if l == nil || l.Current == nil {
		return true
	}
	if p.Area.empty() {
		p.AreaDigest = l.Current.AreaDigest
		p.FSADigest = l.Current.FSADigest
	}
	return l.Current.digests != p.digests || t.exit(l.Current) != leg.Exit || l.record() != leg.Session
}

// revive enters a stored session in the indexes.
func (t *Target) revive(l *line, s *session) {
	s.line, t.byToken[s.Token], s.witness = l, s, t.grants[l.id.TMGI]
	if t.hasMoved(s) {
		t.move(s)
	}
	if s.Side.IsValid() {
		t.lend(s, s.Side)
	} else if s.witness != nil && !s.witness.leased {
		s.witness = nil
	}
	// If two records name one Location, the core gave it to the younger.
	other := t.located[s.Location]
	if other != nil && other.Born > s.Born {
		t.forget(s)
	} else if s.Location != "" {
		t.locate(s, s.Location)
	}
}

// hasMoved reports whether the target has another url than when the session was made.
func (t *Target) hasMoved(s *session) bool {
	return strings.HasPrefix(s.Location, s.Root+"/") && s.Root != "" && t.root() != "" && t.root() != s.Root
}

// move follows the core. If it is another one, nothing will vouch for the session.
func (t *Target) move(s *session) {
	s.Location, s.Subscription, s.Root = t.root()+strings.TrimPrefix(s.Location, s.Root), "", t.root()
}

func (t *Target) root() string {
	if t.o().Client.URL == nil {
		return ""
	}
	return t.o().Client.URL.String()
}

// orphan reports a session that the core may have, and that we cannot delete.
func (t *Target) orphan(l *line, why string) {
	t.cores.metrics.orphans.WithLabelValues(t.o().Name).Inc()
	t.log.Warn("the core may keep a session that we cannot delete", "tmgi", l.id.TMGI, "flow", l.id.Flow, "why", why)
}
