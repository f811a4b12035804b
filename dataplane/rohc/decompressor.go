package rohc

// A Decompressor rebuilds the packets of one channel. It keeps a context for
// each CID, up to MAX_CID, on which a valid full header has arrived.
type Decompressor struct {
	contexts map[uint16]*decoder
	maxCID   uint16
}

// NewDecompressor returns a decompressor for a channel with the given MAX_CID,
// which is at most 16383. Above 15, the channel has large CIDs.
func NewDecompressor(maxCID uint16) (*Decompressor, error) {
	if err := checkMaxCID(maxCID); err != nil {
		return nil, err
	}
	return &Decompressor{contexts: map[uint16]*decoder{}, maxCID: maxCID}, nil
}

// Decompress appends the IP packet for one ROHC packet to dst, which must not
// overlap it. It allocates only to grow dst or to add a context.
//
// A static chain alone, or feedback alone, appends nothing. An error returns
// dst as it was and concerns that packet only: go on with the next.
func (d *Decompressor) Decompress(dst, packet []byte) ([]byte, error) {
	r := reader{rest: packet}
	hadFeedback := skipPreamble(&r)
	if hadFeedback && len(r.rest) == 0 {
		return dst, r.err
	}
	whole := r.rest
	first, cid := d.readCID(&r)
	if r.err != nil {
		return dst, r.err
	}
	c := d.contexts[cid]
	switch {
	case first&^irHasDynamic == typeIR, first == typeIRDyn:
		s, err := readChains(&r, whole, first, c)
		if err != nil {
			return dst, err
		}
		if c == nil {
			c = new(decoder)
			d.contexts[cid] = c
		}
		hasDynamic := first != typeIR
		return c.install(dst, &s, hasDynamic, r.rest), nil
	case first >= typePadding:
		return dst, errPacketType
	case c == nil:
		return dst, errNoContext
	case c.profile == Uncompressed:
		dst = append(dst, first)
		return append(dst, r.rest...), nil
	}
	return c.decompress(dst, first, r.rest)
}

// skipPreamble passes over padding and feedback (RFC 5795 5.2.1), and reports
// whether there was feedback. Feedback is for a compressor in the other direction, and there is none.
func skipPreamble(r *reader) (feedback bool) {
	for len(r.rest) > 0 {
		first := r.rest[0]
		switch {
		case first == typePadding:
			r.octet()
		case first&^7 == typeFeedback:
			// The size is in the low bits, or in the next octet if those are zero.
			size := r.octet() & 7
			if size == 0 {
				size = r.octet()
			}
			r.take(int(size))
			feedback = true
		default:
			return feedback
		}
	}
	return feedback
}

// readCID returns the first octet of a header, and the CID before or after it.
func (d *Decompressor) readCID(r *reader) (first byte, cid uint16) {
	first = r.octet()
	r.failIf(first&^1 == typeSegment, errSegment)
	isAddCID := first&^maxSmallCID == typePadding
	if d.maxCID > maxSmallCID {
		r.failIf(isAddCID, errPacketType)
		large, bits := r.sdvl()
		r.failIf(bits > 14, errCID)
		cid = uint16(large)
	} else if isAddCID {
		cid = uint16(first & maxSmallCID)
		first = r.octet()
	}
	r.failIf(cid > d.maxCID, errCID)
	return first, cid
}

// readChains reads the rest of the IR or IR-DYN header at the front of whole,
// and returns the state that it makes of the context c, which may be nil.
func readChains(r *reader, whole []byte, first byte, c *decoder) (state, error) {
	profile := Profile(r.octet())
	r.failIf(profile > UDP, errProfile)
	sumAt := len(whole) - len(r.rest)
	want := r.octet()

	s := state{stride: 1}
	switch {
	case first == typeIRDyn && c == nil:
		r.fail(errNoContext)
	case first == typeIRDyn:
		// An RTP context may become a UDP one (5.11.1).
		isAllowed := profile == c.profile || profile == UDP
		r.failIf(c.profile == Uncompressed || !isAllowed, errProfileDyn)
		s = c.state
		s.profile = profile
	case profile == Uncompressed:
		r.failIf(first != typeIR, errPacketType)
	default:
		// What an IR leaves out stays as it was (RFC 4815 6.3).
		if c != nil && c.profile == profile {
			s = c.state
		}
		s.flow = readStatic(r, profile)
	}
	if first != typeIR {
		s.readDynamic(r)
		r.failIf(!s.fitsLengthField(len(r.rest)), errTooLong)
	}
	if r.err != nil {
		return s, r.err
	}

	// The CRC of the Uncompressed profile ends before the CRC's own octet (5.10.1). The others
	// cover the whole header, with a zero in that place.
	sum := crc8.add(crc8.preset, whole[:sumAt])
	if profile != Uncompressed {
		headerEnd := len(whole) - len(r.rest)
		sum = crc8.add1(sum, 0)
		sum = crc8.add(sum, whole[sumAt+1:headerEnd])
	}
	r.failIf(sum != want, errCRC)
	return s, r.err
}
