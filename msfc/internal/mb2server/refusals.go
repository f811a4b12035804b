package mb2server

import (
	"encoding/binary"
	"errors"
	"math"

	"github.com/msf-gateway/msf/internal/diameter"
	"github.com/msf-gateway/msf/msfc/internal/mbms"
	"github.com/msf-gateway/msf/msfc/internal/model"
	"github.com/msf-gateway/msf/msfc/mb2"
	"github.com/msf-gateway/msf/tmgimap"
)

// Refusal is an activation or a modification that has been refused.
type Refusal struct {
	// Peer is the AS, or the neighbour that has brought the request if it may speak for no such AS.
	Peer string
	// Level is the best ARP level of those that the bearer has and asks for, or 0 if there is none.
	Level uint8
	// Cause is a result of the metric of operations, or one of the causes below.
	Cause string
	Err   error
}

// The causes for which a whole request is refused.
const (
	CauseOverload      = "overload"
	CauseMaxRate       = "max_rate"
	CauseNoLeader      = "no_leader"
	causeMalformed     = "malformed"
	causeRestarted     = "peer_restarted"
	causeNotAuthorized = "not_authorized"
	causeSystemError   = "system_error"
)

// refuse answers a request with an error, and reports the calls in it.
func (s *Server) refuse(r newRequest, cause string, err error) {
	s.reportRefusedRequest(r.message, Refusal{Peer: r.as.host, Cause: cause, Err: err})
	s.finish(r, err, nil)
}

// reportUnidentified reports the calls of a request whose sender or destination is wrong. That is for
// the leader alone.
func (s *Server) reportUnidentified(from requester, err error) {
	if s.term.Load() == nil {
		return
	}
	refusal := Refusal{Peer: diameter.Fold(from.conn.Peer.Host), Cause: causeMalformed, Err: err}
	known, ok := errors.AsType[*diameter.Error](err)
	if ok && known.Code == diameter.AuthorizationRejected {
		refusal.Cause = causeNotAuthorized
	}
	s.reportRefusedRequest(from.message, refusal)
}

// reportTurnedAway reports the calls of a request that a standby has got, unless a leader can serve them.
func (s *Server) reportTurnedAway(as *client, message *diameter.Message, err error) {
	var leader string
	if s.leader != nil {
		leader, _ = s.leader()
	}
	if leader == "" {
		s.reportRefusedRequest(message, Refusal{Peer: as.host, Cause: CauseNoLeader, Err: err})
	}
}

// reportRefusedRequest does not decode the request, which may be malformed, or refused to save that work.
func (s *Server) reportRefusedRequest(message *diameter.Message, refusal Refusal) {
	for item := range diameter.Encoded(message.Body).All(mbms.BearerRequest) {
		action := item.First(mbms.Action).Uint32()
		if action == uint32(mb2.Stop) {
			continue
		}
		var modified model.ID
		flow := item.First(mbms.Flow)
		if action == uint32(mb2.Update) && len(flow) == 2 {
			modified.TMGI, _ = tmgimap.FromBytes(item.First(mbms.TMGI)) // One that is not valid names no bearer.
			modified.Flow = binary.BigEndian.Uint16(flow)
		}
		level := item.First(mbms.QoSInformation).First(mbms.ARP).First(mbms.Priority).Uint32()
		refusal.Level = uint8(min(level, math.MaxUint8))
		s.reportRefusal(refusal, modified)
	}
}

// reportRefusedBearer reports a bearer request that has failed, unless it is a stop.
func (a action) reportRefusedBearer(request mb2.BearerRequest, result results) {
	if result.err == nil || request.Action == mb2.Stop {
		return
	}
	var modified model.ID
	if request.Action == mb2.Update && request.Flow != nil {
		modified = model.ID{TMGI: request.TMGI, Flow: *request.Flow}
	}
	level := qosOf(request.QoS).ARP.Level
	a.reportRefusal(Refusal{Peer: a.as.host, Level: level, Cause: result.label, Err: result.err}, modified)
}

// reportRefusal takes the bearer that was to be modified, if any, since a modification need not repeat its level.
func (s *Server) reportRefusal(refusal Refusal, modified model.ID) {
	if s.refused == nil {
		return
	}
	present := s.levelOf(refusal.Peer, modified)
	if present != 0 && (refusal.Level == 0 || present < refusal.Level) {
		refusal.Level = present
	}
	s.refused(refusal)
}

// levelOf returns the ARP level of a bearer of an AS, or 0.
func (s *Server) levelOf(host string, id model.ID) uint8 {
	term := s.term.Load()
	if term == nil || !id.TMGI.IsValid() {
		return 0
	}
	snapshot, _ := term.Rules.Snapshot(id.TMGI) // A free TMGI has no bearers.
	for _, b := range snapshot.Bearers {
		if b.Flow == id.Flow && b.Owner == model.Owner(host) {
			return b.QoS.ARP.Level
		}
	}
	return 0
}
