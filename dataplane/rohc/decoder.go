package rohc

import (
	"errors"
	"math/bits"
)

// maxFailures is how many of the last eight headers must fail their CRC for a
// context to count as damaged (5.3.2.2.3).
const maxFailures = 3

// contextStatus is the state of a decompressor's context (4.3.2).
type contextStatus uint8

const (
	noDynamicContext contextStatus = iota // no dynamic chain has arrived
	damaged                               // a CRC of 3 bits would pass too many wrong headers, so it takes one of 7
	fullContext
)

// A decoder is the decompressor's context for one CID.
type decoder struct {
	state
	previous state // as it was one packet ago
	status   contextStatus
	failures uint8 // a bit for each of the last eight headers, set if it failed its CRC
}

// install takes the state from an IR or IR-DYN header, and delivers its packet.
// By 5.7.7 there is none without a payload, but librohc sends bare RTP headers
// that way, and they would be lost.
func (c *decoder) install(dst []byte, s *state, hasDynamic bool, payload []byte) []byte {
	if hasDynamic {
		c.status = fullContext
		c.failures = 0
	} else if s.flow != c.flow {
		c.status = noDynamicContext
	}
	c.previous = c.state
	c.state = *s

	switch {
	case s.profile == Uncompressed:
		return append(dst, payload...)
	case !hasDynamic:
		return dst
	}
	dst = s.appendHeaders(dst, len(payload))
	return append(dst, payload...)
}

// decompress appends the packet for a header of type 0, 1 or 2, and updates the context.
func (c *decoder) decompress(dst []byte, first byte, rest []byte) ([]byte, error) {
	hasCRC7 := first >= type2
	if c.status == noDynamicContext || (c.status == damaged && !hasCRC7) {
		return dst, errOutOfSync
	}
	next := c.state
	out, err := next.rebuild(dst, first, rest)

	// If the last packet skipped a number, this may be the one it overtook. It
	// then belongs to the previous state, and must not move the context back.
	skippedOne := c.sn == c.previous.sn+2 && c.flow == c.previous.flow
	if skippedOne && (err != nil || !hasCRC7) {
		late := c.previous
		lateOut, lateErr := late.rebuild(dst, first, rest)
		fillsGap := lateErr == nil && late.sn == c.sn-1
		if fillsGap && (err != nil || late.fields != next.fields) {
			return lateOut, nil
		}
		// That attempt wrote over the first one's output.
		next = c.state
		out, err = next.rebuild(dst, first, rest)
	}

	if err != nil {
		c.noteFailure(err)
		return dst, err
	}
	c.failures <<= 1
	if c.status == damaged {
		c.status = fullContext
		c.failures = 0
	}
	c.previous = c.state
	c.state = next
	return out, nil
}

// noteFailure records a header that was refused. Only a wrong CRC counts toward damage.
func (c *decoder) noteFailure(err error) {
	c.failures = c.failures<<1 | flag(errors.Is(err, errCRC), 1)
	if bits.OnesCount8(c.failures) >= maxFailures {
		c.status = damaged
	}
}

// rebuild appends the packet that a compressed header describes, and moves s
// on to it. After an error s is of no use.
func (s *state) rebuild(dst []byte, first byte, rest []byte) ([]byte, error) {
	oldIP := s.ip
	oldRTP := s.rtp
	oldStride := s.stride
	oldIDRule := s.idRule

	r := reader{rest: rest}
	var c compressed
	c.read(&r, first, s)
	r.failIf(!s.fitsLengthField(len(r.rest)), errTooLong)
	if r.err != nil {
		return nil, r.err
	}

	out := s.appendHeaders(dst, len(r.rest))
	headers := out[len(dst):]
	check := crc3
	if c.base.hasCRC7() {
		check = crc7
	}
	sum := check.static(&s.flow, headers)
	sum = check.dynamic(sum, &s.flow, headers)
	if sum != c.sum {
		return nil, errCRC
	}

	if c.hasPassingCSRCs {
		s.rtp.csrcs = oldRTP.csrcs
	}
	// The extension of a UO-1-ID holds for one packet only (RFC 4815 6.2).
	if c.base == uo1ID {
		s.ip = oldIP
		s.rtp = oldRTP
		s.stride = oldStride
		s.idRule = oldIDRule
	}
	return append(out, r.rest...), nil
}
