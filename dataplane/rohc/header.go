package rohc

import (
	"encoding/binary"
	"math"
)

var be = binary.BigEndian

const (
	ipv4Len = 20
	ipv6Len = 40
	udpLen  = 8
	rtpLen  = 12

	protocolUDP  = 17
	dontFragment = 0x4000
	rtpVersion2  = 0x80
)

// A flow is what all packets of one context share. Fields that its profile
// does not cover are zero.
type flow struct {
	ends    [36]byte // both addresses, then both ports, as on the wire
	label   uint32
	ssrc    uint32
	profile Profile
	v6      bool
}

func (f *flow) ipLen() int {
	if f.v6 {
		return ipv6Len
	}
	return ipv4Len
}

func (f *flow) endsLen() int {
	if f.v6 {
		return 2*16 + 4
	}
	return 2*4 + 4
}

func (f *flow) headerLen() int {
	if f.profile == RTP {
		return f.ipLen() + udpLen + rtpLen
	}
	return f.ipLen() + udpLen
}

// fields are the parts of a header that change within a flow.
type fields struct {
	ts       uint32
	sn       uint16 // in the UDP profile, the compressor's own count
	id       uint16
	checksum uint16
	marker   bool
	ip       ipFields
	rtp      rtpFields
}

type ipFields struct {
	tos, ttl uint8
	df       bool
}

type rtpFields struct {
	payloadType        uint8
	padding, extension bool
}

// A header is all that compression keeps of the front of a packet.
type header struct {
	flow
	fields
}

// parse fills a zero header from a packet, with the best profile up to limit
// from which appendHeaders gives the same octets back.
func (h *header) parse(packet []byte, limit Profile) {
	if limit != RTP && limit != UDP || !h.parseIP(packet) {
		return
	}
	h.profile = UDP
	udp := packet[h.ipLen():]
	h.checksum = be.Uint16(udp[6:])
	rtp := udp[udpLen:]
	if limit == RTP && fitsRTP(rtp) {
		h.profile = RTP
		h.rtp = rtpFields{rtp[1] & 0x7f, rtp[0]&0x20 != 0, rtp[0]&0x10 != 0}
		h.marker, h.sn = rtp[1]&0x80 != 0, be.Uint16(rtp[2:])
		h.ts, h.ssrc = be.Uint32(rtp[4:]), be.Uint32(rtp[8:])
	}
}

func (h *header) parseIP(p []byte) bool {
	switch {
	case fitsIPv4(p):
		h.ip = ipFields{p[1], p[8], p[6] != 0}
		h.id = be.Uint16(p[4:])
		*(*[12]byte)(h.ends[:]) = [12]byte(p[12:])
	case fitsIPv6(p):
		first := be.Uint32(p)
		h.ip = ipFields{tos: byte(first >> 20), ttl: p[7]}
		h.v6 = true
		h.label = first & 0xfffff
		h.ends = [36]byte(p[8:])
	default:
		return false
	}
	return true
}

func fitsIPv4(p []byte) bool {
	return fitsUDP(p, ipv4Len) && p[0] == 0x45 && p[9] == protocolUDP &&
		int(be.Uint16(p[2:])) == len(p) && be.Uint16(p[6:])&^dontFragment == 0 &&
		be.Uint16(p[10:]) == ipv4Checksum((*[ipv4Len]byte)(p))
}

func fitsIPv6(p []byte) bool {
	return fitsUDP(p, ipv6Len) && p[0]>>4 == 6 && p[6] == protocolUDP &&
		int(be.Uint16(p[4:])) == len(p)-ipv6Len
}

// fitsUDP demands a payload, as does fitsRTP, because a full header without
// one delivers no packet (5.7.7).
func fitsUDP(p []byte, at int) bool {
	return len(p) > at+udpLen && int(be.Uint16(p[at+4:])) == len(p)-at
}

// fitsRTP leaves out RTCP on the same port (RFC 5761 4), and CSRC lists, whose
// compressed form not every receiver reads.
func fitsRTP(p []byte) bool {
	return len(p) > rtpLen && p[0]&0xcf == rtpVersion2 && (p[1] < 192 || p[1] > 223)
}

// ipv4Checksum returns what the checksum field should hold, whatever it holds.
func ipv4Checksum(p *[ipv4Len]byte) uint16 {
	sum := uint64(be.Uint32(p[0:])) + uint64(be.Uint32(p[4:])) + uint64(be.Uint16(p[8:])) +
		uint64(be.Uint32(p[12:])) + uint64(be.Uint32(p[16:]))
	sum = sum>>32 + sum>>16&0xffff + sum&0xffff
	sum = sum>>16 + sum&0xffff
	return ^uint16(sum>>16 + sum)
}

// holds reports whether the length fields can describe so long a payload.
func (f *flow) holds(payload int) bool {
	if f.v6 {
		payload -= ipv6Len
	}
	return f.headerLen()+payload <= math.MaxUint16
}

// appendHeaders rebuilds the headers of a packet with so many octets after them.
func (h *header) appendHeaders(dst []byte, payload int) []byte {
	total := h.headerLen() + payload
	datagram := uint16(total - h.ipLen())
	if h.v6 {
		dst = be.AppendUint32(dst, 6<<28|uint32(h.ip.tos)<<20|h.label)
		dst = append(be.AppendUint16(dst, datagram), protocolUDP, h.ip.ttl)
		dst = append(dst, h.ends[:]...)
	} else {
		start := len(dst)
		dst = be.AppendUint16(append(dst, 0x45, h.ip.tos), uint16(total))
		dst = append(be.AppendUint16(dst, h.id), flag(h.ip.df, dontFragment>>8), 0, h.ip.ttl, protocolUDP, 0, 0)
		dst = append(dst, h.ends[:12]...)
		be.PutUint16(dst[start+10:], ipv4Checksum((*[ipv4Len]byte)(dst[start:])))
	}
	dst = be.AppendUint16(be.AppendUint16(dst, datagram), h.checksum)
	if h.profile != RTP {
		return dst
	}
	dst = append(dst, rtpVersion2|flag(h.rtp.padding, 0x20)|flag(h.rtp.extension, 0x10),
		flag(h.marker, 0x80)|h.rtp.payloadType)
	return be.AppendUint32(be.AppendUint32(be.AppendUint16(dst, h.sn), h.ts), h.ssrc)
}
