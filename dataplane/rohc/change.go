package rohc

// spools hold the bits of a header that are still to be placed. An extension
// has the low bits (4.5.7), so it is filled before its base header.
type spools struct{ sn, ts, id spool }

// appendChange appends the shortest header that every receiver within the
// window can read.
func (e *encoder) appendChange(dst, packet []byte) []byte {
	d := e.window.measure(&e.state)
	v := spools{spool(e.sn), spool(e.ts / e.stride), spool(e.idRule.offset(e.id, e.sn))}
	var room [maxExtension3]byte
	if e.owed == (owed{}) {
		for _, f := range e.formats() {
			if f.carries(&d, e.marker) {
				ext := f.appendExtension(room[:0], &v)
				return e.appendBase(dst, f.base, v, ext, packet)
			}
		}
	}
	if e.profile == UDP {
		return e.appendBase(dst, uor2UDP, v, e.appendExtension3UDP(room[:0], &d, &v), packet)
	}
	if !d.sn.fits(14, snShift(14)) {
		return e.appendChains(dst)
	}
	b := uor2
	tsBits := uint8(6)
	if e.countsID() {
		b = uor2TS
		tsBits = 5
	}
	ext := e.appendExtension3RTP(room[:0], &d, &v, tsBits)
	return e.appendBase(dst, b, v, ext, packet)
}

func (f format) appendExtension(dst []byte, v *spools) []byte {
	if f.extension == noExtension {
		return dst
	}
	plus, minus := roles(f.base, &v.ts, &v.id)
	dst = append(dst, 0, 0, 0)[:f.extension+1]
	if f.extension != extension0 {
		dst[f.extension] = minus.take(8)
	}
	if f.extension == extension2 {
		dst[1] = plus.take(8)
	}
	dst[0] = byte(f.extension)<<6 | v.sn.take(3)<<3 | plus.take(3)
	return dst
}

// appendBase appends a base header, its extension and the fields after them.
func (e *encoder) appendBase(dst []byte, b base, v spools, ext, packet []byte) []byte {
	check := crc3
	sum := e.sum3
	if b.strong() {
		check = crc7
		sum = e.sum7
	}
	sum = check.dynamic(sum, &e.flow, packet)
	x := flag(len(ext) > 0, 0x80)
	m := flag(e.marker, 0x80)
	switch b {
	case uo0:
		dst = e.cid.open(dst, v.sn.take(4)<<3|sum)
	case uo1:
		dst = append(e.cid.open(dst, 0x80|v.ts.take(6)), m|v.sn.take(4)<<3|sum)
	case uo1ID:
		dst = append(e.cid.open(dst, 0x80|v.id.take(5)), x|v.sn.take(4)<<3|sum)
	case uo1TS:
		dst = append(e.cid.open(dst, 0xa0|v.ts.take(5)), m|v.sn.take(4)<<3|sum)
	case uo1UDP:
		dst = append(e.cid.open(dst, 0x80|v.id.take(6)), v.sn.take(5)<<3|sum)
	case uor2:
		last := v.ts.take(1)
		dst = append(e.cid.open(dst, 0xc0|v.ts.take(5)), last<<7|m>>1|v.sn.take(6), x|sum)
	case uor2ID:
		dst = append(e.cid.open(dst, 0xc0|v.id.take(5)), m>>1|v.sn.take(6), x|sum)
	case uor2TS:
		dst = append(e.cid.open(dst, 0xc0|v.ts.take(5)), 0x80|m>>1|v.sn.take(6), x|sum)
	case uor2UDP:
		dst = append(e.cid.open(dst, 0xc0|v.sn.take(5)), x|sum)
	}
	return e.appendTail(append(dst, ext...))
}
