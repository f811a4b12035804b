// Package evidence names what can be wrong on the way of a bearer's media. A user plane finds it, and msfc
// turns it into health, alarms and records. A finding can be mistaken, so none ever stops any sending.
package evidence

// Cause is a kind of fault. Its values are those of the member "cause" in the API.
type Cause string

// The causes that a user plane finds where a bearer's media arrives.
const (
	// IngressLink means that the MB2-U link is down, or that the host has lost the MB2-U address.
	IngressLink Cause = "ingress_link"
	// Sender means that media has lately been refused because its sender is not allowed.
	Sender Cause = "sender"
	// Rate means that media has lately been refused because it was over the bearer's bit rate.
	Rate Cause = "rate"
	// IngressDrops means that media has lately been lost as it arrived, for any other reason.
	IngressDrops Cause = "ingress_drops"
)

// The causes that a user plane finds where a copy of the media leaves.
const (
	// Link means that the interface is missing or down, or has no carrier.
	Link Cause = "link"
	// Route means that the host has no usable route or source address.
	Route Cause = "route"
	// Neighbour means that the next hop does not answer ARP or neighbour solicitations.
	Neighbour Cause = "neighbour"
	// FarHost means that ICMP says that the tunnel's far end cannot be reached, or is prohibited.
	FarHost Cause = "far_host"
	// FarPort means that ICMP says that the tunnel's far port is closed.
	FarPort Cause = "far_port"
	// EgressDrops means that copies have lately been lost as they left.
	EgressDrops Cause = "egress_drops"
	// Unverified means that the user plane cannot tell yet, as before a next hop's first answer.
	Unverified Cause = "unverified"
)

// The causes that msfc finds.
const (
	// UserPlane means that the user plane does not answer, or gives no evidence.
	UserPlane Cause = "user_plane"
	// Absent means that an AS is not connected. Its media may go on.
	Absent Cause = "absent"
	// Address6 means that the user plane takes no media at the second address that the AS was given.
	Address6 Cause = "address6"
	// Signalling means that a 5G core or an MBMS-GW does not answer.
	Signalling Cause = "signalling"
	// Session means that a network which answers has refused or lost the leg's session.
	Session Cause = "session"
	// Withheld means that the user plane has not been given the copy, because it could not make it.
	Withheld Cause = "withheld"
)

// Finding is one fault. The zero value means that nothing is wrong.
type Finding struct {
	Cause Cause `json:"cause"`
	// Text says what is wrong, and names the interface or the address. It has no count and no time, so
	// that it stays the same while the fault lasts, and is the same for all bearers that the fault hits.
	Text string `json:"text"`
}

// IsFault reports whether something is wrong, or not known to be right.
func (f Finding) IsFault() bool { return f.Cause != "" }
