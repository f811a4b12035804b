package model

import "net/netip"

// LocalUserPlane is a user plane near the radio, which a V2X server offers for one bearer (TS 29.468 5.3.2).
// The server then sends its media there, and MSF only signals.
type LocalUserPlane struct {
	// Address is the BMSC-Address and BMSC-Port of Local-MB2-U-Information. If that has an address of each
	// family, Address is the IPv4 one, and Address6 is the other.
	Address  netip.AddrPort `json:"address,omitzero"`
	Address6 netip.Addr     `json:"address6,omitzero"`
	M1       LocalM1        `json:"m1,omitzero"`
}

// LocalM1 is Local-M1-Information (TS 29.468 6.4.20): the multicast channel on which the base stations
// get the media of a local user plane. An address that the server has left out is zero.
type LocalM1 struct {
	Group4  netip.Addr `json:"group4,omitzero"`
	Group6  netip.Addr `json:"group6,omitzero"`
	Source4 netip.Addr `json:"source4,omitzero"`
	Source6 netip.Addr `json:"source6,omitzero"`
	// TEID is the Common-Tunnel-Endpoint-Identifier, which is four octets on the wire.
	TEID uint32 `json:"teid"`
}
