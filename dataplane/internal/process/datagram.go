// Package process applies FEC (protect.go), ROHC (compress.go) and SYNC (sync.go) to inner IP packets.
// It has no sockets and no clock, and a value serves one goroutine. Package socket calls it, and
// counts as dropped what it refuses.
package process

import (
	"cmp"
	"encoding/binary"
	"math"
	"math/bits"
	"net/netip"

	"github.com/msf-gateway/msf/dataplane/internal/forward"
	"github.com/msf-gateway/msf/internal/ipchecksum"
)

// datagram is a UDP packet.
type datagram struct {
	from, to netip.AddrPort
	// udp is where its UDP header starts.
	udp int
	// isFirstFragment means that the packet holds only its start.
	isFirstFragment bool
}

// parse reports whether a packet is one whole UDP datagram, with lengths that agree. Otherwise d is of
// use only if it is a first fragment.
func parse(p []byte) (d datagram, isWhole bool) {
	var from, to netip.Addr
	var hasUDP bool
	switch {
	case len(p) >= forward.IPv4Header && p[0]>>4 == 4:
		from = netip.AddrFrom4([4]byte(p[12:]))
		to = netip.AddrFrom4([4]byte(p[16:]))
		hasUDP = d.findUDPInIPv4(p)
	case len(p) >= forward.IPv6Header && p[0]>>4 == 6:
		from = netip.AddrFrom16([16]byte(p[8:]))
		to = netip.AddrFrom16([16]byte(p[24:]))
		hasUDP = d.findUDPInIPv6(p)
	}
	if !hasUDP || len(p) < d.udp+forward.UDPHeader {
		return datagram{}, false
	}
	d.from = netip.AddrPortFrom(from, uint16(get16(p, d.udp)))
	d.to = netip.AddrPortFrom(to, uint16(get16(p, d.udp+2)))
	return d, !d.isFirstFragment && get16(p, d.udp+4) == len(p)-d.udp
}

func (d *datagram) findUDPInIPv4(p []byte) (found bool) {
	const moreFragments, fragmentOffset = 0x2000, 0x1FFF
	d.udp = int(p[0]&0xF) * 4
	d.isFirstFragment = get16(p, 6)&moreFragments != 0
	hasSoundLengths := d.udp >= forward.IPv4Header && get16(p, 2) == len(p)
	return hasSoundLengths && get16(p, 6)&fragmentOffset == 0 && p[9] == forward.ProtoUDP
}

// findUDPInIPv6 passes over the extension headers that leave the destination as it is (RFC 8200 4).
func (d *datagram) findUDPInIPv6(p []byte) (found bool) {
	const (
		hopByHop, fragment, destinationOptions = 0, 44, 60
		moreFragments, fragmentOffset          = 0x0001, 0xFFF8
		// unit is the length of a fragment header, and that in which the others give theirs.
		unit = 8
	)
	next := p[6]
	d.udp = forward.IPv6Header
	for next != forward.ProtoUDP && d.udp+unit <= len(p) {
		header := p[d.udp:]
		switch {
		case next == hopByHop || next == destinationOptions:
			d.udp += unit * (1 + int(header[1]))
		case next == fragment && get16(header, 2)&fragmentOffset == 0:
			d.isFirstFragment = get16(header, 2)&moreFragments != 0
			d.udp += unit
		default:
			return false
		}
		next = header[0]
	}
	return next == forward.ProtoUDP && get16(p, 4) == len(p)-forward.IPv6Header
}

func get16(p []byte, at int) int { return int(binary.BigEndian.Uint16(p[at:])) }

func put16(p []byte, at, value int) { binary.BigEndian.PutUint16(p[at:], uint16(value)) }

func putUDPChecksum(p []byte, udp int, sum uint16) {
	put16(p, udp+6, int(cmp.Or(^sum, math.MaxUint16)))
}

// updateForTrailer corrects the headers of a packet that has had a trailer appended. A checksum
// that was wrong stays wrong, and one that was absent stays absent.
func updateForTrailer(p []byte, udp int, trailer []byte) {
	growth := uint16(len(trailer))
	put16(p, udp+4, len(p)-udp)
	if p[0]>>4 == 4 {
		put16(p, 2, len(p))
		headerSum := ipchecksum.Add(^uint16(get16(p, 10)), growth)
		put16(p, 10, int(^headerSum))
	} else {
		put16(p, 4, len(p)-forward.IPv6Header)
	}

	checksum := uint16(get16(p, udp+6))
	if checksum == 0 {
		return
	}
	trailerSum := ipchecksum.Sum(0, trailer)
	startsAtOddOffset := (len(p)-len(trailer))%2 == 1
	if startsAtOddOffset {
		trailerSum = bits.ReverseBytes16(trailerSum)
	}
	// The length counts twice: in the header, and in the pseudo-header.
	sum := ipchecksum.Add(^checksum, 2*growth)
	putUDPChecksum(p, udp, ipchecksum.Add(sum, trailerSum))
}

// headers are the IP and UDP headers of a repair flow.
type headers struct {
	room [forward.IPv6Header + forward.UDPHeader]byte
	udp  int
	// hasChecksum means that the packets have UDP checksums.
	hasChecksum bool
	id          uint16
}

// copyFrom takes all but the destination from a packet.
func (h *headers) copyFrom(p []byte, d datagram, to netip.AddrPort) {
	h.udp = forward.IPv6Header
	if to.Addr().Is4() {
		h.udp = forward.IPv4Header
	}
	addr := to.Addr().As16()
	addrLength := to.Addr().BitLen() / 8
	copy(h.room[:h.udp], p)
	copy(h.room[h.udp-addrLength:h.udp], addr[len(addr)-addrLength:])
	put16(h.room[:], h.udp, int(d.from.Port()))
	put16(h.room[:], h.udp+2, int(to.Port()))
	put16(h.room[:], h.udp+6, 0)
	h.hasChecksum = get16(p, d.udp+6) != 0 || h.udp == forward.IPv6Header
}

// wrap appends a packet that carries a payload.
func (h *headers) wrap(dst, payload []byte) []byte {
	start := len(dst)
	dst = append(dst, h.room[:h.udp+forward.UDPHeader]...)
	dst = append(dst, payload...)
	p := dst[start:]
	udpLength := len(p) - h.udp
	put16(p, h.udp+4, udpLength)

	addressesAt := 8
	if h.udp == forward.IPv4Header {
		addressesAt = 12
		h.id++ // An identification that counts up costs ROHC nothing.
		p[0] = 0x45
		put16(p, 2, len(p))
		put16(p, 4, int(h.id))
		put16(p, 10, 0)
		put16(p, 10, int(^ipchecksum.Sum(0, p[:h.udp])))
	} else {
		put16(p, 4, udpLength)
		p[6] = forward.ProtoUDP // The source packet may have had extension headers.
	}
	if h.hasChecksum {
		restOfPseudoHeader := ipchecksum.Add(forward.ProtoUDP, uint16(udpLength))
		putUDPChecksum(p, h.udp, ipchecksum.Sum(restOfPseudoHeader, p[addressesAt:]))
	}
	return dst
}
