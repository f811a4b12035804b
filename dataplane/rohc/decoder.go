package rohc

import (
	"errors"
	"math/bits"
)

// maxFailures is how many of the last eight headers must fail their CRC for a
// context to count as damaged (5.3.2.2.3).
const maxFailures = 3

// trust is the state of a decompressor's context (4.3.2).
type trust uint8

const (
	staticOnly trust = iota // no dynamic chain has arrived
	damaged                 // a CRC of 3 bits would let too many wrong headers by
	inStep
)

// A decoder is the decompressor's context for one CID.
type decoder struct {
	state
	before   state // as it was one packet ago
	trust    trust
	failures uint8 // a bit for each of the last headers
}

// install takes the state from an IR or IR-DYN header, and delivers its packet.
// By 5.7.7 there is none without a payload, but librohc sends bare RTP headers
// that way, and they would be lost.
func (c *decoder) install(dst []byte, s *state, hasDynamic bool, payload []byte) []byte {
	if hasDynamic {
		c.trust = inStep
		c.failures = 0
	} else if s.flow != c.flow {
		c.trust = staticOnly
	}
	c.before, c.state = c.state, *s
	switch {
	case s.profile == Uncompressed:
		return append(dst, payload...)
	case !hasDynamic:
		return dst
	}
	return append(s.appendHeaders(dst, len(payload)), payload...)
}

func (c *decoder) decompress(dst []byte, first byte, rest []byte) ([]byte, error) {
	strong := first >= 0xc0
	if c.trust == staticOnly || c.trust == damaged && !strong {
		return dst, errOutOfStep
	}
	next := c.state
	out, err := next.rebuild(dst, first, rest)

	// If the last packet skipped a number, this may be the one it overtook. It
	// then belongs to the state before, and must not move the context back.
	if c.sn == c.before.sn+2 && c.flow == c.before.flow && (err != nil || !strong) {
		late := c.before
		lateOut, lateErr := late.rebuild(dst, first, rest)
		if lateErr == nil && late.sn == c.sn-1 && (err != nil || late.fields != next.fields) {
			return lateOut, nil
		}
		// That attempt wrote over the first.
		next = c.state
		out, err = next.rebuild(dst, first, rest)
	}

	c.failures = c.failures<<1 | flag(errors.Is(err, errCRC), 1)
	if err != nil {
		if bits.OnesCount8(c.failures) >= maxFailures {
			c.trust = damaged
		}
		return dst, err
	}
	if c.trust == damaged {
		c.trust = inStep
		c.failures = 0
	}
	c.before = c.state
	c.state = next
	return out, nil
}

// rebuild appends the packet that a compressed header describes, and moves s
// on to it. After an error s is of no use.
func (s *state) rebuild(dst []byte, first byte, rest []byte) ([]byte, error) {
	r := reader{rest: rest}
	ip := s.ip
	rtp := s.rtp
	stride := s.stride
	rule := s.idRule
	var c compressed
	c.read(&r, first, s)
	r.refuse(!s.holds(len(r.rest)), errTooLong)
	if r.err != nil {
		return nil, r.err
	}
	out := s.appendHeaders(dst, len(r.rest))
	check := crc3
	headers := out[len(dst):]
	if c.base.strong() {
		check = crc7
	}
	if check.dynamic(check.static(&s.flow, headers), &s.flow, headers) != c.sum {
		return nil, errCRC
	}
	// The extension of a UO-1-ID holds for one packet only (RFC 4815 6.2).
	if c.base == uo1ID {
		s.ip = ip
		s.rtp = rtp
		s.stride = stride
		s.idRule = rule
	}
	return append(out, r.rest...), nil
}
