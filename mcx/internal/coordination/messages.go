// Package coordination lets MC servers share bearers (TS 23.280 10.7.3.9). A
// [Controller] lends part of its bearers, and a [Requester] borrows before it opens
// its own. The API between them is MSF's own, and openapi.yaml describes it.
//
// Start with messages.go, which has the API's types. On the controller's side, reserve.go decides
// what is granted, relay.go which packets reach a bearer, and store.go what survives a restart. On
// the requester's side, planner.go decides what to borrow, and loan.go keeps one reservation.
package coordination

import (
	"errors"
	"fmt"
	"net/http"
	"net/netip"
	"slices"

	"github.com/msf-gateway/msf/tmgimap"
)

// Limits of the API.
const (
	maxBody         = 256 << 10
	maxAnswer       = 4 << 20
	maxSAIs         = 256
	maxBandwidth    = 1 << 32
	maxReservations = 256 // of one peer
	// MaxCalls is the most subchannels for voice in one reservation.
	MaxCalls = 256
)

type discoveryRequest struct {
	SAIs      []uint16 `json:"sais"`
	Bandwidth uint64   `json:"bandwidth"`
	QCI       uint8    `json:"qci,omitempty"`
}

type discoveryResponse struct {
	Bearers []candidate `json:"bearers"`
	// SAIs are those of the bearers that have room.
	SAIs []uint16 `json:"sais"`
}

// Radio is what clients are told of a bearer.
type Radio struct {
	TMGI      tmgimap.TMGI `json:"tmgi"`
	SAIs      []uint16     `json:"sais"`
	QCI       uint8        `json:"qci,omitempty"`
	Frequency uint64       `json:"frequency,omitempty"`
}

type candidate struct {
	Radio
	Available uint64 `json:"available"`
}

// distributionRequest is a media distribution request.
type distributionRequest struct {
	TMGI          tmgimap.TMGI `json:"tmgi"`
	Bandwidth     uint64       `json:"bandwidth"`
	SeparateFloor bool         `json:"separate_floor_control"`
	SDP           string       `json:"sdp"`
	QCI           uint8        `json:"qci,omitempty"`
	Calls         int          `json:"calls"`
	MediaFrom     netip.Addr   `json:"media_from,omitzero"`
}

// cursor is how far a requester has followed a reservation. The epoch changes when the
// controller restarts.
type cursor struct {
	Epoch    string `json:"epoch"`
	Revision uint64 `json:"revision"`
}

// reservation is a media distribution response.
type reservation struct {
	Radio
	Bandwidth   uint64         `json:"bandwidth"`
	SDP         string         `json:"sdp"`
	Ports       []uint16       `json:"ports"`
	FloorPorts  []uint16       `json:"floor_ports,omitempty"`
	MediaTo     netip.AddrPort `json:"media_to"`
	LeaseMS     int64          `json:"lease_ms"`
	Unconfirmed bool           `json:"doubtful"`
}

type renewalResponse struct {
	cursor
	Reservation reservation  `json:"reservation"`
	Reports     []sipMessage `json:"reports"`
}

// releaseRequest gives back bandwidth. It names what remains too, so that a repeated request can be
// recognized.
type releaseRequest struct {
	TMGI      tmgimap.TMGI `json:"tmgi"`
	Bandwidth uint64       `json:"bandwidth"`
	Remaining uint64       `json:"remaining"`
}

// sipMessage is the body of a SIP MESSAGE to or from a requester's client.
type sipMessage struct {
	// Public is the client's public user identity, and Next the SIP hop toward it.
	Public      string `json:"public_identity"`
	Next        string `json:"next_hop,omitempty"`
	ContentType string `json:"content_type"`
	Body        []byte `json:"body"`
}

// sipResponse is a client's final response.
type sipResponse struct {
	Status  int    `json:"status"`
	Warning string `json:"warning,omitempty"`
}

type cause string

const (
	causeInvalid     cause = "invalid"
	causeForbidden   cause = "forbidden"
	causeUnknown     cause = "unknown"
	causeConflict    cause = "conflict"
	causeFull        cause = "full"
	causeReleased    cause = "released"
	causeLapsed      cause = "lapsed"
	causeBearerEnded cause = "bearer_ended"
	causeUnavailable cause = "unavailable"
)

// problem is the body of every answer that is not a success.
type problem struct {
	Cause  cause  `json:"cause"`
	Detail string `json:"detail"`
}

func refuse(c cause, detail string) *problem { return &problem{Cause: c, Detail: detail} }

func (p *problem) Error() string { return fmt.Sprintf("%.40s: %.300s", p.Cause, p.Detail) }

func causeOf(err error) cause {
	if p, ok := errors.AsType[*problem](err); ok {
		return p.Cause
	}
	return causeUnavailable
}

func (c cause) status() int {
	switch c {
	case causeInvalid:
		return http.StatusBadRequest
	case causeForbidden:
		return http.StatusForbidden
	case causeUnknown:
		return http.StatusNotFound
	case causeConflict, causeFull:
		return http.StatusConflict
	case causeReleased, causeLapsed, causeBearerEnded:
		return http.StatusGone
	}
	return http.StatusServiceUnavailable
}

// intersect returns the items of a that are in b.
func intersect(a, b []uint16) []uint16 {
	return slices.DeleteFunc(slices.Clone(a), func(n uint16) bool { return !slices.Contains(b, n) })
}

// subtract returns the items of a that are not in b.
func subtract(a, b []uint16) []uint16 {
	return slices.DeleteFunc(slices.Clone(a), func(n uint16) bool { return slices.Contains(b, n) })
}
