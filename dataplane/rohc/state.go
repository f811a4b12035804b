package rohc

import "math/bits"

// A state is the context that both ends keep: the last header, and the rules
// by which the next follows from its sequence number.
type state struct {
	header
	stride      uint32
	idRule      idRule
	hasChecksum bool
}

// An idRule says how the IPv4 identification moves (4.5.5).
type idRule struct {
	random  bool // RND: it is sent whole in every packet
	swapped bool // not NBO: it counts with its octets exchanged
	// RFC 3843 3.3 marks a constant identification with a bit that is reserved
	// in our profiles. librohc sets it all the same, so it is read, never sent.
	constant bool
}

// order converts between an identification and the counter behind it.
func (r idRule) order(id uint16) uint16 {
	if r.swapped {
		return bits.ReverseBytes16(id)
	}
	return id
}

// offset returns how far the counter is ahead of the sequence number.
func (r idRule) offset(id, sn uint16) uint16 { return r.order(id) - sn }

// sendsIDOffset reports whether the identification is sent as an offset. The
// formats with a T bit are used exactly then (5.7).
func (s *state) sendsIDOffset() bool { return !s.v6 && !s.idRule.random }
