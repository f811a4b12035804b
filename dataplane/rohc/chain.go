package rohc

// The static and dynamic chains of IR and IR-DYN packets (5.7.7, 5.11.1).

const (
	// The flags of IPv4.
	chainDF  = 0x80
	chainRND = 0x40
	chainNBO = 0x20
	chainSID = 0x10

	// The first octet of RTP.
	chainPadding = 0x20
	chainRX      = 0x10

	// The octet that chainRX announces.
	chainExtension = 0x10
	chainTIS       = 0x02
	chainTSS       = 0x01

	noItems = 0 // a generic list that is empty
)

func (f *flow) appendStatic(dst []byte) []byte {
	if f.v6 {
		dst = be.AppendUint32(dst, 6<<28|f.label<<8|protocolUDP)
	} else {
		dst = append(dst, 4<<4, protocolUDP)
	}
	dst = append(dst, f.endpoints[:f.endpointsLen()]...)
	if f.profile == RTP {
		dst = be.AppendUint32(dst, f.ssrc)
	}
	return dst
}

func readStatic(r *reader, profile Profile) flow {
	first := r.octet()
	f := flow{profile: profile, v6: first>>4 == 6}
	r.failIf(!f.v6 && first != 4<<4, errVersion)
	if f.v6 {
		f.label = uint32(first&0x0f)<<16 | uint32(r.uint16())
	}
	r.failIf(r.octet() != protocolUDP, errNotUDP)
	copy(f.endpoints[:], r.take(f.endpointsLen()))
	if profile == RTP {
		f.ssrc = r.uint32()
	}
	return f
}

func (e *encoder) appendDynamic(dst []byte) []byte {
	dst = append(dst, e.ip.tos, e.ip.ttl)
	if !e.v6 {
		ipFlags := flag(e.ip.df, chainDF) | flag(e.idRule.random, chainRND) | flag(!e.idRule.swapped, chainNBO)
		dst = be.AppendUint16(dst, e.id)
		dst = append(dst, ipFlags)
	}
	dst = append(dst, noItems) // There are no extension headers.
	dst = be.AppendUint16(dst, e.checksum)
	if e.profile == UDP {
		return be.AppendUint16(dst, e.sn)
	}

	first := rtpVersion2 | flag(e.rtp.padding, chainPadding) | chainRX | e.rtp.csrcs.count
	second := flag(e.marker, rtpMarker) | e.rtp.payloadType
	dst = append(dst, first, second)
	dst = be.AppendUint16(dst, e.sn)
	dst = be.AppendUint32(dst, e.ts)
	dst = e.appendCSRCs(dst)
	// Even a stride of 1 is sent, or a receiver would keep that of the CID's
	// last flow (RFC 4815 6.3).
	rtpFlags := flag(e.rtp.extension, chainExtension) | modeUnidirectional<<2 | chainTSS
	dst = append(dst, rtpFlags)
	return appendSDVL(dst, e.stride, sdvlBits(e.stride))
}

func (s *state) readDynamic(r *reader) {
	s.fields = fields{}
	s.ip.tos = r.octet()
	s.ip.ttl = r.octet()
	s.idRule = idRule{}
	if !s.v6 {
		s.id = r.uint16()
		flags := r.octet()
		s.ip.df = flags&chainDF != 0
		s.idRule = idRule{random: flags&chainRND != 0, swapped: flags&chainNBO == 0, constant: flags&chainSID != 0}
	}
	r.emptyList()
	s.checksum = r.uint16()
	s.hasChecksum = s.checksum != 0
	if s.profile == UDP {
		s.sn = r.uint16()
		return
	}

	first := r.octet()
	second := r.octet()
	r.failIf(first&rtpVersion != rtpVersion2, errVersion)
	s.rtp = rtpFields{payloadType: second & rtpPayloadType, padding: first&chainPadding != 0}
	s.marker = second&rtpMarker != 0
	s.sn = r.uint16()
	s.ts = r.uint32()
	// The count in the list is the one that holds (RFC 4815 5.2).
	s.rtp.csrcs, _ = r.csrcs()
	if first&chainRX == 0 {
		return
	}

	flags := r.octet()
	s.rtp.extension = flags&chainExtension != 0
	r.mode(flags >> 2)
	if flags&chainTSS != 0 {
		s.stride, _ = r.sdvl()
	}
	if flags&chainTIS != 0 {
		r.timeStride()
	}
}
