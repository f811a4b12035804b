package coordination

import (
	"maps"
	"slices"

	"github.com/prometheus/client_golang/prometheus"

	"github.com/msf-gateway/msf/tmgimap"
)

// ShareState is a shared bearer that is up. docs/reference/msfmcx.md describes its JSON.
type ShareState struct {
	Bearer       string             `json:"bearer"`
	TMGI         tmgimap.TMGI       `json:"tmgi"`
	Bandwidth    uint64             `json:"bandwidth"`
	Available    uint64             `json:"available"`
	Reservations []ReservationState `json:"reservations"`
}

// ReservationState is one peer's part of it.
type ReservationState struct {
	Peer      string   `json:"peer"`
	ID        string   `json:"id"`
	Bandwidth uint64   `json:"bandwidth"`
	Ports     []uint16 `json:"ports"`
	// Announced counts the peer's users to whom we announce, and Listening those of them who listen.
	Announced int `json:"announced"`
	Listening int `json:"listening"`
}

// State returns what is lent.
func (c *Controller) State() []ShareState {
	c.mu.Lock()
	defer c.mu.Unlock()
	all := []ShareState{}
	leases := c.sortedLeases()
	for _, name := range slices.Sorted(maps.Keys(c.shares)) {
		share := ShareState{
			Bearer:       name,
			TMGI:         c.shares[name].TMGI,
			Bandwidth:    c.shares[name].Bandwidth,
			Available:    c.available(name),
			Reservations: []ReservationState{},
		}
		for _, l := range leases {
			if l.Bearer == name {
				share.Reservations = append(share.Reservations, l.state())
			}
		}
		all = append(all, share)
	}
	return all
}

func (l *lease) state() ReservationState {
	state := ReservationState{Peer: l.Peer, ID: l.ID, Bandwidth: l.Bandwidth, Ports: l.Ports, Announced: len(l.users)}
	for _, user := range l.users {
		if user.listening {
			state.Listening++
		}
	}
	return state
}

type metrics struct{ packets, requests *prometheus.CounterVec }

func newMetrics() metrics {
	return metrics{
		packets: prometheus.NewCounterVec(prometheus.CounterOpts{
			Name: "msfmcx_relay_packets_total",
			Help: "Packets that other servers sent for a shared bearer.",
		}, []string{"result"}),
		requests: prometheus.NewCounterVec(prometheus.CounterOpts{
			Name: "msfmcx_coordination_requests_total",
			Help: "Requests of other servers, by the cause of their refusal or ok.",
		}, []string{"result"}),
	}
}

// Collectors returns the metrics.
func (c *Controller) Collectors() []prometheus.Collector {
	return []prometheus.Collector{c.metrics.packets, c.metrics.requests}
}
