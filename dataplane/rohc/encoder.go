package rohc

import "time"

const (
	// repeats is how many packets carry each change, and how many references
	// each packet suits. So one fewer can be lost in a row at no further cost.
	repeats = 6

	// refreshRepeats is how many full headers make up a periodic refresh. Only
	// receivers that joined late or fell out of sync need one.
	refreshRepeats = 3
)

// An encoder is the compressor's context for one flow.
type encoder struct {
	state
	cid        cid
	pending    pendingRepeats
	sum3, sum7 byte // the CRCs after the CRC-STATIC octets
	refreshed  time.Duration
	window     window
	trend      trend
	generation uint8 // of the CSRC list; it outlasts the flow, as a receiver's memory of lists does
}

// pendingRepeats counts the packets that have yet to carry each kind of change. This is
// the optimistic approach of 5.3.1.1.1.
type pendingRepeats struct{ full, dynamic, ip, rtp, stride uint8 }

// countSent counts one packet, which always carries all the changes that are pending.
func (p *pendingRepeats) countSent() {
	oneLess := func(n uint8) uint8 { return max(n, 1) - 1 }
	*p = pendingRepeats{
		full:    oneLess(p.full),
		dynamic: oneLess(p.dynamic),
		ip:      oneLess(p.ip),
		rtp:     oneLess(p.rtp),
		stride:  oneLess(p.stride),
	}
}

type cid struct {
	number uint8
	large  bool
}

// appendFirst appends the first octet of a header, with the CID before or after it.
func (c cid) appendFirst(dst []byte, first byte) []byte {
	switch {
	case c.large:
		return append(dst, first, c.number)
	case c.number != 0:
		return append(dst, typePadding|c.number, first)
	}
	return append(dst, first)
}

func (e *encoder) appendUncompressed(dst, packet []byte) []byte {
	// A normal packet begins with the first octet of its contents. If that
	// reads as a packet type, only an IR packet can carry them. The same goes
	// for no octets, and for one alone, which librohc takes for a cut packet.
	if e.pending.full == 0 && len(packet) > 1 && packet[0] < typePadding {
		dst = e.cid.appendFirst(dst, packet[0])
		return append(dst, packet[1:]...)
	}
	e.pending.countSent()
	start := len(dst)
	dst = e.cid.appendFirst(dst, typeIR)
	dst = append(dst, byte(Uncompressed))
	dst = append(dst, crc8.add(crc8.preset, dst[start:]))
	return append(dst, packet...)
}

func (e *encoder) appendCompressed(dst []byte, next *fields, packet []byte) []byte {
	if e.profile == UDP {
		next.sn = e.sn + 1
	}
	e.advance(next, packet)

	switch {
	case e.pending == pendingRepeats{} && e.window.regularRun >= repeats && !e.marker:
		// This is the usual case, a UO-0 header, which needs no search among the formats.
		sum := crc3.dynamic(e.sum3, &e.flow, packet)
		lowSN := byte(e.sn) & 0x0f
		dst = e.cid.appendFirst(dst, lowSN<<3|sum)
		dst = e.appendTail(dst)
	case e.pending.full > 0 || e.pending.dynamic > 0:
		dst = e.appendChains(dst)
		e.pending.countSent()
	default:
		dst = e.appendChange(dst, packet)
		e.pending.countSent()
	}
	e.window.add(reference{ts: e.ts, sn: e.sn, id: e.id})
	return append(dst, packet[e.headerLen():]...)
}

// advance makes next the current header, and notes what receivers must learn.
func (e *encoder) advance(next *fields, packet []byte) {
	first := e.window.filled == 0
	if first || next.ip != e.ip || next.rtp != e.rtp {
		e.sum3 = crc3.static(&e.flow, packet)
		e.sum7 = crc7.static(&e.flow, packet)
		if next.ip != e.ip {
			e.pending.ip = repeats
		}
		if next.rtp != e.rtp {
			e.pending.rtp = repeats
		}
		if next.rtp.csrcs != e.rtp.csrcs {
			e.generation++
			e.pending.dynamic = repeats
		}
	}
	// Only a dynamic chain turns the UDP checksum on or off (5.7).
	hasChecksum := next.checksum != 0
	if hasChecksum != e.hasChecksum {
		e.hasChecksum = hasChecksum
		e.pending.dynamic = repeats
	}
	if !first {
		e.learn(next)
		if e.follows(next) {
			e.window.regularRun = min(e.window.regularRun+1, repeats)
		} else {
			e.window.regularRun = 0
		}
	}
	e.fields = *next
}

// follows reports whether next is exactly one step after the current header, with no wrap between them.
func (e *encoder) follows(next *fields) bool {
	if int(next.sn) != int(e.sn)+1 {
		return false
	}
	if e.profile != UDP && uint64(next.ts) != uint64(e.ts)+uint64(e.stride) {
		return false
	}
	return !e.sendsIDOffset() || e.idRule.order(next.id) == e.idRule.order(e.id)+1
}

// appendChains appends an IR header if one is pending, and otherwise an IR-DYN.
func (e *encoder) appendChains(dst []byte) []byte {
	start := len(dst)
	first := byte(typeIRDyn)
	if e.pending.full > 0 {
		first = typeIR | irHasDynamic
	}
	dst = e.cid.appendFirst(dst, first)
	dst = append(dst, byte(e.profile), 0)
	sumAt := len(dst) - 1
	if e.pending.full > 0 {
		dst = e.appendStatic(dst)
	}
	dst = e.appendDynamic(dst)
	dst[sumAt] = crc8.add(crc8.preset, dst[start:])
	return dst
}

// appendTail appends the fields that follow every compressed header (5.7).
func (e *encoder) appendTail(dst []byte) []byte {
	if e.idRule.random {
		dst = be.AppendUint16(dst, e.id)
	}
	if e.hasChecksum {
		dst = be.AppendUint16(dst, e.checksum)
	}
	return dst
}
