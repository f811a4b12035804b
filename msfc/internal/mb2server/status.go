package mb2server

import (
	"slices"
	"time"
)

// PeerStatus is the state of a configured peer.
type PeerStatus struct {
	Host  string
	Agent bool
	// Address and Realm are those of its own connection, if it has one.
	Address, Realm string
	// Via lists its agents that are connected.
	Via []string
	// Heard is when an AS last sent a request or an answer, or zero.
	Heard time.Time
}

// Peers describes the configured peers.
func (s *Server) Peers() []PeerStatus {
	current := s.settings()
	isDisconnected := func(host string) bool { return s.node.Conn(host) == nil }
	var all []PeerStatus
	for _, peer := range current.Peers {
		status := PeerStatus{Host: peer.Host, Agent: peer.Agent}
		status.Via = slices.DeleteFunc(slices.Clone(peer.Via), isDisconnected)
		conn := s.node.Conn(peer.Host)
		if conn != nil {
			status.Address = conn.Remote().String()
			status.Realm = conn.Peer.Realm
		}
		if as, ok := current.clients[peer.Host]; ok {
			at, neighbour := as.lastContact()
			if neighbour != "" {
				status.Heard = at
			}
		}
		all = append(all, status)
	}
	return all
}
