package model

import "github.com/msf-gateway/msf/tmgimap"

// Change is one transaction on the stored state. The whole state, as it is loaded, has the same form.
type Change struct {
	Leases  []Lease
	Bearers []Bearer
	Notices []Notice
	Peers   []Peer
	// Cursor, unless 0, is the service ID that was allocated last.
	Cursor uint32
	// CursorSteps is how far the cursor had moved since the state was loaded. Changes are committed
	// in any order, so a store ignores a cursor with fewer steps than the one that it has.
	CursorSteps uint64

	// GoneLeases, GoneBearers and GoneNotices are the records to delete.
	GoneLeases  []tmgimap.TMGI
	GoneBearers []ID
	GoneNotices []Notice
}

// Store keeps the state.
type Store interface {
	// Commit returns nil once all of a change is durable. A change is stored whole or not at all.
	Commit(Change) error
}
