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

// maxSessions is how many session identities are kept for a user on a call. No bearer has more calls.
const maxSessions = 32

// sessionDigest stands for a session identity, whose length the client chooses.
type sessionDigest [sha256.Size]byte

func digestOf(session string) sessionDigest { return sha256.Sum256([]byte(session)) }

// withSession returns a new list that ends in the session, and has at most maxSessions.
func withSession(sessions []sessionDigest, added sessionDigest) []sessionDigest {
	others := withoutSession(sessions, added)
	excess := max(0, len(others)+1-maxSessions)
	return append(others[excess:], added)
}

func withoutSession(sessions []sessionDigest, removed sessionDigest) []sessionDigest {
	return slices.DeleteFunc(slices.Clone(sessions), func(s sessionDigest) bool { return s == removed })
}

func (c *call) hasListener(u *user) bool {
	_, listens := c.listeners[u]
	return listens
}

// groupOf returns the user's group that is configured with a session identity, or nil. One side may lack
// the identity's parameters, which is accepted if only one group fits.
func (u *user) groupOf(session string) *group {
	var alike []*group
	for _, g := range u.groups {
		if g.Session == session {
			return g
		}
		// Two GRUUs of one server differ only in their parameters (RFC 5627).
		bothHaveParameters := strings.Contains(g.Session, ";") && strings.Contains(session, ";")
		if !bothHaveParameters && uri.Key(g.Session) == uri.Key(session) {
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

// applySession records that a user has started or stopped listening to a session on a bearer.
func (s *Server) applySession(u *user, b *bearer, session string, listening bool) {
	g := u.groupOf(session)
	// The update also gives the user a status for the bearer, by which a reset of the client finds its calls.
	s.updateStatus(u, b, func(status *bearerStatus) {
		switch {
		case g == nil && listening:
			status.addSession(u, b, digestOf(session))
		case g == nil:
			status.removeSession(u, b, digestOf(session))
		case !g.isMapped(b):
			// The call has ended since the client sent its report.
		case listening:
			g.calls[b].listeners[u] = nil
			status.placeSessions(u, b)
		default:
			delete(g.calls[b].listeners, u)
		}
	})
}

// addSession takes "listening" for a session that is not configured.
func (status *bearerStatus) addSession(u *user, b *bearer, session sessionDigest) {
	calls := u.mappedCalls(b)
	isRepeated := slices.ContainsFunc(calls, func(c *call) bool { return slices.Contains(c.listeners[u], session) })
	if isRepeated {
		return
	}
	if slices.ContainsFunc(calls, func(c *call) bool { return !c.hasListener(u) }) {
		status.unplaced = withSession(status.unplaced, session)
		status.placeSessions(u, b)
		return
	}

	// The user hears every call already, so one of them has a new identity. Its end must bring unicast back.
	for _, c := range calls {
		if c.listeners[u] != nil {
			c.listeners[u] = withSession(c.listeners[u], session)
		}
	}
}

// placeSessions moves a user to the calls that it has not reported yet, once there is a session for each.
// With fewer sessions a guess could cost the user a call, so they all stay on unicast too.
func (status *bearerStatus) placeSessions(u *user, b *bearer) {
	unheard := slices.DeleteFunc(u.mappedCalls(b), func(c *call) bool { return c.hasListener(u) })
	if len(status.unplaced) < len(unheard) {
		return
	}
	for _, c := range unheard {
		c.listeners[u] = status.unplaced
	}
	status.unplaced = nil
}

// removeSession takes "not listening" for a session that is not configured. Each call that may be that
// session goes back to unicast.
func (status *bearerStatus) removeSession(u *user, b *bearer, session sessionDigest) {
	status.unplaced = withoutSession(status.unplaced, session)
	for _, c := range u.mappedCalls(b) {
		if slices.Contains(c.listeners[u], session) {
			delete(c.listeners, u)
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
