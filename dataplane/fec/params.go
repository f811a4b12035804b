package fec

import (
	"encoding/binary"
	"fmt"
)

const (
	// TrailerSize is the length of the Source FEC Payload ID that follows each
	// source payload (RFC 6681 6.2.2).
	TrailerSize = 4
	// RepairHeaderSize is the length of the Repair FEC Payload ID that starts
	// each repair payload (RFC 6681 6.2.3).
	RepairHeaderSize = 6
)

const (
	minSymbols = 4    // RFC 5053 5.7 defines no shorter code.
	maxSymbols = 8191 // RFC 6681 6.2.1.2.

	// An encoder's work per block grows with the product of these two.
	maxSentSymbols = 512
	maxSentOctets  = 64 << 10

	maxSymbolSize = maxSentOctets / minSymbols
	maxPayload    = 1<<16 - 1

	// entryHeaderSize covers the flow and the length that precede a payload in
	// its block, and are never sent (RFC 6681 5).
	entryHeaderSize = 3
)

// Params is what sender and receiver agree on (RFC 6681 6.2.1.2).
type Params struct {
	// SymbolSize is T, in octets: 1 to 16384.
	SymbolSize int
	// MaxSymbols is Kmax, the length of the longest block in symbols: 4 to 8191.
	MaxSymbols int
}

// Validate reports a parameter that is out of range.
func (p Params) Validate() error {
	if p.SymbolSize < 1 || p.SymbolSize > maxSymbolSize {
		return fmt.Errorf("fec: symbol size %d is not between 1 and %d octets", p.SymbolSize, maxSymbolSize)
	}
	if p.MaxSymbols < minSymbols || p.MaxSymbols > maxSymbols {
		return fmt.Errorf("fec: maximum block length %d is not between %d and %d symbols",
			p.MaxSymbols, minSymbols, maxSymbols)
	}
	return nil
}

// entrySymbols returns how many symbols of t octets a payload of n octets fills.
func entrySymbols(n, t int) int { return ceilDiv(entryHeaderSize+n, t) }

// putEntry fills dst, which is whole symbols, with a payload's ADUI (RFC 6681 5).
func putEntry(dst []byte, flow uint8, payload []byte) {
	binary.BigEndian.PutUint16(dst[1:entryHeaderSize], uint16(len(payload)))
	dst[0] = flow
	n := copy(dst[entryHeaderSize:], payload)
	clear(dst[entryHeaderSize+n:])
}

func ceilDiv(a, b int) int { return (a + b - 1) / b }

// resize returns s with length n and its content kept. Unlike append, it takes
// no spare room beyond limit, and leaves old content in the part that it adds.
func resize[E any](s []E, n, limit int) []E {
	if n <= cap(s) {
		return s[:n]
	}
	grown := make([]E, n, max(n, min(2*cap(s), limit)))
	copy(grown, s)
	return grown
}
