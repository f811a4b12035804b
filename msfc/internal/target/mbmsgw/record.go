package mbmsgw

import (
	"encoding/json"
	"net/netip"

	"github.com/msf-gateway/msf/msfc/internal/model"
)

const recordFormat = 1

// record is a leg's Session. Its JSON names, in their order, are the stored format.
type record struct {
	Format int `json:"sgmb"`
	// ID is the Session-Id. The other fields are set once the session has been started.
	ID string `json:"id"`
	// Host is the gateway that last accepted the session, and RestartCounter what that gateway had then.
	Host           string  `json:"host,omitempty"`
	RestartCounter *uint32 `json:"counter,omitempty"`
	// Origin is the node of ours that sent the request, and Digest stands for the request's AVPs.
	Origin string `json:"origin,omitempty"`
	Digest string `json:"digest,omitempty"`
}

// recordOf returns the zero record for a leg that another type of target has left.
func recordOf(leg model.Leg) record {
	var r record
	err := json.Unmarshal([]byte(leg.Session), &r)
	if err != nil || r.Format != recordFormat {
		return record{}
	}
	return r
}

// marshal returns the stored form.
func (r record) marshal() string {
	r.Format = recordFormat
	text, _ := json.Marshal(r) // This type can always be encoded.
	return string(text)
}

func (r record) wasStarted() bool { return r.Host != "" }

// newRecord returns the stored form of a session that has only its Session-Id so far.
func (g *gateway) newRecord() string {
	return record{ID: g.driver.local.NewSession()}.marshal()
}

// session is all that is known of a leg. Nothing else knows that: the leg's observed state is read
// from it, and the leg's Session is only its stored form. It needs gateway.mu.
type session struct {
	bearer model.ID
	record
	tunnel netip.AddrPort
	// mayExist means that the gateway may have it, and up that the gateway has said so.
	mayExist, up bool
	// needsVerify means that an update must show whether the gateway still has it.
	needsVerify bool
	// awaitsRetry means that a request has yet to succeed, and that the rules will try it again.
	awaitsRetry bool
	// fault is why the last request failed, or why the gateway has terminated the session.
	fault model.Fault
	// successor is the leg's next record, with a new Session-Id, once the gateway has terminated this session.
	successor string
	// stopFailed means that a stop has failed, and stopRefusals counts those that were rejected.
	stopFailed   bool
	stopRefusals int
}

func (s *session) isTerminated() bool { return s.successor != "" }

func (s *session) needsStop() bool { return s.mayExist && !s.isTerminated() }

// setFault does not replace the reason for which the gateway has terminated a session.
func (s *session) setFault(fault model.Fault) {
	if !s.isTerminated() {
		s.fault = fault
	}
}

// sessionOf returns the session of a leg to which [gateway.Observe] has given a Session-Id. It needs g.mu.
func (g *gateway) sessionOf(id model.ID, leg model.Leg) *session {
	stored := recordOf(leg)
	if g.sessions[stored.ID] == nil {
		g.sessions[stored.ID] = &session{bearer: id, record: stored}
	}
	return g.sessions[stored.ID]
}

// hasLost reports whether the gateway is known not to have a session that was started. It needs g.mu.
func (g *gateway) hasLost(s *session) bool {
	isOtherGateway := s.Host != g.settings.Load().peerHost()
	hasRestarted := s.RestartCounter != nil && g.restartCounter != nil && *g.restartCounter > *s.RestartCounter
	return isOtherGateway || hasRestarted
}
