package server

import (
	"cmp"
	"crypto/rand"
	"slices"
	"strconv"
	"time"

	"github.com/msf-gateway/msf/mcx/body"
	"github.com/msf-gateway/msf/mcx/internal/sipnode"
	"github.com/msf-gateway/msf/mcx/internal/uri"
	"github.com/msf-gateway/msf/mcx/usage"
	"github.com/msf-gateway/msf/tmgimap"
)

func forbid(why string) *sipnode.Refusal {
	return &sipnode.Refusal{Status: sipnode.Forbidden, Why: why}
}

// Handle takes a report (TS 24.379 14.2.3) or a registration. If it refuses one, nothing has changed.
func (s *Server) Handle(in sipnode.Incoming) (refusal *sipnode.Refusal) {
	defer func() {
		s.metrics.requests.WithLabelValues(strconv.Itoa(cmp.Or(refusal, &sipnode.Refusal{Status: 200}).Status)).Inc()
	}()
	s.reporting.Lock()
	defer s.reporting.Unlock()
	s.mu.Lock()
	defer s.mu.Unlock()
	if in.Body == nil {
		return s.register(uri.Key(in.Registered), in.Leave)
	}
	u, refusal := s.identify(in)
	if refusal == nil {
		refusal = s.vet(u, in.Body)
	}
	if refusal == nil {
		s.accept(u, in.Body)
	}
	return refusal
}

// identify makes the checks of 14.2.3 and 14.2.4.
func (s *Server) identify(in sipnode.Incoming) (*user, *sipnode.Refusal) {
	var bound []*user
	for _, id := range in.Identities {
		bound = append(bound, s.byPublic[uri.Key(id)]...)
	}
	u := s.byID[uri.Key(in.Body.User)]
	switch {
	case bound == nil:
		return nil, forbid("the asserted identity is not that of a served user")
	case in.Body.User == "" && in.Body.Usage == nil && len(bound) == 1:
		return bound[0], nil // Only the usage reports must name their user.
	case in.Body.User == "":
		return nil, &sipnode.Refusal{Status: sipnode.BadRequest, Why: "there is no mcptt-info part with an mcptt-request-uri"}
	case !slices.Contains(bound, u):
		return nil, forbid("the asserted identity is not bound to the MCPTT ID")
	}
	return u, nil
}

func (s *Server) vet(u *user, b *body.Body) *sipnode.Refusal {
	if b.MIKEY != nil || b.Location != nil && b.Location.Report == nil {
		return forbid("a client may only send reports")
	}
	for _, info := range b.Usage {
		if info.Announcements != nil || info.KeyDownload != nil {
			return forbid("a client may not announce")
		}
		// That a client does not listen is always believed, since unicast is safe.
		for _, l := range info.Listening {
			bearers := s.bearersOf(u, l.TMGIs...)
			if l.Listening && bearers == nil {
				return forbid("no such TMGI is announced to this user")
			}
			for _, session := range l.Sessions {
				g := u.groupOf(session)
				if l.Listening && (g == nil || !slices.ContainsFunc(bearers, g.isMapped)) {
					return forbid("no such session of this user is mapped to that TMGI")
				}
			}
		}
	}
	return nil
}

func (s *Server) bearersOf(u *user, tmgis ...tmgimap.TMGI) (known []*bearer) {
	for _, tmgi := range tmgis {
		b := s.bearerOf(u, tmgi)
		if b != nil {
			known = append(known, b)
		}
	}
	return known
}

// groupOf finds a session. Some clients drop its parameters, which will do if only one fits.
func (u *user) groupOf(session string) *group {
	var alike []*group
	for _, g := range u.groups {
		if g.Session == session {
			return g
		} else if uri.Key(g.Session) == uri.Key(session) {
			alike = append(alike, g)
		}
	}
	if len(alike) != 1 {
		return nil
	}
	return alike[0]
}

// accept is where every report that has been checked takes effect.
func (s *Server) accept(u *user, content *body.Body) {
	if content.Location != nil {
		u.located = content.Location.Report
		u.locatedAt = time.Now()
	}
	for _, info := range content.Usage {
		for _, suspension := range info.Suspensions {
			for _, b := range s.bearersOf(u, suspension.TMGIs...) {
				s.change(u, b, func(h *hearing) { h.suspending = suspension.Suspending })
			}
		}
		for _, join := range info.Joins {
			for _, b := range s.bearersOf(u, join.TMGI) {
				s.change(u, b, func(h *hearing) { h.joined = join.Joined })
				if !join.Joined {
					s.lose(u, b)
				}
			}
		}
		for _, l := range info.Listening {
			for _, b := range s.bearersOf(u, l.TMGIs...) {
				s.listen(u, b, l)
			}
		}
	}
}

func (s *Server) listen(u *user, b *bearer, l usage.Listening) {
	for _, session := range l.Sessions {
		g := u.groupOf(session)
		if g != nil && g.isMapped(b) {
			// With that entry, whatever ends the user's hearing finds the bearer.
			s.change(u, b, func(*hearing) {})
			g.calls[b].listeners[u] = true
			if !l.Listening {
				delete(g.calls[b].listeners, u)
			}
		}
	}
	if l.GeneralPurpose && l.Listening {
		s.change(u, b, func(h *hearing) { h.general = true })
	} else if l.GeneralPurpose {
		s.lose(u, b)
	}
}

// lose ends a user's hearing of a bearer and of its calls (note 1 of 14.2.3). A suspension
// that it had reported has then taken place (note 4).
func (s *Server) lose(u *user, b *bearer) {
	s.change(u, b, func(h *hearing) {
		h.general = false
		h.suspending = false
	})
	for _, c := range b.calls {
		delete(c.listeners, u)
	}
}

func (s *Server) change(u *user, b *bearer, edit func(*hearing)) {
	h := u.hears[b]
	was := h.suspending
	edit(&h)
	u.hears[b] = h
	for _, g := range u.groups {
		g.plan = nil
	}
	if was == h.suspending {
		return
	}
	if h.suspending {
		b.suspending++
	} else {
		b.suspending--
	}
	s.replanAll()
}

// Locate asks a user for a location report, and returns the ID that the report will have.
func (s *Server) Locate(id string) (request string, known bool) {
	s.mu.Lock()
	defer s.mu.Unlock()
	u := s.byID[uri.Key(id)]
	if u == nil {
		return "", false
	}
	u.request = rand.Text()
	s.enqueue(u)
	return u.request, true
}
