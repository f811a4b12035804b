package server

import (
	"crypto/sha256"
	"slices"
	"strings"

	"github.com/msf-gateway/msf/mcx/internal/uri"
)

// A listening report names a call only by its session identity, which call control makes up for that one
// call (TS 24.379 4.5 and F.2.3). This server has no call control, so it knows only the identities in its
// configuration. It infers the group of any other from 14.3.3.1: a client reports a session in answer to
// the Map of a group whose call it is in.
//
// That inference can be wrong: when a group's next call has a new identity, the client says nothing of the
// old one. So "not listening" does not rely on it, and counts for every group that the session may be of.

// maxSessions is how many session identities are kept for a user. No bearer has more calls.
const maxSessions = 32

// session is an identity that a user has reported, and that is not configured.
type session struct {
	// digest stands for the identity, whose length the client chooses.
	digest [sha256.Size]byte
	// groups are those of the user that were mapped at the first report. It is the session of one of them.
	groups []*group
}

func (s *session) mayBeOf(c *call) bool { return slices.Contains(s.groups, c.group) }

// withSession returns a new list that ends in the session, and has at most maxSessions.
func withSession(sessions []*session, added *session) []*session {
	others := withoutSession(sessions, added)
	excess := max(0, len(others)+1-maxSessions)
	return slices.Concat(others[excess:], []*session{added})
}

func withoutSession(sessions []*session, removed *session) []*session {
	return slices.DeleteFunc(slices.Clone(sessions), func(s *session) bool { return s == removed })
}

func (c *call) hasListener(u *user) bool {
	_, listens := c.listeners[u]
	return listens
}

// groupOf returns the user's group that is configured with a session identity, or nil. One side may lack
// the identity's parameters, which is accepted if only one group fits.
func (u *user) groupOf(id string) *group {
	var alike []*group
	for _, g := range u.groups {
		if g.Session == id {
			return g
		}
		// Two GRUUs of one server differ only in their parameters (RFC 5627).
		bothHaveParameters := strings.Contains(g.Session, ";") && strings.Contains(id, ";")
		if !bothHaveParameters && uri.Key(g.Session) == uri.Key(id) {
			alike = append(alike, g)
		}
	}
	if len(alike) != 1 {
		return nil
	}
	return alike[0]
}

// mappedCalls returns the calls of the user's groups on a bearer.
func (u *user) mappedCalls(b *bearer) []*call {
	var calls []*call
	for _, c := range b.calls {
		if c.isMapped() && slices.Contains(u.groups, c.group) {
			calls = append(calls, c)
		}
	}
	return calls
}

func (u *user) unheardCalls(b *bearer) []*call {
	return slices.DeleteFunc(u.mappedCalls(b), func(c *call) bool { return c.hasListener(u) })
}

// carriesSession reports whether an identity is configured for one of the bearer's calls.
func (b *bearer) carriesSession(id string) bool {
	for _, c := range b.calls {
		if c.group.Session == id {
			return true
		}
	}
	return false
}

// applySession records that a user has started or stopped listening to a session on some bearers.
func (s *Server) applySession(u *user, bearers []*bearer, id string, listening bool) {
	g := u.groupOf(id)
	switch {
	case g != nil:
		s.applyConfiguredSession(u, bearers, g, listening)
	case slices.ContainsFunc(bearers, func(b *bearer) bool { return b.carriesSession(id) }):
		// The client is in a group of which the user is no member here.
	case listening:
		s.addSession(u, bearers, id)
	default:
		s.removeSession(u, bearers, id)
	}
}

func (s *Server) applyConfiguredSession(u *user, bearers []*bearer, g *group, listening bool) {
	for _, b := range bearers {
		if !g.isMapped(b) {
			continue // The call has ended since the client sent its report.
		}
		// The update also gives the user a status for the bearer, by which a reset of the client finds its calls.
		s.updateStatus(u, b, func(status *bearerStatus) {
			if listening {
				g.calls[b].listeners[u] = nil
				status.placeSessions(u, b)
			} else {
				delete(g.calls[b].listeners, u)
			}
		})
	}
}

// knownSession returns nil for an identity that the user has not reported, or not lately.
func (u *user) knownSession(id string) *session {
	digest := sha256.Sum256([]byte(id))
	for _, known := range u.sessions {
		if known.digest == digest {
			return known
		}
	}
	return nil
}

func (u *user) newSession(bearers []*bearer, id string) *session {
	added := &session{digest: sha256.Sum256([]byte(id))}
	for _, b := range bearers {
		for _, c := range u.mappedCalls(b) {
			if !added.mayBeOf(c) {
				added.groups = append(added.groups, c.group)
			}
		}
	}
	return added
}

// addSession takes "listening" for a session that is not configured.
func (s *Server) addSession(u *user, bearers []*bearer, id string) {
	added := u.knownSession(id)
	if added == nil {
		added = u.newSession(bearers, id)
	}
	if added.groups == nil {
		return // The call has ended since the client sent its report.
	}
	u.sessions = withSession(u.sessions, added)
	if len(bearers) > 1 && len(added.groups) > 1 {
		return // It may be the session of a call that only some of the bearers carry.
	}

	isPlaced := func(c *call) bool { return slices.Contains(c.listeners[u], added) }
	for _, b := range bearers {
		isRepeated := slices.ContainsFunc(u.mappedCalls(b), isPlaced)
		if isRepeated || !slices.ContainsFunc(u.unheardCalls(b), added.mayBeOf) {
			continue
		}
		s.updateStatus(u, b, func(status *bearerStatus) {
			status.unplaced = withSession(status.unplaced, added)
			status.placeSessions(u, b)
		})
	}
}

// placeSessions moves a user to the calls that it has not reported yet, once there is a session for each.
// With fewer sessions a guess could cost the user a call, so they all stay on unicast too.
func (status *bearerStatus) placeSessions(u *user, b *bearer) {
	unheard := u.unheardCalls(b)
	if len(status.unplaced) < len(unheard) {
		return
	}
	for _, c := range unheard {
		hasSession := slices.ContainsFunc(status.unplaced, func(s *session) bool { return s.mayBeOf(c) })
		if hasSession {
			c.listeners[u] = status.unplaced
		}
	}
	status.unplaced = nil
}

// removeSession takes "not listening" for a session that is not configured. Each call that may be that
// session goes back to unicast, and any call may be one that is unknown.
func (s *Server) removeSession(u *user, bearers []*bearer, id string) {
	removed := u.knownSession(id)
	for _, b := range bearers {
		s.updateStatus(u, b, func(status *bearerStatus) { status.unplaced = nil })
		for _, c := range u.mappedCalls(b) {
			if removed == nil || removed.mayBeOf(c) {
				delete(c.listeners, u)
			}
		}
	}
}

// forgetListeners is for a call that leaves its subchannel. An unplaced session may have been this call's,
// and must not count for a later one.
func (c *call) forgetListeners() {
	clear(c.listeners)
	c.group.plan = nil
	for _, u := range c.group.members {
		status := u.status[c.bearer]
		if status.unplaced != nil {
			status.unplaced = nil
			u.status[c.bearer] = status
		}
	}
}
