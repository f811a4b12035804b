package mb2server

import (
	"github.com/msf-gateway/msf/internal/diameter"
	"github.com/msf-gateway/msf/msfc/mb2"
)

// identify returns the AS that a request speaks for, if it may.
func (s *Server) identify(conn *diameter.Conn, message *diameter.Message) (*client, diameter.Envelope, error) {
	if message.Command() != mb2.CommandAction {
		refusal := diameter.Errorf(diameter.CommandUnsupported, "a BM-SC does not take command %d", message.Command())
		return nil, diameter.Envelope{}, refusal
	}
	envelope, err := message.Envelope()
	if err != nil {
		return nil, envelope, err
	}

	origin := diameter.Fold(envelope.Origin.Host)
	neighbour := diameter.Fold(conn.Peer.Host)
	as := s.settings().clients[origin]
	if as == nil || !as.isReachedVia(neighbour) {
		return nil, envelope, diameter.Errorf(diameter.AuthorizationRejected,
			"%s is not an AS that this connection may speak for", origin)
	}
	// The destination of a direct peer is not checked, since it may still name the BM-SC that MSF has replaced.
	if origin != neighbour {
		if err := s.checkRoute(as, envelope.Route); err != nil {
			return nil, envelope, err
		}
		if err := s.checkDestination(envelope.Destination); err != nil {
			return nil, envelope, err
		}
	}
	as.noteHeard(neighbour)
	return as, envelope, nil
}

// checkRoute checks the Route-Records of a request that an agent has brought. Each agent records
// who gave it the request, so a host that pretends to be the AS shows up as a hop.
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
