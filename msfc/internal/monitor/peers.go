package monitor

import (
	"time"

	"github.com/msf-gateway/msf/internal/api"
	"github.com/msf-gateway/msf/msfc/internal/alarm"
	"github.com/msf-gateway/msf/msfc/internal/mb2server"
)

const (
	// arrivalTime is what a peer has to connect after a start, a takeover, or the reload that made it expected.
	arrivalTime = 25 * time.Second
	// absentChecks is how many checks in a row must miss a peer that has been there. It lets one reconnect.
	// Checks are counted, and not seconds, so that a pause of this process is not held against a peer.
	absentChecks = 4
)

// peerCheck finds the expected peers that are absent.
type peerCheck struct{ peers map[string]peerState }

type peerState struct {
	expectedSince time.Time
	hasArrived    bool
	missed        int
}

func (c *peerCheck) check(expected []mb2server.ExpectedPeer) (conditions []alarm.Condition) {
	states := map[string]peerState{}
	for _, peer := range expected {
		state, known := c.peers[peer.Host]
		if !known {
			state.expectedSince = time.Now()
		}
		state.hasArrived = state.hasArrived || peer.HasConnected
		state.missed++
		if peer.Absence == mb2server.Present {
			state.hasArrived = true
			state.missed = 0
		}
		states[peer.Host] = state

		isDue := state.hasArrived || time.Since(state.expectedSince) >= arrivalTime
		if isDue && state.missed >= absentChecks {
			conditions = append(conditions, absentPeer(peer, state.hasArrived))
		}
	}
	c.peers = states
	return conditions
}

// isMissing reports whether the last check has expected a peer, and not found it.
func (c *peerCheck) isMissing(host string) bool { return c.peers[host].missed > 0 }

func absentPeer(peer mb2server.ExpectedPeer, hasArrived bool) alarm.Condition {
	condition := alarm.Condition{
		Kind:     alarm.Peer,
		Subject:  peer.Host,
		Cause:    "absent",
		Severity: api.SeverityCritical,
		Peer:     peer.Host,
	}
	how := "it has not connected since this msfc began to lead"
	condition.Remedy = "check that the peer runs and can reach diameter.listen; " +
		"msfctl events shows why a connection has ended or was refused"
	switch {
	case peer.Absence == mb2server.Silent:
		how = "it does not answer the watchdog on its open connection"
		condition.Remedy = "check whether the peer's process hangs, its host is down, or the network to it is cut"
	case peer.Absence == mb2server.NotBehindAgent:
		how = "its agent, which is connected, brings no sign of it"
		condition.Remedy = "check that the server runs, that it is connected to its agent, and the agent's routes to it"
	case hasArrived:
		how = "its connection has ended"
	}
	condition.Text = peer.Host + " is expected, but " + how
	return condition
}
