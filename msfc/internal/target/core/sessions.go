package core

import (
	"encoding/json"
	"net/netip"
	"slices"

	"github.com/msf-gateway/msf/msfc/internal/model"
	"github.com/msf-gateway/msf/msfc/internal/sbi"
	"github.com/msf-gateway/msf/tmgimap"
)

// The JSON names in this file and those of digests, in their order, are the stored format of a leg's Session.

// legSessions is all that one leg has in the core. Nothing else knows that: the leg's observed
// state is read from it, and the leg's Session is only its stored form.
type legSessions struct {
	id model.ID
	// Current is the session that serves the leg.
	Current *session `json:"current,omitempty"`
	// PendingDelete holds the sessions that are to be deleted.
	PendingDelete []*session `json:"litter,omitempty"`

	// busy is set while an Open, an Update or a Close is under way.
	busy bool
	// needsVerify asks the next Update to find out whether the core still has Current.
	needsVerify bool
}

// session is the result of one create.
type session struct {
	// Token is the secret in its callback.
	Token string `json:"token"`
	// Location is empty once the session is known to be gone.
	Location string `json:"location,omitempty"`
	// Root is the url that the target had when Location was set.
	Root string `json:"root,omitempty"`
	// Instance is the ID of the core's instance, if the NRF found that.
	Instance string `json:"instance,omitempty"`
	// Subscription is the URI of a subscription that was made apart from the create.
	Subscription string `json:"subscription,omitempty"`
	// Expiry is nil if its subscription does not expire.
	Expiry *subscriptionExpiry `json:"subscription_expiry,omitempty"`
	// Tunnel is the first of its ingress tunnels, and MoreTunnels has the others.
	Tunnel      netip.AddrPort   `json:"tunnel,omitzero"`
	MoreTunnels []netip.AddrPort `json:"more_tunnels,omitempty"`
	// CreatedIn is the generation of its create, or behind an SCP an instant within that.
	CreatedIn sbi.Generation `json:"born"`
	// CallbackRoot is the root of the URI that its notifications go to, if the core took one.
	CallbackRoot string  `json:"callbacks,omitempty"`
	AreaSession  *uint16 `json:"area_session,omitempty"`
	digests
	// AreaSample is one TAI or cell of its area, which is enough for a second create to conflict with it.
	AreaSample        areaJSON `json:"corner"`
	LocationDependent bool     `json:"location_dependent,omitempty"`
	// AssignedTMGI is the TMGI that the core gave to a session that is identified by its (S,G).
	AssignedTMGI tmgimap.TMGI `json:"side,omitzero"`
	// OnAir and Stopped are what the core has reported.
	OnAir   bool `json:"on_air,omitempty"`
	Stopped bool `json:"stopped,omitempty"`
	// MaybeReplaced means that the core may have another session in its place, so a create
	// that is refused says nothing of this one.
	MaybeReplaced bool `json:"blind,omitempty"`
	// MaybeDeleted means that a DELETE may have been carried out.
	MaybeDeleted bool `json:"deleting,omitempty"`

	leg *legSessions
	// issued is its TMGI, if this core issued that. A core that loses the TMGI loses the session too.
	issued *issuedTMGI
	// verifiedIn is the last generation in which the core was known to have it, and
	// probedIn the last in which we tried to find out.
	verifiedIn, probedIn sbi.Generation
	// tmgiExpired means that the core has ended it because the bearer's own TMGI ran out there.
	tmgiExpired bool
	// probesWhileFull counts the probes in a row that met a full core.
	probesWhileFull int
}

func (s *session) isGone() bool {
	tmgiLost := s.issued != nil && s.issued.lost
	return s.Location == "" || tmgiLost
}

func (s *session) isCurrent() bool { return s == s.leg.Current }

// all returns the sessions that are to be deleted, and then the current one.
func (l *legSessions) all() []*session {
	if l.Current == nil {
		return l.PendingDelete
	}
	return append(slices.Clip(l.PendingDelete), l.Current)
}

