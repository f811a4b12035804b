package rohc

// Extension 3 carries the changes that no fixed format can (5.7.5, 5.11.4).

const (
	x3Type   = 0xc0
	x3SN     = 0x20
	x3TS     = 0x10
	x3Scaled = 0x08
	x3ID     = 0x04
	x3IP     = 0x02
	x3RTP    = 0x01 // in the UDP profile, an outer IP header

	x3TOS      = 0x80
	x3TTL      = 0x40
	x3DF       = 0x20
	x3Protocol = 0x10
	x3IPList   = 0x08
	x3NBO      = 0x04
	x3RND      = 0x02
	x3OuterIP  = 0x01

	x3PayloadType = 0x20
	x3Marker      = 0x10
	x3Extension   = 0x08
	x3CSRC        = 0x04
	x3TSS         = 0x02
	x3TIS         = 0x01

	maxExtension3 = 17 // the longest that is sent
)

func (e *encoder) appendExtension3UDP(dst []byte, d *distance, v *spools) []byte {
	flags := x3Type | modeUnidirectional<<3 | e.extension3IPNeeds(d)
	return e.appendIPFields(e.appendIPFlags(append(dst, flags), flags), flags, v)
}

// appendExtension3RTP extends a base header with baseTS bits of the timestamp.
func (e *encoder) appendExtension3RTP(dst []byte, d *distance, v *spools, baseTS uint8) []byte {
	// A new stride goes with an unscaled timestamp (RFC 4815 4.6).
	scaled, ts := d.scalable && e.owed.stride == 0, d.scaled
	if !scaled {
		ts, v.ts = d.ts, spool(e.ts)
	}
	tsBits := extraTSBits(ts, baseTS)
	flags := x3Type | flag(!d.sn.fits(6, snShift(6)), x3SN) | flag(tsBits > 0, x3TS) | flag(scaled, x3Scaled) |
		e.extension3IPNeeds(d) | flag(e.owed.rtp > 0 || e.owed.stride > 0, x3RTP)
	dst = e.appendIPFlags(append(dst, flags), flags)
	if flags&x3SN != 0 {
		dst = append(dst, v.sn.take(8))
	}
	if flags&x3TS != 0 {
		dst = appendSDVL(dst, v.ts.takeWide(tsBits), tsBits)
	}
	dst = e.appendIPFields(dst, flags, v)
	if flags&x3RTP == 0 {
		return dst
	}
	// The payload type is always sent, because leaving it out clears the
	// padding bit (RFC 4815 6.4).
	dst = append(dst, modeUnidirectional<<6|x3PayloadType|flag(e.marker, x3Marker)|
		flag(e.rtp.extension, x3Extension)|flag(e.owed.stride > 0, x3TSS),
		flag(e.rtp.padding, 0x80)|e.rtp.payloadType)
	if e.owed.stride > 0 {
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

func (e *encoder) extension3IPNeeds(d *distance) byte {
	return flag(d.id != span{}, x3ID) | flag(e.owed.ip > 0, x3IP)
}

func (e *encoder) appendIPFlags(dst []byte, flags byte) []byte {
	if flags&x3IP == 0 {
		return dst
	}
	return append(dst, x3TOS|x3TTL|flag(e.ip.df, x3DF)|
		flag(!e.v6 && !e.idRule.swapped, x3NBO)|flag(e.idRule.random, x3RND))
}

func (e *encoder) appendIPFields(dst []byte, flags byte, v *spools) []byte {
	if flags&x3IP != 0 {
		dst = append(dst, e.ip.tos, e.ip.ttl)
	}
	if flags&x3ID != 0 {
		dst = be.AppendUint16(dst, uint16(v.id))
	}
	return dst
}

// readExtension3 reads what follows the flags. Absolute values go to s.
func (c *compressed) readExtension3(r *reader, flags byte, s *state) {
	var ip byte
	if flags&x3IP != 0 {
		ip = r.octet()
		if !s.v6 {
			s.ip.df = ip&x3DF != 0
			s.idRule.swapped = ip&x3NBO == 0
			s.idRule.random = ip&x3RND != 0
		}
	}
	if s.profile == UDP {
		r.mode(flags >> 3)
		r.refuse(flags&x3RTP != 0, errNotUDP)
	} else {
		r.refuse(ip&x3OuterIP != 0, errNotUDP)
		c.unscaled = flags&x3Scaled == 0
	}
	if flags&x3SN != 0 {
		c.sn.push(r.octet(), 8)
	}
	if s.profile == RTP && flags&x3TS != 0 {
		c.ts.pushWide(r.sdvl())
	}
	if ip&x3TOS != 0 {
		s.ip.tos = r.octet()
	}
	if ip&x3TTL != 0 {
		s.ip.ttl = r.octet()
	}
	if ip&x3Protocol != 0 {
		r.refuse(r.octet() != protocolUDP, errNotUDP)
	}
	r.refuse(ip&x3IPList != 0, errList)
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
	r.refuse(c.base != uo1ID && marker != c.marker, errMarker) // RFC 4815 8.4
	c.marker = marker
	s.rtp.extension = flags&x3Extension != 0
	s.rtp.padding = false
	if flags&x3PayloadType != 0 {
		b := r.octet()
		s.rtp.padding = b&0x80 != 0
		s.rtp.payloadType = b & 0x7f
	}
	if flags&x3CSRC != 0 {
		r.emptyList()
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
