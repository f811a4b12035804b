package pfcp

import (
	"net/netip"

	"github.com/wmnsk/go-pfcp/ie"
)

// SetIngress6 adds to an accepting Session Establishment Response the IPv6 address at which the session's
// port takes media too (IPv4v6, TS 29.468 5.3.2). The zero address adds nothing.
//
// A Local Ingress Tunnel could hold both addresses, but an older peer refuses one that does.
func (m *Message) SetIngress6(addr netip.Addr) {
	if addr.IsValid() {
		m.elements = append(m.elements, ie.NewVendorSpecificIE(ingress6Element, enterpriseID, addr.AsSlice()))
	}
}

// Ingress6 reads what [Message.SetIngress6] adds. It returns zero if the user plane has no such address at
// present, whatever the request had in [Session.Ingress6].
func (m *Message) Ingress6() (netip.Addr, error) {
	octets, found := m.elements.enterpriseValue(ingress6Element)
	if !found {
		return netip.Addr{}, nil
	}
	addr, _ := netip.AddrFromSlice(octets)
	if !isIPv6(addr) {
		return netip.Addr{}, errIncorrect(ingress6Element)
	}
	return addr, nil
}

func isIPv6(addr netip.Addr) bool { return addr.Is6() && !addr.Is4In6() }
