package mb2server

import (
	"slices"
	"time"
)

// PeerStatus is how a configured peer stands.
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
func (s *Server) Peers() (all []PeerStatus) {
	now := s.now()
	for _, p := range now.Peers {
		status := PeerStatus{Host: p.Host, Agent: p.Agent}
		status.Via = slices.DeleteFunc(slices.Clone(p.Via), func(agent string) bool { return s.node.Conn(agent) == nil })
		conn := s.node.Conn(p.Host)
		if conn != nil {
			status.Address = conn.Remote().String()
			status.Realm = conn.Peer.Realm
		}
		as := now.clients[p.Host]
		if as != nil {
			as.mu.Lock()
			if as.neighbour != "" {
				status.Heard = as.heard
			}
			as.mu.Unlock()
		}
		all = append(all, status)
	}
	return all
}
