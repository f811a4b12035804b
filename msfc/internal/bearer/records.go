// Package bearer holds the rules: TMGIs, bearers and their life cycle. It knows no
// protocol. It calls a [Store], a [UserPlane] and each target's [Network].
//
// Stored state is the truth. Nothing is acknowledged before it is stored, and
// whatever a crash or a failure leaves half done is a record that one reconciler
// finishes.
package bearer

import (
	"net/netip"
	"slices"
	"time"

	"github.com/msf-gateway/msf/internal/processing"
	"github.com/msf-gateway/msf/msfc/internal/area"
	"github.com/msf-gateway/msf/tmgimap"
)

// The JSON names in this file are the stored format.

// Owner names an AS, in lower case.
type Owner string

// Lease is an owner's hold on a TMGI.
type Lease struct {
	TMGI  tmgimap.TMGI `json:"tmgi"`
	Owner Owner        `json:"owner"`
	// Expires has a monotonic reading, so no step of the wall clock moves it.
	Expires time.Time `json:"expires"`
	// Source names the target that issued the TMGI, unless it is local.
	Source string `json:"source,omitempty"`
	// LastFlow is the flow identifier given out last.
	LastFlow uint16 `json:"last_flow,omitempty"`
	// Request is the ID of the allocation that made it, if one did.
	Request string `json:"request,omitempty"`
	// Ending means that the owner does not hold the TMGI, any more or yet.
	Ending bool `json:"ending,omitempty"`
}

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
	// Announced means that the owner has been told that the bearer is activated.
	Announced bool `json:"announced,omitempty"`
	// Node names the user plane that takes the bearer's media at Ingress. Without
	// one the bearer is direct: Ingress is the tunnel of its only leg.
	Node    string         `json:"node,omitempty"`
	Ingress netip.AddrPort `json:"ingress,omitzero"`
	Senders []netip.Prefix `json:"senders,omitempty"`
	Legs    []Leg          `json:"legs,omitempty"`
	// Request is the ID of its activation.
	Request string `json:"request,omitempty"`
	// Expires is the TMGI's. It is set only for Open, Update and Close of a [Network].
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

// LegState says how a leg stands with its target.
type LegState string

const (
	// Missing legs are to be opened.
	Missing LegState = "missing"
	// Up legs carry media.
	Up LegState = "up"
	// Stale legs carry media, but their network may not hold what the record says.
	Stale LegState = "stale"
	// Dropped legs are to be closed. The intent to open one is stored so too.
	Dropped LegState = "dropped"
)

// Leg is a bearer's copy toward one target.
type Leg struct {
	Target string   `json:"target"`
	State  LegState `json:"state"`
	Exit   Exit     `json:"exit,omitzero"`
	// FEC and ROHC say which parts of the bearer's processing this leg has.
	FEC  bool `json:"fec,omitempty"`
	ROHC bool `json:"rohc,omitempty"`
	// Session is what the target's network needs to find the leg again.
	Session string `json:"session,omitempty"`
	// Confirmed means that the network has said that it is on the air.
	Confirmed bool `json:"confirmed,omitempty"`
	// Share is the part of the bearer's area that the leg serves. If it is not stored,
	// it is what the configuration says.
	Share area.Share `json:"share,omitempty"`
	// Fault is why the leg is not up, if its network can tell.
	Fault Fault `json:"fault,omitempty"`
}

// Fault is a network's diagnosis of a leg.
type Fault string

// The faults.
const (
	// Unreachable means that the network has never been reached.
	Unreachable Fault = "unreachable"
	// PathInterrupted means that it does not answer, and PathLost that this has lasted too long.
	PathInterrupted Fault = "path_interrupted"
	PathLost        Fault = "path_lost"
	// NoMedia means that it has found the user plane broken.
	NoMedia Fault = "no_media"
	// Rejected means that it has refused or ended the leg, and Busy that it may yet take it.
	Rejected Fault = "rejected"
	Busy     Fault = "busy"
)

// Carries reports whether the leg is given media.
func (l Leg) Carries() bool { return l.State == Up || l.State == Stale }

// Exit says how a leg's packets leave: by a Tunnel, or as multicast on an Interface.
type Exit struct {
	Tunnel netip.AddrPort `json:"tunnel,omitzero"`
	// Source, if it is set, is the address that the tunnel leaves from.
	Source    netip.Addr `json:"source,omitzero"`
	Interface string     `json:"interface,omitempty"`
	Mapped    bool       `json:"mapped,omitempty"`
	// SYNC is the framing in the tunnel, if any.
	SYNC processing.SYNC `json:"sync,omitzero"`
}

// Exits lists where the bearer's media goes now.
func (b Bearer) Exits() (exits []Exit) {
	for _, leg := range b.Legs {
		if b.State == Active && leg.Carries() {
			exits = append(exits, leg.Exit)
		}
	}
	return exits
}

func (b Bearer) direct() bool { return b.Node == "" }

// edit returns a copy that may be changed.
func (b Bearer) edit() Bearer {
	b.Legs = slices.Clone(b.Legs)
	return b
}

func (b Bearer) leg(target string) int {
	return slices.IndexFunc(b.Legs, func(l Leg) bool { return l.Target == target })
}

// Event is something that an owner did not ask for, and must be told.
type Event string

// The events. Expired concerns a TMGI, and the others a bearer.
const (
	Expired          Event = "expired"
	Activated        Event = "activated"
	ActivationFailed Event = "activation_failed"
	Terminated       Event = "terminated"
)

// Cause explains an event.
type Cause string

// The causes.
const (
	ByExpiry    Cause = "expiry"
	ByUserPlane Cause = "user_plane"
	ByTarget    Cause = "target"
)

// Notice is an event that waits for its owner.
type Notice struct {
	ID
	Serial uint64 `json:"serial"`
	Owner  Owner  `json:"owner"`
	Event  Event  `json:"event"`
	Cause  Cause  `json:"cause,omitempty"`
	// Fault is the target's diagnosis, if it is the cause.
	Fault Fault `json:"fault,omitempty"`
}

// Peer is what an owner last said of itself.
type Peer struct {
	Owner Owner `json:"owner"`
	// Host is Owner as the AS spells it.
	Host  string `json:"host"`
	Realm string `json:"realm"`
	// Restarts is its Restart-Counter, if Counted.
	Restarts  uint32 `json:"restarts,omitempty"`
	Counted   bool   `json:"counted,omitempty"`
	Heartbeat bool   `json:"heartbeat,omitempty"`
	CellList  bool   `json:"cell_list,omitempty"`
}

// Change is one atomic step of the stored state.
type Change struct {
	Leases  []Lease
	Bearers []Bearer
	Notices []Notice
	Peers   []Peer
	// Cursor, unless 0, is the service ID that was allocated last.
	Cursor uint32

	GoneLeases  []tmgimap.TMGI
	GoneBearers []ID
	GoneNotices []Notice
}
