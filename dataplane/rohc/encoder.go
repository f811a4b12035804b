package rohc

import "time"

const (
	// repeats is how many packets carry each change, and how many references
	// each packet suits. So one fewer can be lost in a row at no further cost.
	repeats = 6

	// refreshRepeats is how many full headers make up a periodic refresh. Only
	// receivers that joined late or fell out of step need one.
	refreshRepeats = 3
)

// An encoder is the compressor's context for one flow.
type encoder struct {
	state
	cid        cid
	owed       owed
	sum3, sum7 byte // the CRCs after the CRC-STATIC octets
	refreshed  time.Duration
	window     window
	trend      trend
	doubted    [4]uint32 // the last SSRCs that Compressor.admit sent here
}

// owed counts the packets that have yet to carry each kind of change. This is
// the optimistic approach of 5.3.1.1.1.
type owed struct{ full, dynamic, ip, rtp, stride uint8 }

// pay counts one packet, which always carries all that is owed.
func (o *owed) pay() {
	less := func(n uint8) uint8 { return max(n, 1) - 1 }
	*o = owed{less(o.full), less(o.dynamic), less(o.ip), less(o.rtp), less(o.stride)}
}

type cid struct {
	number uint8
	large  bool
}

// open appends the first octet of a header, with the CID before or after it.
func (c cid) open(dst []byte, first byte) []byte {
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
	if e.owed.full == 0 && len(packet) > 1 && packet[0] < typePadding {
		return append(e.cid.open(dst, packet[0]), packet[1:]...)
	}
	e.owed.pay()
	start := len(dst)
	dst = append(e.cid.open(dst, typeIR), byte(Uncompressed))
	dst = append(dst, crc8.add(crc8.preset, dst[start:]))
	return append(dst, packet...)
}

func (e *encoder) appendCompressed(dst []byte, next *fields, packet []byte) []byte {
	if e.profile == UDP {
		next.sn = e.sn + 1
	}
	e.advance(next, packet)
	switch {
	case e.owed == owed{} && e.window.straight >= repeats && !e.marker:
		sum := crc3.dynamic(e.sum3, &e.flow, packet)
		dst = e.appendTail(e.cid.open(dst, byte(e.sn)&0x0f<<3|sum))
	case e.owed.full > 0 || e.owed.dynamic > 0:
		dst = e.appendChains(dst)
		e.owed.pay()
	default:
		dst = e.appendChange(dst, packet)
		e.owed.pay()
	}
	e.window.add(reference{e.ts, e.sn, e.id})
	return append(dst, packet[e.headerLen():]...)
}

// advance makes next the current header, and notes what receivers must learn.
func (e *encoder) advance(next *fields, packet []byte) {
	first := e.window.filled == 0
	if first || next.ip != e.ip || next.rtp != e.rtp {
		e.sum3, e.sum7 = crc3.static(&e.flow, packet), crc7.static(&e.flow, packet)
		if next.ip != e.ip {
			e.owed.ip = repeats
		}
		if next.rtp != e.rtp {
			e.owed.rtp = repeats
		}
	}
	// Only a dynamic chain turns the UDP checksum on or off (5.7).
	has := next.checksum != 0
	if has != e.hasChecksum {
		e.hasChecksum = has
		e.owed.dynamic = repeats
	}
	if !first {
		e.learn(next)
		if e.follows(next) {
			e.window.straight = min(e.window.straight+1, repeats)
		} else {
			e.window.straight = 0
		}
	}
	e.fields = *next
}

// follows reports whether next is the very successor of the current header,
// with no wrap between them.
func (e *encoder) follows(next *fields) bool {
	return int(next.sn) == int(e.sn)+1 &&
		(e.profile == UDP || uint64(next.ts) == uint64(e.ts)+uint64(e.stride)) &&
		(!e.countsID() || e.idRule.order(next.id) == e.idRule.order(e.id)+1)
}

// appendChains appends an IR header if one is owed, and otherwise an IR-DYN.
func (e *encoder) appendChains(dst []byte) []byte {
	start := len(dst)
	first := byte(typeIRDyn)
	if e.owed.full > 0 {
		first = typeIR | irHasDynamic
	}
	dst = append(e.cid.open(dst, first), byte(e.profile), 0)
	sumAt := len(dst) - 1
	if e.owed.full > 0 {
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
