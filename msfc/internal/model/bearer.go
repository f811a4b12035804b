package model

import (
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

// State is a stage in a bearer's life.
type State string

const (
	// Scheduled bearers have their port, and wait for their start time.
	Scheduled State = "scheduled"
	// Active bearers forward media.
	Active State = "active"
	// Ending bearers exist only until their legs are closed. The intent to
	// activate is stored in this state too, so a crash undoes the activation.
	Ending State = "ending"
)

// Bearer is one flow of a TMGI. A Bearer that has been shared is never changed.
type Bearer struct {
	ID
	Owner Owner     `json:"owner"`
	State State     `json:"state"`
	QoS   QoS       `json:"qos"`
	Area  area.Area `json:"area"`
	Start time.Time `json:"start,omitzero"`
	// Processing is what the owner asked for and was granted.
	Processing processing.Plan `json:"processing,omitzero"`
	// Trying lists the parts of Processing whose final result the owner is still owed.
	Trying []Protocol `json:"trying,omitempty"`
	// Announced means that the owner has been told that the bearer is activated.
	Announced bool `json:"announced,omitempty"`
	// Node names the user plane that takes the bearer's media at Ingress. Without
	// one the bearer is direct: Ingress is the tunnel of its only leg.
	Node    string         `json:"node,omitempty"`
	Ingress netip.AddrPort `json:"ingress,omitzero"`
	Senders []netip.Prefix `json:"senders,omitempty"`
	// Legs are stored as [LegRecord].
	Legs []Leg `json:"-"`
	// Request is the ID of its activation.
	Request string `json:"request,omitempty"`
	// Expires is the TMGI's. It is set only in what a target's driver is given.
	Expires time.Time `json:"-"`
}

// QoS is what a bearer asks of the radio. Zero numbers were not given.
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

// Direct reports whether the AS sends straight to the bearer's only leg.
func (b Bearer) Direct() bool { return b.Node == "" }

// Clone returns a copy whose legs may be changed.
func (b Bearer) Clone() Bearer {
	b.Legs = slices.Clone(b.Legs)
	return b
}

// LegIndex returns the place in Legs of the leg toward a target, or -1.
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

// Carried reports whether some leg carries media, or would if the bearer were active.
func (b Bearer) Carried() bool { return slices.ContainsFunc(b.Legs, Leg.Carries) }

// Exits lists where the bearer's media goes now.
func (b Bearer) Exits() (exits []Exit) {
	for _, leg := range b.Legs {
		if b.State == Active && leg.Carries() {
			exits = append(exits, leg.Exit)
		}
	}
	return exits
}

// Copies is [Bearer.Exits] as the user plane is given it, with the processing of each.
func (b Bearer) Copies() []processing.Leg { return b.AppendCopies(nil) }

// AppendCopies appends [Bearer.Copies] to a list.
func (b Bearer) AppendCopies(copies []processing.Leg) []processing.Leg {
	for _, leg := range b.Legs {
		if b.State == Active && leg.Carries() {
			copies = append(copies, processing.Leg{
				Tunnel: leg.Exit.Tunnel, Source: leg.Exit.Source, Interface: leg.Exit.Interface, Mapped: leg.Exit.Mapped,
				FEC: leg.FEC, ROHC: leg.ROHC, SYNC: leg.Exit.SYNC,
			})
		}
	}
	return copies
}

// Protocol is one request for FEC, or else for ROHC on some flows.
type Protocol struct {
	FEC bool `json:"fec,omitempty"`
	// Flows are the descriptions that the owner gave, by which it knows the request.
	Flows []string `json:"flows,omitempty"`
}

// Applies reports whether some wanted leg has a protocol, and whether such a leg carries media.
func (b Bearer) Applies(p Protocol) (granted, running bool) {
	for _, leg := range b.Legs {
		has := leg.ROHC
		if p.FEC {
			has = leg.FEC
		}
		if has && leg.Wanted {
			granted = true
			running = running || leg.Open
		}
	}
	return granted, running
}
