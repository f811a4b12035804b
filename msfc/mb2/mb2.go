// Package mb2 holds the messages of MB2-C (TS 29.468) as values, and a [Client] for
// the application server's side.
//
// A zero field is an AVP that is absent, unless its comment says otherwise. The
// MarshalBinary and UnmarshalBinary methods deal with a message's MB2 AVPs; the
// Diameter header and the base protocol's AVPs are not theirs.
//
// An application server starts with [Dial] and [Client.Activate]. The messages are in mb2.go, and
// their result bits in results.go. request.go, answer.go and notification.go encode and decode
// them, with the value formats of values.go.
package mb2

import (
	"net/netip"
	"time"

	"github.com/msf-gateway/msf/tmgimap"
)

// The Diameter numbers of MB2-C.
const (
	ApplicationID       = 16777335
	CommandAction       = 8388662
	CommandNotification = 8388663
)

// The most that one [Request] may hold.
const (
	// MaxTMGIs limits each of: TMGIs to allocate, to refresh and to deallocate.
	MaxTMGIs = 4096
	// MaxBearerRequests limits the bearer requests.
	MaxBearerRequests = 1024
)

// Request is a GCS-Action-Request. One with no operation is a heartbeat.
type Request struct {
	// Features is nil if the message has no Supported-Features for MB2.
	Features       *Features
	RestartCounter *uint32
	Allocation     *Allocation
	Deallocation   *Deallocation
	Bearers        []BearerRequest
}

// Allocation asks for new TMGIs, and for more time on others.
type Allocation struct {
	Number  uint32
	Refresh []tmgimap.TMGI
}

// Deallocation releases TMGIs. With none listed it releases all of the sender's.
type Deallocation struct {
	TMGIs []tmgimap.TMGI
}

// Action is an MBMS-StartStop-Indication.
type Action uint32

// The actions.
const (
	Start  Action = 0
	Stop   Action = 1
	Update Action = 2
)

// BearerRequest activates, modifies or deactivates a bearer.
type BearerRequest struct {
	Action Action
	TMGI   tmgimap.TMGI
	Flow   *uint16
	QoS    *QoS
	// SAIs holds up to 256 service area identities, and Cells up to 4096 cells.
	SAIs      []uint16
	Cells     []Cell
	StartTime time.Time
	// Secured asks for a protected MB2-U.
	Secured bool
	// LocalM1 and LocalMB2U together offer a local user plane, with [FeatureLocalUserPlane]. If the
	// BM-SC uses it, the response has the address of LocalMB2U.
	LocalM1   *LocalM1
	LocalMB2U *LocalMB2U
	// FEC is the SDP that asks for forward error correction.
	FEC        []byte
	ROHC       []ROHCRequest
	ROHCMaxCID *uint32
}

// QoS is the part of QoS-Information that MB2 uses.
type QoS struct {
	QCI uint8
	// GuaranteedBitrate and MaxBitrate are downlink, in bit/s.
	GuaranteedBitrate, MaxBitrate uint32
	// Priority is the ARP level, from 1 (highest) to 15. If it is 0, there is no ARP.
	Priority uint8
	// MayPreempt lets the bearer displace others, and Protected stops them displacing it.
	MayPreempt, Protected bool
}

// Cell is an E-UTRAN cell global identifier. ID has 28 bits.
type Cell struct {
	PLMN tmgimap.PLMN
	ID   uint32
}

// ROHCRequest asks for header compression of some flows.
type ROHCRequest struct {
	// Flows are IPFilterRules, such as "permit out 17 from any to 239.1.1.1 5000".
	Flows   []string
	Profile uint32
	// FullHeaderPeriod is in seconds.
	FullHeaderPeriod float32
}

// Answer is a successful GCS-Action-Answer. Its operations may still have failed.
type Answer struct {
	// Features are all that the BM-SC supports, whatever the request has offered.
	Features       Features
	RestartCounter *uint32
	Allocation     *AllocationResponse
	Deallocations  []DeallocationResponse
	// Bearers answers the bearer requests, in their order.
	Bearers []BearerResponse
}

// AllocationResponse lists the TMGIs that were allocated or refreshed.
type AllocationResponse struct {
	TMGIs    []tmgimap.TMGI
	Lifetime time.Duration
	Result   AllocationResult
}

// DeallocationResponse is the outcome for one TMGI.
type DeallocationResponse struct {
	TMGI   tmgimap.TMGI
	Result DeallocationResult
}

// BearerResponse is the outcome of one [BearerRequest].
type BearerResponse struct {
	TMGI tmgimap.TMGI
	Flow *uint16
	// Lifetime is the time until the TMGI expires.
	Lifetime time.Duration
	Result   BearerResult
	// Address is where to send the bearer's media. If the answer has two, it is the first.
	Address netip.AddrPort
	// SecondAddress, with [FeatureIPv4v6], is of the other IP version, and takes media on the same port.
	SecondAddress netip.Addr
	// Secured is nil if the answer does not say whether MB2-U is protected.
	Secured          *bool
	RadioFrequencies []uint32
	Protocols        []ProtocolResult
}

// ProtocolResult is the outcome of asking for ROHC or FEC. Without Flows it covers all.
type ProtocolResult struct {
	Flows []string
	ROHC  ROHCResult
	FEC   FECResult
}

// Notification is a GCS-Notification-Request. One with no expiry and no event is a heartbeat.
type Notification struct {
	RestartCounter *uint32
	Expired        []tmgimap.TMGI
	Events         []BearerEvent
}

// BearerEvent tells what has happened to a bearer.
type BearerEvent struct {
	TMGI       tmgimap.TMGI
	Flow       uint16
	Event      Event
	Diagnostic *Diagnostic
	Protocols  []ProtocolResult
}

// NotificationAnswer is a successful GCS-Notification-Answer.
type NotificationAnswer struct {
	RestartCounter *uint32
}
