package rohc

// A reader takes fields from a packet. Past the end it gives zeros, and it
// keeps the first error, so that a parser need only look once.
type reader struct {
	rest []byte
	err  error
}

// fail records an error, unless there is one already.
func (r *reader) fail(err error) {
	if r.err == nil {
		r.err = err
	}
}

func (r *reader) failIf(condition bool, err error) {
	if condition {
		r.fail(err)
	}
}

func (r *reader) octet() byte {
	if len(r.rest) == 0 {
		r.fail(errTruncated)
		return 0
	}
	b := r.rest[0]
	r.rest = r.rest[1:]
	return b
}

func (r *reader) uint16() uint16 { return uint16(r.octet())<<8 | uint16(r.octet()) }

func (r *reader) uint32() uint32 { return uint32(r.uint16())<<16 | uint32(r.uint16()) }

// take returns the next n octets, or as many as are left.
func (r *reader) take(n int) []byte {
	r.failIf(n > len(r.rest), errTruncated)
	n = min(n, len(r.rest))
	b := r.rest[:n]
	r.rest = r.rest[n:]
	return b
}

// sdvl reads a value of 4.5.6, and says how many bits it has.
func (r *reader) sdvl() (uint32, uint8) {
	first := uint32(r.octet())
	switch {
	case first < 0x80:
		return first, 7
	case first < 0xc0:
		return first&0x3f<<8 | uint32(r.octet()), 14
	case first < 0xe0:
		return first&0x1f<<16 | uint32(r.uint16()), 21
	}
	return first&0x1f<<24 | uint32(r.octet())<<16 | uint32(r.uint16()), 29
}

// emptyList reads a generic list (5.8.6.1) that must have no items.
func (r *reader) emptyList() {
	first := r.octet()
	r.failIf(first&^(listGeneration|listWideIndices) != 0, errList)
	if first&listGeneration != 0 {
		r.octet()
	}
}

// The values of a Mode field (5.7.5). Optimistic mode sends the same formats
// as unidirectional mode, and so needs no notice.
const (
	modeUnidirectional = 1
	modeReliable       = 3
)

// mode checks a Mode field, which is in the two lowest bits.
func (r *reader) mode(bits byte) { r.failIf(bits&3 == modeReliable, errReliable) }

// timeStride reads a TIME_STRIDE, which must be zero.
func (r *reader) timeStride() {
	stride, _ := r.sdvl()
	r.failIf(stride != 0, errTimer)
}
