package standin

import (
	"cmp"
	"encoding/json"
	"fmt"
	"maps"
	"net/http"
	"net/netip"
	"slices"
	"strconv"
)

// Session is an MBS session, as it stands after any PATCH.
type Session struct {
	Request
	Ref  int
	TMGI TMGI
	// Ingress is its tunnel, if one was asked for.
	Ingress netip.AddrPort
	// Untold means that the answer with its Location was lost.
	Untold bool

	flow *flow
}

// QoS returns that of its one component.
func (s Session) QoS() QoS { return s.Info.Components["1"].QoS }

// Sessions lists the sessions, by reference.
func (c *Core) Sessions() (list []Session) {
	c.mu.Lock()
	defer c.mu.Unlock()
	for _, ref := range slices.Sorted(maps.Keys(c.sessions)) {
		list = append(list, *c.sessions[ref])
	}
	return list
}

func (c *Core) sessionsOf(t TMGI) (found []*Session) {
	for _, s := range c.sessions {
		if s.TMGI.String() == c.nameOf(t) {
			found = append(found, s)
		}
	}
	return found
}

type sessionAnswer struct {
	ID           SessionID    `json:"mbsSessionId"`
	TMGI         TMGI         `json:"tmgi"`
	Service      string       `json:"serviceType"`
	Expires      string       `json:"expirationTime,omitempty"`
	AreaSession  int          `json:"areaSessionId,omitempty"`
	Tunnels      []Tunnel     `json:"ingressTunAddr,omitempty"`
	Subscription Subscription `json:"mbsSessionSubsc,omitzero"`
}

// clash says why a session cannot stand beside the others, and finds their TMGI.
func (c *Core) clash(s *Session) (cause string) {
	for _, other := range c.sessions {
		if other.ID != s.ID || other.Ref == s.Ref || c.o.Duplicates {
			continue
		}
		s.TMGI = other.TMGI
		if !other.LocationDependent && !c.o.OneWay || !s.LocationDependent {
			return "MBS_SESSION_ALREADY_CREATED"
		}
		if slices.ContainsFunc(s.Area.Places(), func(p string) bool { return slices.Contains(other.Area.Places(), p) }) {
			return "OVERLAPPING_MBS_SERVICE_AREA"
		}
	}
	return ""
}

func (c *Core) create(r call) reply {
	var body struct {
		AFID    string  `json:"afId"`
		Session Request `json:"mbsSession"`
	}
	if err := cmp.Or(decodeForNEF(r, &body, &body.AFID), body.Session.check(c.o.Quirks)); err != nil {
		return c.mistake(r, err.Error())
	}
	s := &Session{Request: body.Session, TMGI: body.Session.ID.TMGI, Untold: r.unlocated}
	if !s.WantTMGI && !c.o.ForeignTMGIs && !c.knowsAll([]TMGI{s.TMGI}) {
		return problem(http.StatusNotFound, "UNKNOWN_TMGI")
	}
	cause := c.clash(s)
	if cause != "" && c.o.Idempotent {
		return c.announce(r, c.sessionsOf(s.TMGI)[0])
	} else if cause != "" {
		return problem(http.StatusForbidden, cause)
	}
	c.created++
	if c.o.CrashAfter > 0 && c.created > c.o.CrashAfter {
		c.restart()
		return reply{}
	}
	if s.TMGI == (TMGI{}) && !c.hasRoom(1) || c.connect(s) != nil {
		return problem(http.StatusInternalServerError, "INSUFFICIENT_RESOURCES")
	}
	if s.TMGI == (TMGI{}) {
		s.TMGI = c.issue(r, "")
	}
	s.Ref = c.created
	if c.o.ReuseReferences {
		for s.Ref = 1; c.sessions[s.Ref] != nil; {
			s.Ref++
		}
	}
	c.sessions[s.Ref] = s
	if c.o.NoInlineSubscription {
		s.Subscription = Subscription{}
	}
	c.subscribed(r, s)
	return c.announce(r, s)
}

