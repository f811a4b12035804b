package api

import (
	"net/netip"
	"strings"
	"time"

	"github.com/msf-gateway/msf/internal/evidence"
	"github.com/msf-gateway/msf/internal/pfcp"
	"github.com/msf-gateway/msf/tmgimap"
)

// TMGI is an allocated TMGI.
type TMGI struct {
	TMGI    tmgimap.TMGI `json:"tmgi"`
	Hex     string       `json:"hex"`
	Peer    string       `json:"peer"`
	State   string       `json:"state"`
	Source  string       `json:"source"`
	Expires time.Time    `json:"expires"`
	Flows   []uint16     `json:"flows"`
	IPv4    Channel      `json:"ipv4"`
	IPv6    Channel      `json:"ipv6"`
}

// Channel is a [tmgimap.Channel].
type Channel struct {
	Source netip.Addr `json:"source"`
	Group  netip.Addr `json:"group"`
}

// Health says whether something can carry media.
type Health string

// The grades of health.
const (
	Up       Health = "up"
	Degraded Health = "degraded"
	Down     Health = "down"
	// Idle is for a bearer that is scheduled or ending, and a target that nothing has tried.
	Idle Health = "idle"
	// Unknown is for something that may carry media, but of which there is no evidence.
	Unknown Health = "unknown"
)

// Healths lists the grades of health.
func Healths() []Health { return []Health{Up, Degraded, Down, Idle, Unknown} }

// Carries reports whether media gets through, in whole or in part.
func (h Health) Carries() bool { return h == Up || h == Degraded }

// Network is a kind of radio network.
type Network string

// The networks.
const (
	LTE   Network = "lte"
	FiveG Network = "5g"
	// Both is for filters and counts, where the other two then mean that radio alone.
	Both Network = "both"
)

// Bearer is one flow of a TMGI.
type Bearer struct {
	TMGI   tmgimap.TMGI `json:"tmgi"`
	Flow   uint16       `json:"flow"`
	Peer   string       `json:"peer"`
	State  string       `json:"state"`
	Health Health       `json:"health"`
	Why    string       `json:"why,omitempty"`
	// Cause is the kind of fault that Why describes, if something has gone wrong.
	Cause evidence.Cause `json:"cause,omitempty"`
	// Networks lists the radios that its working legs reach.
	Networks  []Network `json:"networks"`
	QoS       QoS       `json:"qos"`
	SAIs      []uint16  `json:"sais"`
	CellCount int       `json:"cell_count"`
	// Cells is left out of lists.
	Cells []string  `json:"cells,omitempty"`
	Start time.Time `json:"start,omitzero"`
	// UserPlane is empty if the AS sends straight to the target.
	UserPlane string         `json:"user_plane,omitempty"`
	Address   netip.AddrPort `json:"address,omitzero"`
	// Address6 is set if the AS was given an IPv6 address beside an IPv4 Address.
	Address6 netip.AddrPort `json:"address6,omitzero"`
	// Local means that the addresses are those of the AS's own local user plane.
	Local   bool           `json:"local_user_plane,omitempty"`
	Senders []netip.Prefix `json:"senders"`
	Legs    []Leg          `json:"legs"`
	// If counters were asked for and there are none, NoCounters says why.
	Counters   *Counters `json:"counters,omitempty"`
	NoCounters string    `json:"no_counters,omitempty"`
}

// QoS is what a bearer asks of the radio. Rates are in bit/s.
type QoS struct {
	QCI        uint8  `json:"qci"`
	Guaranteed uint32 `json:"guaranteed_bitrate"`
	Maximum    uint32 `json:"max_bitrate"`
	Priority   uint8  `json:"priority"`
	MayPreempt bool   `json:"may_preempt"`
	Protected  bool   `json:"protected"`
}

// Leg is a bearer's copy toward one target.
type Leg struct {
	Target  string         `json:"target"`
	Network Network        `json:"network"`
	State   string         `json:"state"`
	Health  Health         `json:"health"`
	Why     string         `json:"why,omitempty"`
	Cause   evidence.Cause `json:"cause,omitempty"`
	// SAIRanges is the part of the bearer's area that the leg serves, such as "1-3,7".
	SAIRanges string `json:"sai_ranges,omitempty"`
	Confirmed bool   `json:"confirmed"`
	// Tunnel is the first of Tunnels, each of which gets its own copy.
	Tunnel    netip.AddrPort   `json:"tunnel,omitzero"`
	Tunnels   []netip.AddrPort `json:"tunnels,omitempty"`
	Source    netip.Addr       `json:"source,omitzero"`
	Interface string           `json:"interface,omitempty"`
	Mapped    bool             `json:"mapped"`
	FEC       bool             `json:"fec"`
	ROHC      bool             `json:"rohc"`
	SYNC      bool             `json:"sync"`
	// Engine, WhySockets and Sent are set only together with the bearer's counters.
	Engine     string      `json:"engine,omitempty"`
	WhySockets string      `json:"why_sockets,omitempty"`
	Sent       *pfcp.Tally `json:"sent,omitempty"`
}

// Destination names the interface or the tunnels of a leg. It is empty if the leg has neither.
func (l Leg) Destination() string {
	if l.Interface != "" || !l.Tunnel.IsValid() {
		return l.Interface
	}
	// An older msfc gives only Tunnel.
	names := []string{l.Tunnel.String()}
	for _, tunnel := range l.Tunnels {
		if tunnel != l.Tunnel {
			names = append(names, tunnel.String())
		}
	}
	return strings.Join(names, ",")
}

// Counters is what a user plane has counted, by the time At.
type Counters struct {
	At       time.Time         `json:"at"`
	Received pfcp.Tally        `json:"received"`
	Sent     pfcp.Tally        `json:"sent"`
	Dropped  map[string]uint64 `json:"dropped"`
}

// Bearers is a page of bearers, with the matches on all pages counted by health and by radio.
type Bearers struct {
	Page[Bearer]
	Health   map[Health]int  `json:"health"`
	Networks map[Network]int `json:"networks"`
}
