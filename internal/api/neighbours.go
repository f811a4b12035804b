package api

import (
	"net/netip"
	"time"

	"github.com/msf-gateway/msf/internal/evidence"
)

// The states of a peer.
const (
	Connected    = "connected"
	ViaAgent     = "via_agent"
	Disconnected = "disconnected"
)

// Peer is an AS or an agent.
type Peer struct {
	Host  string `json:"host"`
	Kind  string `json:"kind"`
	State string `json:"state"`
	// Address is the remote address of its direct connection, if it has one.
	Address              string    `json:"address,omitempty"`
	Via                  []string  `json:"via,omitempty"`
	Realm                string    `json:"realm,omitempty"`
	LastHeard            time.Time `json:"last_heard,omitzero"`
	TMGIs                int       `json:"tmgis"`
	Bearers              int       `json:"bearers"`
	GuaranteedBitrate    uint64    `json:"guaranteed_bitrate"`
	PendingNotifications int       `json:"pending_notifications"`
}

// Target is a configured network that receives bearers.
type Target struct {
	Name    string         `json:"name"`
	Type    string         `json:"type"`
	Network Network        `json:"network"`
	Address string         `json:"address"`
	SAIs    []uint16       `json:"sais,omitempty"`
	Health  Health         `json:"health"`
	Why     string         `json:"why,omitempty"`
	Cause   evidence.Cause `json:"cause,omitempty"`
	Legs    int            `json:"legs"`
	LegsUp  int            `json:"legs_up"`
}

// UserPlane is one msfu.
type UserPlane struct {
	Name  string `json:"name"`
	State string `json:"state"`
	// Health differs from State, which is that of the association, if the user plane is silent or has no link.
	Health  Health         `json:"health"`
	Why     string         `json:"why,omitempty"`
	Cause   evidence.Cause `json:"cause,omitempty"`
	Address netip.Addr     `json:"address,omitzero"`
	// Address6 is the IPv6 address at which it takes media beside an IPv4 Address.
	Address6 netip.Addr `json:"address6,omitzero"`
	Engine   string     `json:"engine,omitempty"`
	Spare    bool       `json:"spare"`
	Drained  bool       `json:"drained"`
	Bearers  int        `json:"bearers"`
	// Capacity and LegsDown are set only together with the counters.
	Capacity   int       `json:"capacity,omitempty"`
	LegsDown   int       `json:"legs_down,omitempty"`
	Counters   *Counters `json:"counters,omitempty"`
	NoCounters string    `json:"no_counters,omitempty"`
}
