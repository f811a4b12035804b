package apiserver

import (
	"fmt"
	"net/netip"
	"testing"

	"github.com/msf-gateway/msf/internal/api"
	"github.com/msf-gateway/msf/msfc/internal/model"
	"github.com/msf-gateway/msf/test/check"
)

func (r *rig) fetchBearer(b model.Bearer) api.Bearer {
	r.Helper()
	return fetch[api.Bearer](r, fmt.Sprintf("/bearers/%s/%d", b.TMGI, b.Flow))
}

func TestALegIsDegradedWhileOneOfItsTunnelsIsDown(t *testing.T) {
	r := newRig(t)
	second := netip.MustParseAddrPort("203.0.113.4:5000")
	r.set(func() {
		r.moreTunnels = []netip.AddrPort{second}
		r.step = 11
	})
	b := r.activate(as1, voice(3))

	leg := r.fetchBearer(b).Legs[0]
	check.Equal(t, "destination", leg.Destination(), "198.51.100.4:5000,203.0.113.4:5000")
	check.Equal(t, "health", leg.Health, api.Up)
	// The path's state and the bearer's counters are read apart, and one packet was dropped.
	check.Equal(t, "packets to both tunnels", leg.Sent.Packets, 2*21)

	r.set(func() { r.tunnelDown = second })
	described := r.fetchBearer(b)
	check.Equal(t, "the leg's health", described.Legs[0].Health, api.Degraded)
	check.Equal(t, "the bearer's health", described.Health, api.Degraded)
	check.Equal(t, "reason", described.Why, "lte: tunnel 203.0.113.4:5000: no route")
}

func TestABearerIsDegradedWhileItsIPv6AddressIsNotServed(t *testing.T) {
	r := newRig(t)
	r.set(func() { r.node.Address6 = netip.MustParseAddr("2001:db8::1") })
	dualStack := voice(1)
	dualStack.DualStack = true
	both := r.activate(as1, dualStack)
	onlyIPv4 := r.activate(as1, voice(1))

	described := r.fetchBearer(both)
	check.Equal(t, "address", described.Address6.String(), "[2001:db8::1]:20000")
	check.Equal(t, "health", described.Health, api.Up)

	r.set(func() { r.node.Address6 = netip.Addr{} })
	described = r.fetchBearer(both)
	check.Equal(t, "health without the address", described.Health, api.Degraded)
	check.Contains(t, described.Why, "2001:db8::1")
	check.Equal(t, "health of a bearer that never had it", r.fetchBearer(onlyIPv4).Health, api.Up)
}
