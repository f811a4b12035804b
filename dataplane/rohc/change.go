package rohc

// unsentBits holds the bits of a header's fields that are still to be placed. An extension
// has the low bits (4.5.7), so it is filled before its base header.
type unsentBits struct{ sn, ts, id shiftRegister }

// appendChange appends the shortest header that every receiver within the
// window can read.
func (e *encoder) appendChange(dst, packet []byte) []byte {
	d := e.window.measure(&e.state)
	unsent := unsentBits{
		sn: shiftRegister(e.sn),
		ts: shiftRegister(e.ts / e.stride),
		id: shiftRegister(e.idRule.offset(e.id, e.sn)),
	}
	var buffer [maxExtension3]byte
	if e.pending == (pendingRepeats{}) {
		for _, f := range e.formats() {
			if f.carries(&d, e.marker) {
				ext := f.appendExtension(buffer[:0], &unsent)
				return e.appendBase(dst, f.base, unsent, ext, packet)
			}
		}
	}

	// No format of a fixed size will do, so it takes Extension 3.
	if e.profile == UDP {
		ext := e.appendExtension3UDP(buffer[:0], &d, &unsent)
		return e.appendBase(dst, uor2UDP, unsent, ext, packet)
	}
	const maxSNBits = 14 // Six are in the base header, and eight in the extension.
	if !d.sn.fits(maxSNBits, snShift(maxSNBits)) {
		return e.appendChains(dst)
	}
	b := uor2
	tsBits := uint8(6)
	if e.sendsIDOffset() {
		b = uor2TS
		tsBits = 5
	}
	ext := e.appendExtension3RTP(buffer[:0], &d, &unsent, tsBits)
	return e.appendBase(dst, b, unsent, ext, packet)
}

// appendExtension appends Extension 0, 1 or 2, which have one, two and three octets (5.7.5).
func (f format) appendExtension(dst []byte, unsent *unsentBits) []byte {
	if f.extension == noExtension {
		return dst
	}
	plusT, minusT := roles(f.base, &unsent.ts, &unsent.id)
	dst = append(dst, 0, 0, 0)[:f.extension+1]
	// The last octet has the lowest bits, so it is filled first.
	if f.extension != extension0 {
		dst[f.extension] = minusT.take(8)
	}
	if f.extension == extension2 {
		dst[1] = plusT.take(8)
	}
	dst[0] = byte(f.extension)<<6 | unsent.sn.take(3)<<3 | plusT.take(3)
	return dst
}

// appendBase appends a base header, its extension and the fields after them. The layouts, and
// the bits X and M, are those of 5.7.1 to 5.7.4 and 5.11.3.
func (e *encoder) appendBase(dst []byte, b base, unsent unsentBits, ext, packet []byte) []byte {
	check := crc3
	sum := e.sum3
	if b.hasCRC7() {
		check = crc7
		sum = e.sum7
	}
	sum = check.dynamic(sum, &e.flow, packet)
	x := flag(len(ext) > 0, 0x80)
	m := flag(e.marker, 0x80)

	switch b {
	case uo0:
		dst = e.cid.appendFirst(dst, unsent.sn.take(4)<<3|sum)
	case uo1:
		dst = e.cid.appendFirst(dst, type1|unsent.ts.take(6))
		dst = append(dst, m|unsent.sn.take(4)<<3|sum)
	case uo1ID:
		dst = e.cid.appendFirst(dst, type1|unsent.id.take(5))
		dst = append(dst, x|unsent.sn.take(4)<<3|sum)
	case uo1TS:
		dst = e.cid.appendFirst(dst, type1|type1T|unsent.ts.take(5))
		dst = append(dst, m|unsent.sn.take(4)<<3|sum)
	case uo1UDP:
		dst = e.cid.appendFirst(dst, type1|unsent.id.take(6))
		dst = append(dst, unsent.sn.take(5)<<3|sum)
	case uor2:
		lowestTS := unsent.ts.take(1)
		dst = e.cid.appendFirst(dst, type2|unsent.ts.take(5))
		dst = append(dst, lowestTS<<7|m>>1|unsent.sn.take(6), x|sum)
	case uor2ID:
		dst = e.cid.appendFirst(dst, type2|unsent.id.take(5))
		dst = append(dst, m>>1|unsent.sn.take(6), x|sum)
	case uor2TS:
		dst = e.cid.appendFirst(dst, type2|unsent.ts.take(5))
		dst = append(dst, type2T|m>>1|unsent.sn.take(6), x|sum)
	case uor2UDP:
		dst = e.cid.appendFirst(dst, type2|unsent.sn.take(5))
		dst = append(dst, x|sum)
	}
	dst = append(dst, ext...)
	return e.appendTail(dst)
}
