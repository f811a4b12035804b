package rohc

// compressed is a header of type 0, 1 or 2 as it was received.
type compressed struct {
	base       base
	sn, ts, id lsb
	sum        byte // the CRC
	marker     bool
	unscaled   bool
	// hasPassingCSRCs means that its CSRC list holds for this packet only (5.8.2.1 d).
	hasPassingCSRCs bool
}

// read reads the header that begins with first, and moves s on to the packet
// that it describes. The caller checks the CRC.
func (c *compressed) read(r *reader, first byte, s *state) {
	offset := s.idRule.offset(s.id, s.sn)
	var extended bool
	switch {
	case first < type1:
		c.sn.push(first>>3, 4)
		c.sum = first & 7
	case first < type2:
		extended = c.readType1(r, first, s)
	default:
		extended = c.readType2(r, first, s)
	}
	if extended {
		c.readExtension(r, s)
	}

	previousSN := s.sn
	if s.profile == UDP {
		s.sn = uint16(c.sn.decode(uint32(previousSN), udpShift))
	} else {
		s.sn = uint16(c.sn.decode(uint32(previousSN), snShift(c.sn.k)))
		s.ts = c.timestamp(r, s, int16(s.sn-previousSN))
		s.marker = c.marker
	}
	switch {
	case s.idRule.random:
		s.id = r.uint16()
	case !s.v6 && !s.idRule.constant:
		offset = uint16(c.id.decode(uint32(offset), 0))
		s.id = s.idRule.order(offset + s.sn)
	}
	if s.hasChecksum {
		s.checksum = r.uint16()
	}
}

// timestamp returns that of a header which is so many packets after s (RFC 4815 4.2 to 4.5).
func (c *compressed) timestamp(r *reader, s *state, packets int16) uint32 {
	switch {
	case c.ts.k == 0:
		r.failIf(c.unscaled, errTimestamp)
		return s.ts + uint32(packets)*s.stride
	case c.unscaled:
		return c.ts.decode(s.ts, tsShift(c.ts.k))
	case s.stride == 0:
		r.fail(errTimestamp)
		return 0
	}
	scaled := c.ts.decode(s.ts/s.stride, tsShift(c.ts.k))
	return scaled*s.stride + s.ts%s.stride
}

func (c *compressed) readType1(r *reader, first byte, s *state) (extended bool) {
	second := r.octet()
	c.sum = second & 7
	if s.profile == UDP {
		c.base = uo1UDP
		c.id.push(first, 6)
		c.sn.push(second>>3, 5)
		return false
	}
	c.sn.push(second>>3, 4)
	switch {
	case !s.sendsIDOffset():
		c.base = uo1
		c.ts.push(first, 6)
	case first&type1T != 0:
		c.base = uo1TS
		c.ts.push(first, 5)
	default:
		c.base = uo1ID
		c.id.push(first, 5)
		return second&0x80 != 0
	}
	c.marker = second&0x80 != 0
	return false
}

func (c *compressed) readType2(r *reader, first byte, s *state) (extended bool) {
	second := r.octet()
	if s.profile == UDP {
		c.base = uor2UDP
		c.sum = second & 0x7f
		c.sn.push(first, 5)
		return second&0x80 != 0
	}
	third := r.octet()
	c.sn.push(second, 6)
	c.marker = second&0x40 != 0
	c.sum = third & 0x7f
	extended = third&0x80 != 0

	// An RND flag in Extension 3 decides how its own base header is read (5.7.5.1).
	hasTBit := s.sendsIDOffset()
	if extended && !s.v6 && startsWithIPFlags(r.rest) {
		hasTBit = r.rest[1]&x3RND == 0
	}
	switch {
	case !hasTBit:
		c.base = uor2
		c.ts.push(first<<1|second>>7, 6)
	case second&type2T != 0:
		c.base = uor2TS
		c.ts.push(first, 5)
	default:
		c.base = uor2ID
		c.id.push(first, 5)
	}
	return extended
}

// startsWithIPFlags reports whether an extension is Extension 3, with IP flags as its second octet.
func startsWithIPFlags(ext []byte) bool {
	return len(ext) > 1 && ext[0]&(x3Type|x3IP) == x3Type|x3IP
}

func (c *compressed) readExtension(r *reader, s *state) {
	first := r.octet()
	kind := extension(first >> 6)
	if kind == extension3 {
		c.readExtension3(r, first, s)
		return
	}
	plusT, minusT := roles(c.base, &c.ts, &c.id)
	c.sn.push(first>>3, 3)
	plusT.push(first, 3)
	if kind == extension2 {
		r.failIf(s.profile == UDP, errNotUDP) // In that profile it is for an outer IP header.
		plusT.push(r.octet(), 8)
	}
	if kind != extension0 {
		minusT.push(r.octet(), 8)
	}
}