func (c *Core) announce(r call, s *Session) reply {
	out := answer(http.StatusCreated, map[string]sessionAnswer{"mbsSession": c.describe(s)})
	out.location = fmt.Sprint(c.root, r.URL.Path, "/", s.Ref)
	return out
}

func (c *Core) describe(s *Session) sessionAnswer {
	a := sessionAnswer{ID: s.ID, TMGI: s.TMGI, Service: s.Service, Subscription: s.Subscription}
	if c.o.SSMAsID && s.Service == "MULTICAST" && s.SSM != (SSM{}) {
		a.ID = SessionID{SSM: s.SSM}
	}
	if s.WantTMGI && !c.o.BareAnswers {
		a.Expires = c.expiry()
	}
	if s.LocationDependent && !c.o.BareAnswers {
		a.AreaSession = s.areaSession()
	}
	if s.Ingress.IsValid() {
		a.Tunnels = tunnels(s.Ingress)
	}
	return a
}

func (s *Session) areaSession() int { return s.Ref%0xFFFF + 1 }

func tunnels(at netip.AddrPort) []Tunnel {
	if at.Addr().Is4() {
		return []Tunnel{{IP{V4: at.Addr().String()}, at.Port()}}
	}
	return []Tunnel{{IP{V6: at.Addr().String()}, at.Port()}}
}

// connect gives a session a new way in for its media.
func (c *Core) connect(s *Session) (err error) {
	tunnel := s.WantTunnel && !c.o.NoTunnel
	if c.o.UPF != nil {
		s.flow, s.Ingress, err = c.o.UPF.open(*s, tunnel, c.o.Quirks)
	} else if tunnel {
		c.lastPort = c.lastPort%0x7FFF + 1
		s.Ingress = netip.AddrPortFrom(netip.AddrFrom4([4]byte{127, 0, 0, 9}), c.lastPort)
	}
	return err
}

func (c *Core) release(s *Session) {
	delete(c.sessions, s.Ref)
	if !c.o.KeepsForwarding {
		s.flow.stop()
	}
}

func (c *Core) find(r call) (*Session, reply) {
	ref, _ := strconv.Atoi(r.PathValue("ref")) // 0 is no session.
	if r.nef {
		return c.sessions[ref], problem(http.StatusNotFound, "MBS_SESSION_CONTEXT_NOT_FOUND")
	}
	return c.sessions[ref], problem(http.StatusNotFound, "UNKNOWN_MBS_SESSION")
}

func (c *Core) remove(r call) reply {
	s, unknown := c.find(r)
	if s == nil {
		return unknown
	}
	c.release(s)
	return reply{status: http.StatusNoContent}
}

type patchStep struct {
	Op    string          `json:"op"`
	Path  string          `json:"path"`
	Value json.RawMessage `json:"value"`
}

func (c *Core) update(r call) reply {
	if c.o.NoPatch != 0 {
		return problem(c.o.NoPatch, "")
	}
	s, unknown := c.find(r)
	if s == nil {
		return unknown
	}
	steps, err := strictly[[]patchStep](r.body)
	changed := *s
	for _, step := range steps {
		err = cmp.Or(err, changed.apply(step))
	}
	err = cmp.Or(err, changed.check(c.o.Quirks))
	if err != nil || len(steps) == 0 {
		return c.mistake(r, fmt.Sprint("a bad patch: ", err))
	}
	cause := c.clash(&changed)
	if cause != "" {
		return problem(http.StatusForbidden, cause)
	}
	*s = changed
	return reply{status: http.StatusNoContent}
}

func (s *Session) apply(step patchStep) (err error) {
	what := step.Op + " " + step.Path
	switch {
	case what == "replace /mbsServiceArea":
		s.Area, err = strictly[Area](step.Value)
	case what == "replace /mbsServInfo":
		s.Info, err = strictly[ServiceInfo](step.Value)
	case what == "add /mbsFsaIdList", what == "replace /mbsFsaIdList" && s.FSAs != nil:
		s.FSAs, err = strictly[[]string](step.Value)
	case what == "remove /mbsFsaIdList" && s.FSAs != nil:
		s.FSAs = nil
	default:
		err = fmt.Errorf("cannot %s", what)
	}
	return err
}
