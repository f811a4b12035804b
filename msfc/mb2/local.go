package mb2

import (
	"math"
	"net/netip"
	"slices"

	"github.com/msf-gateway/msf/internal/diameter"
	"github.com/msf-gateway/msf/msfc/internal/mbms"
)

// maxAddresses is how often BMSC-Address may occur: once for each IP version.
const maxAddresses = 2

// LocalM1 is the multicast channel on which base stations get the media of a local user plane
// (TS 29.468 clause 6.4.20).
type LocalM1 struct {
	Group4, Group6   netip.Addr
	Source4, Source6 netip.Addr
	// TEID is the common tunnel endpoint identifier.
	TEID uint32
}

// LocalMB2U is where a local user plane takes media (TS 29.468 clause 6.4.21).
type LocalMB2U struct {
	// Addresses holds one address, or with [FeatureIPv4v6] one of each IP version.
	Addresses []netip.Addr
	Port      uint16
}

func (e *encoder) localM1(l *LocalM1) {
	if l == nil {
		return
	}
	wrongIPv4 := l.Group4.Is6() || l.Source4.Is6()
	wrongIPv6 := l.Group6.Unmap().Is4() || l.Source6.Unmap().Is4()
	if wrongIPv4 || wrongIPv6 {
		e.fail("an address of LocalM1 is of the wrong IP version")
	}
	e.add(mbms.LocalM1(*l).AVP())
}

func readLocalM1(v diameter.Value) *LocalM1 {
	if !v.IsSet() {
		return nil
	}
	return new(LocalM1(mbms.ReadLocalM1(v.Group())))
}

func (l *LocalMB2U) encode(e *encoder) {
	if len(l.Addresses) > maxAddresses || slices.Contains(l.Addresses, netip.Addr{}) {
		e.fail("LocalMB2U holds at most two addresses, and none that is zero")
	}
	for _, addr := range l.Addresses {
		e.add(avpAddress.Address(addr))
	}
	e.unlessZero(avpPort, uint32(l.Port))
}

func readLocalMB2U(v diameter.Value) *LocalMB2U {
	if !v.IsSet() {
		return nil
	}
	g := v.Group()
	local := &LocalMB2U{Port: uint16(g.Get(avpPort).Between(1, math.MaxUint16))}
	for _, address := range g.All(avpAddress, maxAddresses) {
		local.Addresses = append(local.Addresses, address.Address())
	}
	return local
}
