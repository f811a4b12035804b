package rohc

// Extension 3 carries the changes that no fixed format can (5.7.5, 5.11.4).

const (
	// The first octet.
	x3Type   = 0xc0
	x3SN     = 0x20
	x3TS     = 0x10
	x3Scaled = 0x08
	x3ID     = 0x04
	x3IP     = 0x02
	x3RTP    = 0x01 // in the UDP profile, an outer IP header

	// The flags of the IP header.
	x3TOS      = 0x80
	x3TTL      = 0x40
	x3DF       = 0x20
	x3Protocol = 0x10
	x3IPList   = 0x08
	x3NBO      = 0x04
	x3RND      = 0x02
	x3OuterIP  = 0x01

	// The flags of the RTP header.
	x3PayloadType = 0x20
	x3Marker      = 0x10
	x3Extension   = 0x08
	x3CSRC        = 0x04
	x3TSS         = 0x02
	x3TIS         = 0x01

	maxExtension3 = 17 // the longest that is sent
)

func (e *encoder) appendExtension3UDP(dst []byte, d *distance, unsent *unsentBits) []byte {
	flags := x3Type | modeUnidirectional<<3 | e.extension3IPBits(d)
	dst = append(dst, flags)
	dst = e.appendIPFlags(dst, flags)
	return e.appendIPFields(dst, flags, unsent)
}

// appendExtension3RTP extends a base header with baseTS bits of the timestamp.
func (e *encoder) appendExtension3RTP(dst []byte, d *distance, unsent *unsentBits, baseTS uint8) []byte {
	// A new stride goes with an unscaled timestamp (RFC 4815 4.6).
	hasStride := e.pending.stride > 0
	scaled := d.scalable && !hasStride
	tsSpan := d.scaled
	if !scaled {
		tsSpan = d.ts
		unsent.ts = shiftRegister(e.ts)
	}
	tsBits := extraTSBits(tsSpan, baseTS)
	hasSN := !d.sn.fits(6, snShift(6))
	hasRTP := e.pending.rtp > 0 || hasStride

	flags := x3Type | flag(hasSN, x3SN) | flag(tsBits > 0, x3TS) | flag(scaled, x3Scaled) |
		e.extension3IPBits(d) | flag(hasRTP, x3RTP)
	dst = append(dst, flags)
	dst = e.appendIPFlags(dst, flags)
	if hasSN {
		dst = append(dst, unsent.sn.take(8))
	}
	if tsBits > 0 {
		dst = appendSDVL(dst, unsent.ts.takeWide(tsBits), tsBits)
	}
	dst = e.appendIPFields(dst, flags, unsent)
	if !hasRTP {
		return dst
	}

	// The payload type is always sent, because leaving it out clears the
	// padding bit (RFC 4815 6.4).
	rtpFlags := modeUnidirectional<<6 | x3PayloadType | flag(e.marker, x3Marker) |
		flag(e.rtp.extension, x3Extension) | flag(hasStride, x3TSS)
	dst = append(dst, rtpFlags, flag(e.rtp.padding, 0x80)|e.rtp.payloadType)
	if hasStride {
		dst = appendSDVL(dst, e.stride, sdvlBits(e.stride))
	}
	return dst
}

// extraTSBits returns the bits that an extension must add to a base header's.
func extraTSBits(ts span, base uint8) uint8 {
	for extra := uint8(0); extra <= 21; extra += 7 {
		if ts.fits(base+extra, tsShift(base+extra)) {
			return extra
		}
	}
	return 29
}

// extension3IPBits returns the bits of the first octet that say what follows of the IP header.
func (e *encoder) extension3IPBits(d *distance) byte {
	return flag(d.id != span{}, x3ID) | flag(e.pending.ip > 0, x3IP)
}

func (e *encoder) appendIPFlags(dst []byte, flags byte) []byte {
	if flags&x3IP == 0 {
		return dst
	}
	networkOrder := !e.v6 && !e.idRule.swapped
	ipFlags := x3TOS | x3TTL | flag(e.ip.df, x3DF) | flag(networkOrder, x3NBO) | flag(e.idRule.random, x3RND)
	return append(dst, ipFlags)
}

func (e *encoder) appendIPFields(dst []byte, flags byte, unsent *unsentBits) []byte {
	if flags&x3IP != 0 {
		dst = append(dst, e.ip.tos, e.ip.ttl)
	}
	if flags&x3ID != 0 {
		dst = be.AppendUint16(dst, uint16(unsent.id))
	}
	return dst
}

// readExtension3 reads what follows the flags. Absolute values go to s.
func (c *compressed) readExtension3(r *reader, flags byte, s *state) {
	var ipFlags byte
	if flags&x3IP != 0 {
		ipFlags = r.octet()
		if !s.v6 {
			s.ip.df = ipFlags&x3DF != 0
			s.idRule.swapped = ipFlags&x3NBO == 0
			s.idRule.random = ipFlags&x3RND != 0
		}
	}
	if s.profile == UDP {
		r.mode(flags >> 3)
		r.failIf(flags&x3RTP != 0, errNotUDP)
	} else {
		r.failIf(ipFlags&x3OuterIP != 0, errNotUDP)
		c.unscaled = flags&x3Scaled == 0
	}
	if flags&x3SN != 0 {
		c.sn.push(r.octet(), 8)
	}
	if s.profile == RTP && flags&x3TS != 0 {
		c.ts.pushWide(r.sdvl())
	}
	if ipFlags&x3TOS != 0 {
		s.ip.tos = r.octet()
	}
	if ipFlags&x3TTL != 0 {
		s.ip.ttl = r.octet()
	}
	if ipFlags&x3Protocol != 0 {
		r.failIf(r.octet() != protocolUDP, errNotUDP)
	}
	r.failIf(ipFlags&x3IPList != 0, errList)
	if flags&x3ID != 0 {
		c.id.pushWide(uint32(r.uint16()), 16)
	}
	if s.profile == RTP && flags&x3RTP != 0 {
		c.readRTPFields(r, s)
	}
}

func (c *compressed) readRTPFields(r *reader, s *state) {
	flags := r.octet()
	r.mode(flags >> 6)
	marker := flags&x3Marker != 0
	r.failIf(c.base != uo1ID && marker != c.marker, errMarker) // RFC 4815 8.4
	c.marker = marker
	s.rtp.extension = flags&x3Extension != 0
	s.rtp.padding = false
	if flags&x3PayloadType != 0 {
		b := r.octet()
		s.rtp.padding = b&0x80 != 0
		s.rtp.payloadType = b & 0x7f
	}
	if flags&x3CSRC != 0 {
		list, hasGeneration := r.csrcs()
		s.rtp.csrcs = list
		c.hasPassingCSRCs = !hasGeneration
	}
	if flags&x3TSS != 0 {
		// Beside a scaled timestamp, a stride is ignored (RFC 4815 4.6).
		stride, _ := r.sdvl()
		if c.unscaled {
			s.stride = stride
		}
	}
	if flags&x3TIS != 0 {
		r.timeStride()
	}
}
