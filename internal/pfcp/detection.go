package pfcp

import (
	"encoding/binary"
	"net/netip"
	"strings"

	"github.com/wmnsk/go-pfcp/ie"
)

// An allowed sender travels as an SDF filter on the outer packet, with its prefix between these words.
const (
	senderFilterPrefix = "permit out 17 from "
	senderFilterSuffix = " to any"
)

// The flags of a Local Ingress Tunnel.
const (
	ingressIPv4   = 0x01
	ingressIPv6   = 0x02
	ingressChoose = 0x04
)

// newPDI returns the PDI: where packets arrive, and from whom.
func newPDI(s Session) *ie.IE {
	members := elements{ie.NewSourceInterface(ie.SrcInterfaceCore), ingressTunnel(s.Ingress)}
	for _, sender := range s.Senders {
		description := senderFilterPrefix + sender.String() + senderFilterSuffix
		members = append(members, ie.NewSDFFilter(description, "", "", "", 0))
	}
	return ie.NewPDI(members...)
}

func readPDI(pdr elements) (ingress netip.AddrPort, senders []netip.Prefix, err error) {
	pdi, err := pdr.group(ie.PDI)
	if err != nil {
		return ingress, nil, err
	}
	for _, filter := range pdi.all(ie.SDFFilter) {
		sender, ok := readSenderFilter(filter.Payload)
		if !ok {
			return ingress, nil, errIncorrect(ie.SDFFilter)
		}
		senders = append(senders, sender)
	}
	ingress, err = readIngressTunnel(pdi)
	return ingress, senders, err
}

// readSenderFilter reads the payload of an SDF Filter: flags, a spare octet, a length and the flow
// description. It does not use go-pfcp's getter, which trusts that length.
func readSenderFilter(b []byte) (netip.Prefix, bool) {
	const flowDescriptionOnly = 0x01
	if len(b) < 4 || b[0] != flowDescriptionOnly {
		return netip.Prefix{}, false
	}
	length := int(binary.BigEndian.Uint16(b[2:]))
	description := b[4:]
	if length > len(description) {
		return netip.Prefix{}, false
	}

	text, hasPrefix := strings.CutPrefix(string(description[:length]), senderFilterPrefix)
	text, hasSuffix := strings.CutSuffix(text, senderFilterSuffix)
	sender, err := netip.ParsePrefix(text)
	return sender, hasPrefix && hasSuffix && err == nil
}

// ingressTunnel returns a Local Ingress Tunnel: flags, a port and an address. The zero address asks the
// user plane to choose.
func ingressTunnel(at netip.AddrPort) *ie.IE {
	if !at.IsValid() {
		return ie.NewUint8IE(LocalIngressTunnel, ingressChoose|ingressIPv4|ingressIPv6)
	}
	flags := byte(ingressIPv6)
	if at.Addr().Is4() {
		flags = ingressIPv4
	}
	payload := binary.BigEndian.AppendUint16([]byte{flags}, at.Port())
	payload = append(payload, at.Addr().AsSlice()...)
	return ie.New(LocalIngressTunnel, payload)
}

func readIngressTunnel(in elements) (netip.AddrPort, error) {
	const addrOffset = 3
	b, err := in.payload(LocalIngressTunnel, 1)
	if err != nil {
		return netip.AddrPort{}, err
	}
	flags := b[0]
	if flags&ingressChoose != 0 {
		return netip.AddrPort{}, nil
	}
	if len(b) < addrOffset {
		return netip.AddrPort{}, errIncorrect(LocalIngressTunnel)
	}
	addr, ok := readAddr(b[addrOffset:], flags&ingressIPv4 != 0, flags&ingressIPv6 != 0)
	if !ok {
		return netip.AddrPort{}, errIncorrect(LocalIngressTunnel)
	}
	return netip.AddrPortFrom(addr, binary.BigEndian.Uint16(b[1:])), nil
}

// readAddr reads the address at the start of b. Exactly one IP version must be flagged.
func readAddr(b []byte, ipv4, ipv6 bool) (netip.Addr, bool) {
	switch {
	case ipv4 && !ipv6 && len(b) >= 4:
		return netip.AddrFromSlice(b[:4])
	case ipv6 && !ipv4 && len(b) >= 16:
		return netip.AddrFromSlice(b[:16])
	}
	return netip.Addr{}, false
}
