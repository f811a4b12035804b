package rohc

import (
	"encoding/binary"
	"math"

	"github.com/msf-gateway/msf/internal/ipchecksum"
)

var be = binary.BigEndian

const (
	ipv4Len = 20
	ipv6Len = 40
	udpLen  = 8
	rtpLen  = 12

	protocolUDP  = 17
	dontFragment = 0x4000
	// ipv4NoOptions is the first octet of a header with version 4 and a length of five words.
	ipv4NoOptions = 0x45

	// The first two octets of RTP.
	rtpVersion     = 0xc0
	rtpVersion2    = 0x80
	rtpPadding     = 0x20
	rtpExtension   = 0x10
	rtpCSRCCount   = 0x0f
	rtpMarker      = 0x80
	rtpPayloadType = 0x7f
)

// A flow is what all packets of one context share. Fields that its profile
// does not cover are zero.
type flow struct {
	endpoints [36]byte // both addresses, then both ports, as on the wire
	label     uint32
	ssrc      uint32
	profile   Profile
	v6        bool
	// hasCSRCs gives a compressor's packets with CSRCs a context of their own, so that a
	// receiver without list compression loses no others.
	hasCSRCs bool
}

func (f *flow) ipLen() int {
	if f.v6 {
		return ipv6Len
	}
	return ipv4Len
}

func (f *flow) endpointsLen() int {
	if f.v6 {
		return 2*16 + 4
	}
	return 2*4 + 4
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
	csrcs              csrcList
}

// A header is all that compression keeps of the front of a packet.
type header struct {
	flow
	fields
}

func (h *header) headerLen() int {
	if h.profile == RTP {
		return h.ipLen() + udpLen + rtpHeaderLen(h.rtp.csrcs.count)
	}
	return h.ipLen() + udpLen
}

// rtpHeaderLen returns the length of an RTP header and its CSRCs, given its first octet.
func rtpHeaderLen(first byte) int { return rtpLen + csrcLen*int(first&rtpCSRCCount) }

// parse fills a zero header from a packet. It stays zero, and so has the profile Uncompressed,
// unless appendHeaders gives the same octets back in the profile that is wanted.
func (h *header) parse(packet []byte, wanted Profile) {
	mayCompress := wanted == RTP || wanted == UDP
	if !mayCompress || !h.parseIP(packet) {
		return
	}
	h.profile = UDP
	udp := packet[h.ipLen():]
	h.checksum = be.Uint16(udp[6:])

	rtp := udp[udpLen:]
	if wanted == UDP {
		return
	}
	if !fitsRTP(rtp) {
		*h = header{}
		return
	}
	h.profile = RTP
	h.rtp.payloadType = rtp[1] & rtpPayloadType
	h.rtp.padding = rtp[0]&rtpPadding != 0
	h.rtp.extension = rtp[0]&rtpExtension != 0
	h.rtp.csrcs.set(rtp[0]&rtpCSRCCount, rtp[rtpLen:])
	h.hasCSRCs = h.rtp.csrcs.count > 0
	h.marker = rtp[1]&rtpMarker != 0
	h.sn = be.Uint16(rtp[2:])
	h.ts = be.Uint32(rtp[4:])
	h.ssrc = be.Uint32(rtp[8:])
}

func (h *header) parseIP(p []byte) bool {
	switch {
	case fitsIPv4(p):
		h.ip = ipFields{tos: p[1], ttl: p[8], df: p[6] != 0}
		h.id = be.Uint16(p[4:])
		*(*[12]byte)(h.endpoints[:]) = [12]byte(p[12:])
	case fitsIPv6(p):
		first := be.Uint32(p)
		h.ip = ipFields{tos: byte(first >> 20), ttl: p[7]}
		h.v6 = true
		h.label = first & 0xfffff
		h.endpoints = [36]byte(p[8:])
	default:
		return false
	}
	return true
}

