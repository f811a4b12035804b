// Package process applies FEC and ROHC to inner IP packets. It has no sockets and no
// clock, and a value serves one goroutine.
package process

import (
	"cmp"
	"encoding/binary"
	"math"
	"math/bits"
	"net/netip"

	"github.com/msf-gateway/msf/dataplane/internal/forward"
)

// datagram is a whole UDP packet.
type datagram struct {
	from, to netip.AddrPort
	// udp is where its UDP header starts.
	udp int
}

// parse reports false for all else: a fragment, IPv6 with extension headers, lengths that disagree.
func parse(p []byte) (d datagram, ok bool) {
	var from, to netip.Addr
	switch {
	case len(p) >= forward.IPv4Header && p[0]>>4 == 4:
		d.udp, from, to = int(p[0]&0xF)*4, netip.AddrFrom4([4]byte(p[12:])), netip.AddrFrom4([4]byte(p[16:]))
		ok = d.udp >= forward.IPv4Header && word(p, 2) == len(p) && word(p, 6)&0x3FFF == 0 && p[9] == forward.ProtoUDP
	case len(p) >= forward.IPv6Header && p[0]>>4 == 6:
		d.udp, from, to = forward.IPv6Header, netip.AddrFrom16([16]byte(p[8:])), netip.AddrFrom16([16]byte(p[24:]))
		ok = word(p, 4) == len(p)-d.udp && p[6] == forward.ProtoUDP
	}
	if !ok || len(p) < d.udp+forward.UDPHeader || word(p, d.udp+4) != len(p)-d.udp {
		return d, false
	}
	d.from, d.to = netip.AddrPortFrom(from, uint16(word(p, d.udp))), netip.AddrPortFrom(to, uint16(word(p, d.udp+2)))
	return d, true
}

func word(p []byte, at int) int { return int(binary.BigEndian.Uint16(p[at:])) }

func putWord(p []byte, at, value int) { binary.BigEndian.PutUint16(p[at:], uint16(value)) }

func putUDPChecksum(p []byte, udp int, sum uint16) {
	putWord(p, udp+6, int(cmp.Or(^sum, math.MaxUint16)))
}

// lengthen mends the headers of a packet that has had a trailer appended. A checksum
// that was wrong stays wrong, and one that was absent stays absent.
func lengthen(p []byte, udp int, trailer []byte) {
	more := len(trailer)
	putWord(p, udp+4, len(p)-udp)
	if p[0]>>4 == 4 {
		putWord(p, 2, len(p))
		putWord(p, 10, int(^forward.Add(^uint16(word(p, 10)), uint16(more))))
	} else {
		putWord(p, 4, len(p)-udp)
	}
	check := word(p, udp+6)
	if check != 0 {
		added := forward.Sum(0, trailer)
		if (len(p)-more)%2 == 1 {
			added = bits.ReverseBytes16(added)
		}
		// The length counts twice: in the header, and in the pseudo-header.
		putUDPChecksum(p, udp, forward.Add(forward.Add(^uint16(check), uint16(2*more)), added))
	}
}

// headers are those of a flow that we make.
type headers struct {
	room [forward.IPv6Header + forward.UDPHeader]byte
	udp  int
	// summed means that the packets have UDP checksums.
	summed bool
	id     uint16
}

// imitate takes all but the destination from a packet.
func (h *headers) imitate(p []byte, d datagram, to netip.AddrPort) {
	h.udp = forward.IPv6Header
	if to.Addr().Is4() {
		h.udp = forward.IPv4Header
	}
	addr := to.Addr().As16()
	copy(h.room[:h.udp], p)
	copy(h.room[h.udp-to.Addr().BitLen()/8:h.udp], addr[16-to.Addr().BitLen()/8:])
	putWord(h.room[:], h.udp, int(d.from.Port()))
	putWord(h.room[:], h.udp+2, int(to.Port()))
	putWord(h.room[:], h.udp+6, 0)
	h.summed = word(p, d.udp+6) != 0 || h.udp == forward.IPv6Header
}

// wrap appends a packet that carries a payload.
func (h *headers) wrap(dst, payload []byte) []byte {
	start := len(dst)
	dst = append(append(dst, h.room[:h.udp+forward.UDPHeader]...), payload...)
	p := dst[start:]
	addrs := 8
	putWord(p, h.udp+4, len(p)-h.udp)
	if h.udp == forward.IPv4Header {
		h.id++ // Counting up, it costs ROHC nothing.
		p[0], addrs = 0x45, 12
		putWord(p, 2, len(p))
		putWord(p, 4, int(h.id))
		putWord(p, 10, 0)
		putWord(p, 10, int(^forward.Sum(0, p[:h.udp])))
	} else {
		putWord(p, 4, len(p)-h.udp)
	}
	if h.summed {
		putUDPChecksum(p, h.udp, forward.Sum(forward.Add(forward.ProtoUDP, uint16(len(p)-h.udp)), p[addrs:]))
	}
	return dst
}
