package model

import (
	"cmp"
	"net/netip"
	"slices"
	"time"

	"github.com/msf-gateway/msf/internal/processing"
	"github.com/msf-gateway/msf/msfc/internal/area"
	"github.com/msf-gateway/msf/tmgimap"
)

// ID identifies a bearer.
type ID struct {
	TMGI tmgimap.TMGI `json:"tmgi"`
	Flow uint16       `json:"flow,omitempty"`
}

// Compare orders IDs by their TMGIs, and then by their flows.
func (id ID) Compare(other ID) int {
	return cmp.Or(id.TMGI.Compare(other.TMGI), cmp.Compare(id.Flow, other.Flow))
}

// State is a stage in a bearer's life.
type State string

const (
	// Scheduled bearers have their port, and wait for their start time. Those without one wait for a
	// network that starts its sessions late.
	Scheduled State = "scheduled"
	// Active bearers forward media.
	Active State = "active"
	// Ending bearers exist only until their legs are closed. An activation that has not been
	// answered yet is stored in this state too, so that a restart after a crash undoes it.
	Ending State = "ending"
)

// Bearer is one flow of a TMGI. Copies of a Bearer share their slices, so those are never changed
// in place: see [Bearer.Clone].
type Bearer struct {
	ID
	Owner Owner     `json:"owner"`
	State State     `json:"state"`
	QoS   QoS       `json:"qos"`
	Area  area.Area `json:"area"`
	Start time.Time `json:"start,omitzero"`
	// Processing is what the owner asked for and was granted.
	Processing processing.Plan `json:"processing,omitzero"`
	// PendingProtocols lists the requests for FEC and ROHC whose final result the owner has not been sent yet.
	PendingProtocols []Protocol `json:"trying,omitempty"`
	// Announced means that the owner has been told that the bearer is activated.
	Announced bool `json:"announced,omitempty"`
	// Node names the user plane that receives the bearer's media at Ingress. A bearer without a
	// node is direct: its Ingress is that of Local, or else the tunnel of its only leg.
	Node    string         `json:"node,omitempty"`
	Ingress netip.AddrPort `json:"ingress,omitzero"`
	// Ingress6, if it is set, takes media on the port of an IPv4 Ingress too (TS 29.468 5.3.2).
	Ingress6 netip.Addr `json:"ingress6,omitzero"`
	// Local is the owner's own user plane, if the bearer uses it. It is never changed in place.
	Local   *LocalUserPlane `json:"local,omitempty"`
	Senders []netip.Prefix  `json:"senders,omitempty"`
	// Legs are stored as [LegRecord].
	Legs []Leg `json:"-"`
	// Request is the ID of the request that activated the bearer.
	Request string `json:"request,omitempty"`
	// Expires is the expiry of the TMGI. It is set only in the copy that a target's driver is given.
	Expires time.Time `json:"-"`
}

// Ingress is where a user plane takes a bearer's media.
type Ingress struct {
	Address netip.AddrPort
	// Address6 is set if an IPv6 address takes media on the port of an IPv4 Address too.
	Address6 netip.Addr
}

// QoS is what a bearer asks of the radio. A zero member means that the AS did not give it.
type QoS struct {
	QCI uint8 `json:"qci"`
	// Guaranteed and Maximum are in bit/s.
	Guaranteed uint32 `json:"guaranteed,omitempty"`
	Maximum    uint32 `json:"maximum,omitempty"`
	ARP        ARP    `json:"arp,omitzero"`
}

// ARP is an allocation and retention priority. Level 1 is the highest.
type ARP struct {
	Level      uint8 `json:"level"`
	MayPreempt bool  `json:"may_preempt,omitempty"`
	Protected  bool  `json:"protected,omitempty"`
}

// ActivationPending reports whether the bearer has yet to start. Its owner is notified when it starts, or fails to.
func (b Bearer) ActivationPending() bool { return b.State == Scheduled }

// Direct reports whether the media passes no user plane of ours: the AS sends it straight to the bearer's
// only leg, or to a local user plane.
func (b Bearer) Direct() bool { return b.Node == "" }

// Clone returns a copy whose legs may be changed.
func (b Bearer) Clone() Bearer {
	b.Legs = slices.Clone(b.Legs)
	return b
}

// LegIndex returns the index in Legs of the leg toward a target, or -1.
func (b Bearer) LegIndex(target string) int {
	return slices.IndexFunc(b.Legs, func(leg Leg) bool { return leg.Target == target })
}

// Leg returns the leg toward a target. Without one it returns the zero leg, which is not wanted.
func (b Bearer) Leg(target string) (leg Leg, found bool) {
	i := b.LegIndex(target)
	if i < 0 {
		return Leg{}, false
	}
	return b.Legs[i], true
}

// Share returns the SAIs that a target is to serve: none if its leg is not wanted.
func (b Bearer) Share(target string) area.Share {
	leg, _ := b.Leg(target)
	if !leg.Wanted {
		return ""
	}
	return leg.Share
}

// HasWorkingLeg reports whether some leg carries media, or would if the bearer were active.
func (b Bearer) HasWorkingLeg() bool { return slices.ContainsFunc(b.Legs, Leg.CarriesMedia) }

// Exits lists where the bearer's media goes now.
func (b Bearer) Exits() (exits []Exit) {
	for _, leg := range b.Legs {
		if b.State == Active && leg.CarriesMedia() {
			exits = append(exits, leg.Exit)
		}
	}
	return exits
}

// Protocol is one request for FEC or, if FEC is false, for ROHC on some IP flows.
type Protocol struct {
	FEC bool `json:"fec,omitempty"`
	// Flows are the flow descriptions that the owner gave. It recognizes the result by them.
	Flows []string `json:"flows,omitempty"`
}

// Applies reports whether some wanted leg has a protocol, and whether such a leg carries media.
func (b Bearer) Applies(protocol Protocol) (granted, running bool) {
	for _, leg := range b.Legs {
		hasProtocol := leg.ROHC
		if protocol.FEC {
			hasProtocol = leg.FEC
		}
		if hasProtocol && leg.Wanted {
			granted = true
			running = running || leg.Open
		}
	}
	return granted, running
}
