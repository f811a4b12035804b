package server

import (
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
	return &sipnode.Refusal{Status: sipnode.Forbidden, Warning: why}
}

// Handle takes a report (TS 24.379 14.2.3) or a registration. If it refuses one, nothing has changed.
func (s *Server) Handle(in sipnode.Incoming) *sipnode.Refusal {
	refusal := s.handle(in)
	status := 200
	if refusal != nil {
		status = refusal.Status
	}
	s.metrics.requests.WithLabelValues(strconv.Itoa(status)).Inc()
	return refusal
}

func (s *Server) handle(in sipnode.Incoming) *sipnode.Refusal {
	s.reportLock.Lock()
	defer s.reportLock.Unlock()
	s.mu.Lock()
	defer s.mu.Unlock()
	if in.Body == nil {
		return s.handleRegister(in)
	}

	u, refusal := s.identify(in)
	if refusal != nil {
		return refusal
	}
	if slices.ContainsFunc(in.Body.Usage, func(info usage.Info) bool { return info.Announcements != nil }) {
		return forbid("a client may not announce")
	}
	s.applyReport(u, in.Body)
	return nil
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
		const warning = "there is no mcptt-info part with an mcptt-request-uri"
		return nil, &sipnode.Refusal{Status: sipnode.BadRequest, Warning: warning}
	case !slices.Contains(bound, u):
		return nil, forbid("the asserted identity is not bound to the MCPTT ID")
	}
	return u, nil
}

// bearersOf returns each bearer once, so that a report cannot multiply its work by repeating a TMGI.
func (s *Server) bearersOf(u *user, tmgis ...tmgimap.TMGI) (known []*bearer) {
	for _, tmgi := range tmgis {
		b := s.bearerOf(u, tmgi)
		if b != nil && !slices.Contains(known, b) {
			known = append(known, b)
		}
	}
	return known
}

// applyReport is where every report that has been checked takes effect. What only a server sends is
// ignored (13.2.5), and so is a TMGI that is not announced to the user.
func (s *Server) applyReport(u *user, content *body.Body) {
	u.ignored = content.Ignored
	if content.Location != nil && content.Location.Report != nil {
		u.location = content.Location.Report
		u.locatedAt = time.Now()
		s.applyRATChange(u, u.location.RATChange)
	}
	for _, info := range content.Usage {
		for _, suspension := range info.Suspensions {
			s.applySuspension(u, suspension)
		}
		for _, join := range info.Joins {
			s.applyJoin(u, join)
		}
		for _, l := range info.Listening {
			s.applyListening(u, l)
		}
	}
}

func (s *Server) applySuspension(u *user, suspension usage.Suspension) {
	for _, b := range s.bearersOf(u, suspension.TMGIs...) {
		s.updateStatus(u, b, func(status *bearerStatus) { status.suspending = suspension.Suspending })
	}
}

func (s *Server) applyJoin(u *user, join usage.Join) {
	b := s.bearerOf(u, join.TMGI)
	if b == nil {
		return
	}
	s.updateStatus(u, b, func(status *bearerStatus) { status.joined = join.Joined })
	if !join.Joined {
		s.stopListening(u, b)
	}
}

func (s *Server) applyListening(u *user, l usage.Listening) {
	bearers := s.bearersOf(u, l.TMGIs...)
	for _, id := range l.Sessions {
		s.applySession(u, bearers, id, l.Listening)
	}

	if !l.GeneralPurpose {
		return
	}
	for _, b := range bearers {
		if l.Listening {
			s.updateStatus(u, b, func(status *bearerStatus) { status.listening = true })
		} else {
			s.stopListening(u, b)
		}
	}
}

// stopListening records that a user hears neither a bearer nor its calls (note 2 of 14.2.3).
// A suspension that the user had reported has then taken place (note 6).
func (s *Server) stopListening(u *user, b *bearer) {
	s.updateStatus(u, b, func(status *bearerStatus) {
		status.listening = false
		status.suspending = false
		status.unplaced = nil
	})
	for _, c := range b.calls {
		delete(c.listeners, u)
	}
}

// updateStatus edits what a user has reported of a bearer, and invalidates the plans that depend on it.
func (s *Server) updateStatus(u *user, b *bearer, edit func(*bearerStatus)) {
	status := u.status[b]
	wasSuspending := status.suspending
	edit(&status)
	u.status[b] = status
	for _, g := range u.groups {
		g.plan = nil
	}
	if status.suspending == wasSuspending {
		return
	}

	if status.suspending {
		b.suspending++
	} else {
		b.suspending--
	}
	s.invalidatePlans()
}

// Locate asks a user for a location report, and returns the ID that the report will have.
func (s *Server) Locate(id string) (request string, known bool) {
	s.mu.Lock()
	defer s.mu.Unlock()
	u := s.byID[uri.Key(id)]
	if u == nil {
		return "", false
	}
	u.locationRequest = rand.Text()
	s.enqueue(u)
	return u.locationRequest, true
}
