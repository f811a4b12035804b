package standin

import (
	"encoding/json"
	"errors"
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
	// Ingress is its tunnel at the first MB-UPF, if one was asked for. Tunnels has those at all of them.
	Ingress netip.AddrPort
	Tunnels []netip.AddrPort
	// LocationLost means that the answer with its Location was lost.
	LocationLost bool

	flows []*flow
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
		if s.TMGI.String() == c.tmgiKey(t) {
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

func (c *Core) create(r call) reply {
	var body struct {
		AFID    string  `json:"afId"`
		Session Request `json:"mbsSession"`
	}
	if err := decodeBody(r, &body, &body.AFID); err != nil {
		return c.rejectMalformed(r, err.Error())
	}
	if err := body.Session.check(c.options.Quirks); err != nil {
		return c.rejectMalformed(r, err.Error())
	}

	if body.Session.LocationDependent && c.options.NoLocationDependent {
		return problem(http.StatusBadRequest, "OPTIONAL_IE_INCORRECT")
	}

	s := &Session{Request: body.Session, TMGI: body.Session.ID.TMGI, LocationLost: r.locationLost}
	if !s.WantTMGI && !c.options.ForeignTMGIs && !c.knowsAll([]TMGI{s.TMGI}) {
		return problem(http.StatusNotFound, "UNKNOWN_TMGI")
	}
	cause := c.conflict(s)
	switch {
	case cause == "":
		return c.addSession(r, s)
	case c.options.Idempotent:
		return c.createdReply(r, c.sessionsOf(s.TMGI)[0])
	default:
		return problem(http.StatusForbidden, cause)
	}
}

// addSession gives a valid session its TMGI, its ingress and its reference.
func (c *Core) addSession(r call, s *Session) reply {
	c.created++
	if c.options.CrashAfter > 0 && c.created > c.options.CrashAfter {
		c.restart()
		return reply{}
	}
	needsTMGI := s.TMGI == TMGI{}
	if needsTMGI && !c.hasRoom(1) {
		return problem(http.StatusInternalServerError, "INSUFFICIENT_RESOURCES")
	}
	if err := c.openIngress(s); err != nil {
		return problem(http.StatusInternalServerError, "INSUFFICIENT_RESOURCES")
	}

	if needsTMGI {
		s.TMGI = c.issue(r, "")
	}
	s.Ref = c.nextRef()
	c.sessions[s.Ref] = s
	if c.options.NoInlineSubscription {
		s.Subscription = Subscription{}
	}
	c.confirmSubscription(r, s)
	return c.createdReply(r, s)
}

func (c *Core) nextRef() int {
	if !c.options.ReuseReferences {
		return c.created
	}
	ref := 1
	for c.sessions[ref] != nil {
		ref++
	}
	return ref
}

func (c *Core) createdReply(r call, s *Session) reply {
	out := answer(http.StatusCreated, map[string]sessionAnswer{"mbsSession": c.describe(s)})
	out.location = fmt.Sprint(c.root, r.URL.Path, "/", s.Ref)
	return out
}

func (c *Core) describe(s *Session) sessionAnswer {
	described := sessionAnswer{ID: s.ID, TMGI: s.TMGI, Service: s.Service, Subscription: s.Subscription}
	if c.options.SSMAsID && s.Service == "MULTICAST" && s.SSM != (SSM{}) {
		described.ID = SessionID{SSM: s.SSM}
	}
	if s.WantTMGI && !c.options.BareAnswers {
		described.Expires = c.expiry()
	}
	if s.LocationDependent && !c.options.BareAnswers {
		described.AreaSession = s.areaSession()
	}
	described.Tunnels = tunnels(s.Tunnels)
	return described
}

func (s *Session) areaSession() int { return s.Ref%0xFFFF + 1 }

func tunnels(addresses []netip.AddrPort) (list []Tunnel) {
	for _, at := range addresses {
		tunnel := Tunnel{Port: at.Port()}
		if at.Addr().Is4() {
			tunnel.V4 = at.Addr().String()
		} else {
			tunnel.V6 = at.Addr().String()
		}
		list = append(list, tunnel)
	}
	return list
}

// openIngress gives a session a new tunnel or multicast membership at each MB-UPF.
func (c *Core) openIngress(s *Session) error {
	wantsTunnel := s.WantTunnel && !c.options.NoTunnel
	s.flows = nil
	s.Tunnels = nil
	for _, upf := range append([]*UPF{c.options.UPF}, c.options.MoreUPFs...) {
		if upf != nil {
			opened, ingress, err := upf.open(*s, wantsTunnel, c.options.Quirks)
			if err != nil {
				return err
			}
			s.flows = append(s.flows, opened)
			s.Tunnels = append(s.Tunnels, ingress)
		} else {
			c.lastPort = c.lastPort%0x7FFF + 1
			s.Tunnels = append(s.Tunnels, netip.AddrPortFrom(netip.AddrFrom4([4]byte{127, 0, 0, 9}), c.lastPort))
		}
	}
	if wantsTunnel {
		s.Ingress = s.Tunnels[0]
	} else {
		s.Tunnels = nil
	}
	return nil
}

func (c *Core) release(s *Session) {
	delete(c.sessions, s.Ref)
	if !c.options.KeepsForwarding {
		stopFlows(s.flows)
	}
}

// find returns the session that a request's path names, or nil, and the reply to give if it is nil.
func (c *Core) find(r call) (*Session, reply) {
	ref, _ := strconv.Atoi(r.PathValue("ref")) // 0 is no session.
	if r.nef {
		return c.sessions[ref], problem(http.StatusNotFound, "MBS_SESSION_CONTEXT_NOT_FOUND")
	}
	return c.sessions[ref], problem(http.StatusNotFound, "UNKNOWN_MBS_SESSION")
}

func (c *Core) remove(r call) reply {
	s, notFound := c.find(r)
	if s == nil {
		return notFound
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
	if c.options.NoPatch != 0 {
		return problem(c.options.NoPatch, "")
	}
	s, notFound := c.find(r)
	if s == nil {
		return notFound
	}
	changed := *s
	if err := changed.patch(r.body, c.options.Quirks); err != nil {
		return c.rejectMalformed(r, fmt.Sprint("a bad patch: ", err))
	}
	cause := c.conflict(&changed)
	if cause != "" {
		return problem(http.StatusForbidden, cause)
	}
	*s = changed
	return reply{status: http.StatusNoContent}
}

// patch applies a JSON Patch, and checks the result.
func (s *Session) patch(body []byte, quirks Quirks) error {
	steps, err := decodeStrictly[[]patchStep](body)
	if err != nil {
		return err
	}
	if len(steps) == 0 {
		return errors.New("it has no steps")
	}
	for _, step := range steps {
		if err := s.apply(step); err != nil {
			return err
		}
	}
	return s.check(quirks)
}

func (s *Session) apply(step patchStep) (err error) {
	what := step.Op + " " + step.Path
	switch {
	case what == "replace /mbsServiceArea":
		s.Area, err = decodeStrictly[Area](step.Value)
	case what == "replace /mbsServInfo":
		s.Info, err = decodeStrictly[ServiceInfo](step.Value)
	case what == "add /mbsFsaIdList", what == "replace /mbsFsaIdList" && s.FSAs != nil:
		s.FSAs, err = decodeStrictly[[]string](step.Value)
	case what == "remove /mbsFsaIdList" && s.FSAs != nil:
		s.FSAs = nil
	default:
		err = fmt.Errorf("cannot %s", what)
	}
	return err
}

// conflict returns the cause for which a session cannot exist beside the others, or "". If another
// has the same identifier, it also gives s the TMGI of that one.
func (c *Core) conflict(s *Session) (cause string) {
	for _, other := range c.sessions {
		if other.ID != s.ID || other.Ref == s.Ref || c.options.Duplicates {
			continue
		}
		s.TMGI = other.TMGI
		mayShareID := s.LocationDependent && (other.LocationDependent || c.options.OneWay)
		if !mayShareID {
			return "MBS_SESSION_ALREADY_CREATED"
		}
		if s.Area.overlaps(other.Area) {
			return "OVERLAPPING_MBS_SERVICE_AREA"
		}
	}
	return ""
}
