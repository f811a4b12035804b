package mbmsgw

import (
	"net/netip"

	"github.com/msf-gateway/msf/msfc/internal/model"
)

// session is all that is known of a leg. Nothing else knows that: the leg's observed state is read
// from it, and the leg's Session is only its stored form. It needs gateway.mu.
//
// It outlives a Diameter session. When one ends, the record gets a new Session-Id, and the result of
// a request that was sent with the old one is dropped.
type session struct {
	bearer model.ID
	record
	tunnel netip.AddrPort
	// mayExist means that the gateway may have it, and up that the gateway has said so.
	mayExist, up bool
	// evidence is what the present connection has shown of it.
	evidence evidence
	// needsUpdate means that an update must show whether the gateway still has it, or must correct it.
	needsUpdate bool
	// awaitsRetry means that a request has yet to succeed, and that the rules will try it again.
	awaitsRetry bool
	// delayedStart is a start whose result the rules have yet to be given.
	delayedStart *startRequest
	// fault is why the last request failed, or why the gateway has terminated the session.
	fault model.Fault
	// terminated means that the gateway has ended the session on purpose, and that no start has followed.
	terminated bool
	// stopFailed means that a stop has failed, and stopRefusals counts those that were rejected.
	stopFailed   bool
	stopRefusals int
}

// sessionsToStop returns the Session-Ids that the gateway may have for the leg.
func (s *session) sessionsToStop() (ids []string) {
	if s.Replaces != "" {
		ids = append(ids, s.Replaces)
	}
	if s.mayExist {
		ids = append(ids, s.ID)
	}
	return ids
}

// sessionOf returns the session of a leg to which [gateway.Observe] has given a Session-Id. It needs g.mu.
func (g *gateway) sessionOf(id model.ID, leg model.Leg) *session {
	s := g.sessions[id]
	if s == nil {
		s = &session{bearer: id, record: recordOf(leg)}
		g.sessions[id] = s
		g.bySessionID[s.ID] = s
	}
	hasOtherGateway := s.wasStarted() && s.Host != g.settings.Load().peerHost()
	if hasOtherGateway {
		g.prepareReestablishment(s)
	}
	return s
}

// removeSession needs g.mu.
func (g *gateway) removeSession(id model.ID) {
	s := g.sessions[id]
	if s != nil {
		delete(g.bySessionID, s.ID)
		delete(g.sessions, id)
	}
}

// prepareNewSession follows the end of a Diameter session. The next start is that of a new MBMS
// session, under a new Session-Id (RFC 6733 section 8.8). It needs g.mu.
func (g *gateway) prepareNewSession(s *session) {
	delete(g.bySessionID, s.ID)
	next := record{ID: g.driver.local.NewSession(), ExpectsCellList: s.trustsCellList()}
	*s = session{bearer: s.bearer, record: next, awaitsRetry: true}
	g.bySessionID[s.ID] = s
}

// prepareReestablishment is prepareNewSession for an MBMS session that the MMEs may still have, and
// that the next start is to restore (TS 23.007 clause 17A.1). It needs g.mu.
func (g *gateway) prepareReestablishment(s *session) {
	transferStart := s.TransferStart
	g.prepareNewSession(s)
	s.TransferStart = transferStart
	s.Reestablishes = true
}
