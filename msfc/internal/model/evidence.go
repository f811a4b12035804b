package model

import (
	"net/netip"

	"github.com/msf-gateway/msf/internal/evidence"
)

// CopyID names one copy that a user plane makes of a bearer. The copy of a multicast leg has no tunnel.
type CopyID struct {
	Target string
	Tunnel netip.AddrPort
}

// Evidence is what a user plane has last reported of one bearer. Its slices are never changed in place.
type Evidence struct {
	// Ingress is what is wrong where the media arrives.
	Ingress evidence.Finding
	// Copies has an entry for each copy that the user plane makes, also for one with which nothing is wrong.
	Copies []CopyEvidence
	// DropReasons lists, in alphabetical order, the reasons for which the bearer's counters have any drop.
	DropReasons []string
}

// CopyEvidence is what is wrong where one copy leaves.
type CopyEvidence struct {
	CopyID
	evidence.Finding
}

// Traffic counts packets, and the bytes of their MB2-U payloads.
type Traffic struct {
	Packets, Bytes uint64
}

// Usage is what a bearer has carried since its previous Usage.
type Usage struct {
	Received Traffic
	// Dropped counts packets by the reason for the drop.
	Dropped map[string]uint64
	// Sent is by the name of a target.
	Sent map[string]Traffic
	// Final means that the user plane has deleted the bearer, so that nothing follows.
	Final bool
	// Unanswered goes with Final, and means that the user plane has not given the last counts.
	Unanswered bool
}
