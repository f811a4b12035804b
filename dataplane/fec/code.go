package fec

import "sync/atomic"

// A code is the Raptor code for one K, solved. It never changes.
//
// The code is linear, so each repair symbol is the XOR of some source symbols.
// Working with those sets spares the encoder the intermediate symbols, and leaves
// the decoder only the lost symbols as unknowns.
type code struct {
	codeParams
	inverse matrix // for each intermediate symbol, the source symbols whose XOR it is
}

// longCodeSlots is how many codes are kept for blocks that only other senders make.
const longCodeSlots = 4

// codes has a slot for each K that an Encoder uses, 7 MB if all are taken. Longer
// codes, of up to 9 MB each, share the last few slots.
var codes [maxSentSymbols + 1 + longCodeSlots]atomic.Pointer[code]

// codeFor returns the code for k source symbols. Callers that miss together each
// solve it, so that none ever waits for another.
func codeFor(k int) *code {
	slot := k
	if k > maxSentSymbols {
		slot = maxSentSymbols + 1 + k%longCodeSlots
	}
	c := codes[slot].Load()
	if c == nil || c.k != k {
		c = solve(k)
		codes[slot].Store(c)
	}
	return c
}

// sources sets row to the source symbols whose XOR is the encoding symbol esi.
func (c *code) sources(row bitset, esi int) {
	var terms [maxDegree]uint16
	clear(row)
	for _, term := range c.appendTerms(terms[:0], esi) {
		row.xor(c.inverse.row(int(term)))
	}
}
