package pfcp

import (
	"encoding/binary"
	"net/netip"
	"strings"

	"github.com/wmnsk/go-pfcp/ie"
)

// A sender is an SDF filter on the outer packet, between these words.
const filterStart, filterEnd = "permit out 17 from ", " to any"

// The flags of a Local Ingress Tunnel.
const ingressIPv4, ingressIPv6, ingressChoose = 0x01, 0x02, 0x04

// detection returns the PDI: where packets arrive, and from whom.
func detection(s Session) *ie.IE {
	members := elements{ie.NewSourceInterface(ie.SrcInterfaceCore), ingressTunnel(s.Ingress)}
	for _, sender := range s.Senders {
		members = append(members, ie.NewSDFFilter(filterStart+sender.String()+filterEnd, "", "", "", 0))
	}
	return ie.NewPDI(members...)
}

func readDetection(pdr elements) (ingress netip.AddrPort, senders []netip.Prefix, err error) {
	pdi, err := pdr.group(ie.PDI)
	if err != nil {
		return ingress, nil, err
	}
	for _, filter := range pdi.all(ie.SDFFilter) {
		sender, ok := readFilter(filter.Payload)
		if !ok {
			return ingress, nil, incorrect(ie.SDFFilter)
		}
		senders = append(senders, sender)
	}
	ingress, err = readIngressTunnel(pdi)
	return ingress, senders, err
}

// readFilter does without go-pfcp's getter, which trusts the inner length.
func readFilter(b []byte) (netip.Prefix, bool) {
	const flowDescriptionOnly = 0x01
	if len(b) < 4 || b[0] != flowDescriptionOnly || int(binary.BigEndian.Uint16(b[2:])) > len(b)-4 {
		return netip.Prefix{}, false
	}
	text, starts := strings.CutPrefix(string(b[4:][:binary.BigEndian.Uint16(b[2:])]), filterStart)
	text, ends := strings.CutSuffix(text, filterEnd)
	sender, err := netip.ParsePrefix(text)
	return sender, starts && ends && err == nil
}

func ingressTunnel(at netip.AddrPort) *ie.IE {
	if !at.IsValid() {
		return ie.NewUint8IE(LocalIngressTunnel, ingressChoose|ingressIPv4|ingressIPv6)
	}
	flags := []byte{ingressIPv6}
	if at.Addr().Is4() {
		flags[0] = ingressIPv4
	}
	return ie.New(LocalIngressTunnel, append(binary.BigEndian.AppendUint16(flags, at.Port()), at.Addr().AsSlice()...))
}

func readIngressTunnel(in elements) (netip.AddrPort, error) {
	b, err := in.payload(LocalIngressTunnel, 1)
	if err != nil || b[0]&ingressChoose != 0 {
		return netip.AddrPort{}, err
	}
	addr, ok := readAddr(b[min(3, len(b)):], b[0]&ingressIPv4 != 0, b[0]&ingressIPv6 != 0)
	if !ok {
		return netip.AddrPort{}, incorrect(LocalIngressTunnel)
	}
	return netip.AddrPortFrom(addr, binary.BigEndian.Uint16(b[1:])), nil
}

// readAddr reads the address at the start of b. Exactly one version is flagged.
func readAddr(b []byte, ipv4, ipv6 bool) (netip.Addr, bool) {
	switch {
	case ipv4 && !ipv6 && len(b) >= 4:
		return netip.AddrFromSlice(b[:4])
	case ipv6 && !ipv4 && len(b) >= 16:
		return netip.AddrFromSlice(b[:16])
	}
	return netip.Addr{}, false
}
