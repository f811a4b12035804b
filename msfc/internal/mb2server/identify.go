package mb2server

import (
	"github.com/msf-gateway/msf/internal/diameter"
	"github.com/msf-gateway/msf/msfc/mb2"
)

// sender is the AS that a request speaks for.
type sender struct {
	*client
	// name is the AS's identity as the request spells it.
	name diameter.Identity
	// alias is the Origin-Host, if an agent has replaced the AS's own.
	alias string
}

// identify returns the AS that a request speaks for, if it may, and the request's DRMP.
func (s *Server) identify(conn *diameter.Conn, message *diameter.Message) (sender, uint8, error) {
	if message.Command() != mb2.CommandAction {
		refusal := diameter.Errorf(diameter.CommandUnsupported, "a BM-SC does not take command %d", message.Command())
		return sender{}, 0, refusal
	}
	envelope, err := message.Envelope()
	if err != nil {
		return sender{}, 0, err
	}

	neighbour := diameter.Fold(conn.Peer.Host)
	from := s.claimedSender(neighbour, envelope)
	if from.client == nil || !from.isReachedVia(neighbour) {
		return sender{}, 0, diameter.Errorf(diameter.AuthorizationRejected,
			"%s is not an AS that this connection may speak for", diameter.Fold(from.name.Host))
	}
	// The destination of a direct peer is not checked, since it may still name the BM-SC that MSF has replaced.
	if from.host != neighbour {
		if err := s.checkRoute(from.client, envelope.Route); err != nil {
			return sender{}, 0, err
		}
		if err := s.checkDestination(envelope.Destination); err != nil {
			return sender{}, 0, err
		}
	}
	from.noteHeard(neighbour)
	return from, envelope.Priority, nil
}

// claimedSender returns whom a request says it is from: its first Route-Record, or without one its Origin-Host
// (TS 29.468 clause 5.2.1). The client is nil if that is no AS.
//
// Only an agent's Route-Records count. If the first names no AS, the agent next to the AS may have left its
// record out. Then the Origin-Host counts, and checkRoute allows none but the agents of that AS.
func (s *Server) claimedSender(neighbour string, envelope diameter.Envelope) sender {
	clients := s.settings().clients
	from := sender{client: clients[diameter.Fold(envelope.Origin.Host)], name: envelope.Origin}
	isFromAgent := clients[neighbour] == nil
	if !isFromAgent || len(envelope.Route) == 0 {
		return from
	}
	recorded := clients[diameter.Fold(envelope.Route[0])]
	if recorded != nil && recorded != from.client {
		from.client = recorded
		from.name.Host = envelope.Route[0]
		from.alias = diameter.Fold(envelope.Origin.Host)
	}
	return from
}

// checkRoute checks the Route-Records of a request that an agent has brought. Each agent records
// who gave it the request, so a host that forges the AS's name or record shows up as a hop.
func (s *Server) checkRoute(as *client, route []string) error {
	self := diameter.Fold(s.identity.Host)
	for _, hop := range route {
		hop = diameter.Fold(hop)
		if hop == self {
			return &diameter.Error{Code: diameter.LoopDetected, Text: "the request has been here before"}
		}
		if !as.isReachedVia(hop) {
			return diameter.Errorf(diameter.AuthorizationRejected,
				"the request passed %s, which is not among the agents of this AS", hop)
		}
	}
	return nil
}

// checkDestination checks that a request which an agent has brought is meant for this node, or for its realm.
func (s *Server) checkDestination(to diameter.Identity) error {
	if to.Host != "" && diameter.Fold(to.Host) == diameter.Fold(s.identity.Host) {
		return nil
	}
	// In a cluster, another host may be the standby that redirected the request, or the leader before.
	inCluster := s.leader != nil
	if to.Host != "" && !inCluster {
		return diameter.Errorf(diameter.UnableToDeliver, "this node is %s", s.identity.Host)
	}
	if diameter.Fold(to.Realm) != diameter.Fold(s.identity.Realm) {
		return diameter.Errorf(diameter.RealmNotServed, "this node's realm is %s", s.identity.Realm)
	}
	return nil
}