// fitsIPv4 reports whether a packet is UDP over IPv4 with no options, and its header can be rebuilt.
func fitsIPv4(p []byte) bool {
	if !fitsUDP(p, ipv4Len) || p[0] != ipv4NoOptions || p[9] != protocolUDP {
		return false
	}
	if int(be.Uint16(p[2:])) != len(p) {
		return false
	}
	fragmentFields := be.Uint16(p[6:]) &^ dontFragment
	return fragmentFields == 0 && be.Uint16(p[10:]) == ipv4Checksum((*[ipv4Len]byte)(p))
}

// fitsIPv6 reports whether a packet is UDP over IPv6 with no extension headers, and its header can be rebuilt.
func fitsIPv6(p []byte) bool {
	if !fitsUDP(p, ipv6Len) || p[0]>>4 != 6 || p[6] != protocolUDP {
		return false
	}
	return int(be.Uint16(p[4:])) == len(p)-ipv6Len
}

// fitsUDP demands a payload, as does fitsRTP, because a full header without
// one delivers no packet (5.7.7).
func fitsUDP(p []byte, at int) bool {
	return len(p) > at+udpLen && int(be.Uint16(p[at+4:])) == len(p)-at
}

// fitsRTP leaves out RTCP on the same port (RFC 5761 4). p is not empty.
func fitsRTP(p []byte) bool {
	if len(p) <= rtpHeaderLen(p[0]) {
		return false
	}
	isRTCP := p[1] >= 192 && p[1] <= 223
	return p[0]&rtpVersion == rtpVersion2 && !isRTCP
}

// ipv4Checksum returns what the checksum field should hold, whatever it holds.
func ipv4Checksum(p *[ipv4Len]byte) uint16 {
	// Adding the field's complement takes the field out of the sum, which so needs only one pass.
	field := be.Uint16(p[10:])
	return ^ipchecksum.Sum(^field, p[:])
}

// fitsLengthField reports whether the length fields can describe so long a payload.
func (h *header) fitsLengthField(payload int) bool {
	if h.v6 {
		payload -= ipv6Len
	}
	return h.headerLen()+payload <= math.MaxUint16
}

// appendHeaders rebuilds the headers of a packet with so many octets after them.
func (h *header) appendHeaders(dst []byte, payload int) []byte {
	total := h.headerLen() + payload
	udpLength := uint16(total - h.ipLen())
	if h.v6 {
		dst = be.AppendUint32(dst, 6<<28|uint32(h.ip.tos)<<20|h.label)
		dst = be.AppendUint16(dst, udpLength)
		dst = append(dst, protocolUDP, h.ip.ttl)
		dst = append(dst, h.endpoints[:]...)
	} else {
		start := len(dst)
		dst = append(dst, ipv4NoOptions, h.ip.tos)
		dst = be.AppendUint16(dst, uint16(total))
		dst = be.AppendUint16(dst, h.id)
		dst = append(dst, flag(h.ip.df, dontFragment>>8), 0, h.ip.ttl, protocolUDP, 0, 0)
		dst = append(dst, h.endpoints[:12]...)
		be.PutUint16(dst[start+10:], ipv4Checksum((*[ipv4Len]byte)(dst[start:])))
	}

	// The ports came with the addresses.
	dst = be.AppendUint16(dst, udpLength)
	dst = be.AppendUint16(dst, h.checksum)
	if h.profile != RTP {
		return dst
	}

	first := rtpVersion2 | flag(h.rtp.padding, rtpPadding) | flag(h.rtp.extension, rtpExtension) | h.rtp.csrcs.count
	second := flag(h.marker, rtpMarker) | h.rtp.payloadType
	dst = append(dst, first, second)
	dst = be.AppendUint16(dst, h.sn)
	dst = be.AppendUint32(dst, h.ts)
	dst = be.AppendUint32(dst, h.ssrc)
	return append(dst, h.rtp.csrcs.octets()...)
}
