package mb2server

import (
	"slices"
	"time"

	"github.com/msf-gateway/msf/internal/diameter"
)

const (
	// expectedHeartbeat is the longest silence before an expected AS that has agents is sent a heartbeat.
	expectedHeartbeat = 6 * time.Second
	// maxSilenceBehindAgent leaves time for a heartbeat that is lost at one agent to be tried at another.
	maxSilenceBehindAgent = 18 * time.Second
)

// Absence says in what way a peer is absent.
type Absence uint8

// The ways to be absent.
const (
	Present Absence = iota
	// NotConnected means that neither the peer nor any agent of its has a working connection.
	NotConnected
	// Silent means that its connection is open, and it does not answer.
	Silent
	// NotBehindAgent means that an agent of its is there, and brings no sign of it.
	NotBehindAgent
)

// ExpectedPeer is a peer whose absence is an alarm.
type ExpectedPeer struct {
	Host    string
	Absence Absence
	// HasConnected says that it has opened a connection during this term, however short.
	HasConnected bool
}

// ProbeExpected says which of the expected peers are there, and asks those that have been silent for a sign
// of life. It does not block. One goroutine calls it about once a second. A standby expects nobody.
func (s *Server) ProbeExpected() []ExpectedPeer {
	term := s.term.Load()
	if term == nil {
		return nil
	}
	current := s.settings()
	neighbours := s.probeNeighbours(current.Peers)

	var all []ExpectedPeer
	for _, peer := range current.Peers {
		if !peer.Expected {
			continue
		}
		absence := neighbours[peer.Host]
		hasAgent := slices.ContainsFunc(peer.Via, func(agent string) bool { return neighbours[agent] == Present })
		if absence != Present && hasAgent {
			absence = s.absenceBehindAgent(term, current.clients[peer.Host])
		}
		_, hasConnected := s.connected.Load(peer.Host)
		all = append(all, ExpectedPeer{Host: peer.Host, Absence: absence, HasConnected: hasConnected})
	}
	return all
}

// probeNeighbours looks at the connections of the expected peers, and of their agents.
func (s *Server) probeNeighbours(peers []Peer) map[string]Absence {
	probers := map[string]*diameter.Prober{}
	for _, peer := range peers {
		if !peer.Expected {
			continue
		}
		for _, host := range append([]string{peer.Host}, peer.Via...) {
			probers[host] = s.probers[host]
			if probers[host] == nil {
				probers[host] = &diameter.Prober{}
			}
		}
	}
	s.probers = probers

	absences := map[string]Absence{}
	for host, prober := range probers {
		conn := s.node.Conn(host)
		switch {
		case conn == nil:
			absences[host] = NotConnected
		case !prober.Answers(conn):
			absences[host] = Silent
		}
	}
	return absences
}

// absenceBehindAgent goes by the AS's own messages. Only one that has agreed to heartbeats may be asked
// for a sign of life (TS 29.468 clause 5.6), so silence says nothing of any other.
func (s *Server) absenceBehindAgent(term *Term, as *client) Absence {
	record := term.Peers.Get(as.owner)
	_, lastNeighbour := as.lastContact()
	neverSpoke := record.Host == "" && lastNeighbour == ""
	usesHeartbeats := record.Heartbeat && s.settings().Heartbeat > 0
	missesHeartbeats := usesHeartbeats && as.silence() >= maxSilenceBehindAgent
	failedAtEachAgent := int(as.unanswered.Load()) > len(as.config().Via)
	if neverSpoke || missesHeartbeats || failedAtEachAgent {
		return NotBehindAgent
	}
	return Present
}

// heartbeatPeriod returns the silence after which the AS is sent a heartbeat, or 0 for never.
func (n *notifier) heartbeatPeriod() time.Duration {
	peer := n.as.config()
	if peer.Expected && len(peer.Via) > 0 {
		return min(n.settings().Heartbeat, expectedHeartbeat)
	}
	return n.settings().Heartbeat
}