// retireCurrent adds the current session to those that are to be deleted.
func (l *legSessions) retireCurrent() {
	l.PendingDelete = l.all()
	l.Current = nil
	l.needsVerify = false
}

// isOpen reports whether the leg has a session that is meant to take media.
func (l *legSessions) isOpen() bool {
	return l.Current != nil && !l.Current.MaybeDeleted && !l.Current.Stopped
}

// marshal returns the stored form.
func (l *legSessions) marshal() string {
	text, _ := json.Marshal(l) // These types can always be encoded.
	return string(text)
}

// ensureLeg returns the sessions of a bearer's leg, and adds an empty entry if it has none.
func (t *Target) ensureLeg(id model.ID) *legSessions {
	if t.legs[id.TMGI] == nil {
		t.legs[id.TMGI] = map[uint16]*legSessions{}
	}
	flows := t.legs[id.TMGI]
	if flows[id.Flow] == nil {
		flows[id.Flow] = &legSessions{id: id}
	}
	return flows[id.Flow]
}

// dropIfEmpty forgets a leg that has neither a session nor work under way.
func (t *Target) dropIfEmpty(leg *legSessions) {
	flows := t.legs[leg.id.TMGI]
	if flows[leg.id.Flow] != leg || leg.busy || len(leg.all()) > 0 {
		return
	}
	delete(flows, leg.id.Flow)
	if len(flows) == 0 {
		delete(t.legs, leg.id.TMGI)
	}
}

// sessionsOfOtherFlows lists the other sessions on a leg's TMGI.
func (t *Target) sessionsOfOtherFlows(leg *legSessions) []*session {
	var found []*session
	for _, other := range t.legs[leg.id.TMGI] {
		if other != leg {
			found = append(found, other.all()...)
		}
	}
	return found
}

// setLocation records where a session is. A core that hands out a Location again no
// longer has the session that was there.
func (t *Target) setLocation(s *session, location string) {
	old := t.byLocation[location]
	if old != nil {
		unexpected := !old.MaybeDeleted && old.leg != s.leg
		if unexpected && t.isVerified(old, t.client.Generation()) {
			t.client.SuspectRestart()
		}
		t.forgetLocation(old)
		t.reportChange(old.leg.id)
	}
	s.Location = location
	t.byLocation[location] = s
}

// forgetLocation makes sure that a session's Location is never used again. The session then counts as gone.
func (t *Target) forgetLocation(s *session) {
	if t.byLocation[s.Location] == s {
		delete(t.byLocation, s.Location)
	}
	s.Location = ""
	s.Subscription = ""
	s.Expiry = nil
}

// indexStored enters a stored session in the target's indexes.
func (t *Target) indexStored(leg *legSessions, s *session) {
	s.leg = leg
	t.byToken[s.Token] = s
	if t.hasOldRoot(s) {
		t.rebase(s)
	}
	if s.AssignedTMGI.IsValid() {
		t.assignTMGI(s, s.AssignedTMGI)
	} else {
		s.issued = t.leasedTMGI(leg.id.TMGI)
	}

	// If two records name one Location, the core has given it to the younger session.
	other := t.byLocation[s.Location]
	if other != nil && other.CreatedIn > s.CreatedIn {
		t.forgetLocation(s)
	} else if s.Location != "" {
		t.setLocation(s, s.Location)
	}
}

// reportOrphan reports a session that the core may have, and that we cannot delete.
func (t *Target) reportOrphan(leg *legSessions, why string) {
	t.driver.metrics.orphans.WithLabelValues(t.settings().Name).Inc()
	t.warn(leg, "the core may keep a session that we cannot delete", "why", why)
}

// warn logs a warning about a leg.
func (t *Target) warn(leg *legSessions, message string, attributes ...any) {
	t.log.With("tmgi", leg.id.TMGI, "flow", leg.id.Flow).Warn(message, attributes...)
}
