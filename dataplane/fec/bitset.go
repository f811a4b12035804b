package fec

import (
	"crypto/subtle"
	"encoding/binary"
	"math/bits"
)

// A bitset is a set of symbols, or equally a row of a matrix over GF(2).
type bitset []uint64

func wordsFor(n int) int { return ceilDiv(n, 64) }

func (s bitset) has(i int) bool { return s[i>>6]>>(i&63)&1 != 0 }
func (s bitset) flip(i int)     { s[i>>6] ^= 1 << (i & 63) }

func (s bitset) xor(other bitset) {
	s = s[:len(other)]
	for i, w := range other {
		s[i] ^= w
	}
}

// first returns the lowest member, or -1 if there is none.
func (s bitset) first() int {
	for i, w := range s {
		if w != 0 {
			return i<<6 + bits.TrailingZeros64(w)
		}
	}
	return -1
}

// hasOneMember reports whether there is exactly one member.
func (s bitset) hasOneMember() bool {
	var n int
	for _, w := range s {
		n += bits.OnesCount64(w)
		if n > 1 {
			return false
		}
	}
	return n == 1
}

// A matrix holds its rows, which are bitsets of one length, end to end.
type matrix struct {
	words []uint64
	width int // words in a row
}

func newMatrix(rows, columns int) matrix {
	width := wordsFor(columns)
	return matrix{words: make([]uint64, rows*width), width: width}
}

func (m matrix) row(i int) bitset { return m.words[i*m.width : (i+1)*m.width] }

// sum sets dst to the XOR of the symbols of block that are in s. A symbol is as
// long as dst.
func (s bitset) sum(dst, block []byte) {
	t := len(dst)
	if t >= 16 && t <= 48 {
		// For short symbols, a call of XORBytes costs more than the XOR. So they are done in
		// strips that fit in registers. The last strip may overlap the one before.
		for at := 0; at < t; at += 16 {
			from := min(at, t-16)
			s.sumStrip(dst[from:], block[from:], t)
		}
		return
	}
	if t >= 4 && t < 16 {
		for at := 0; at < t; at += 4 {
			from := min(at, t-4)
			s.sumNarrowStrip(dst[from:], block[from:], t)
		}
		return
	}

	clear(dst)
	for i, w := range s {
		// Each pass takes the lowest member of the word, and then clears it.
		for ; w != 0; w &= w - 1 {
			at := (i<<6 + bits.TrailingZeros64(w)) * t
			subtle.XORBytes(dst, dst, block[at:at+t])
		}
	}
}

// sumStrip is sum for the first 16 octets of each symbol, kept in registers.
func (s bitset) sumStrip(dst, block []byte, t int) {
	var low, high uint64
	for i, w := range s {
		for ; w != 0; w &= w - 1 {
			at := (i<<6 + bits.TrailingZeros64(w)) * t
			strip := block[at : at+16 : at+16]
			low ^= binary.LittleEndian.Uint64(strip)
			high ^= binary.LittleEndian.Uint64(strip[8:])
		}
	}
	binary.LittleEndian.PutUint64(dst, low)
	binary.LittleEndian.PutUint64(dst[8:], high)
}

// sumNarrowStrip is sumStrip for 4 octets.
func (s bitset) sumNarrowStrip(dst, block []byte, t int) {
	var sum uint32
	for i, w := range s {
		for ; w != 0; w &= w - 1 {
			at := (i<<6 + bits.TrailingZeros64(w)) * t
			sum ^= binary.LittleEndian.Uint32(block[at : at+4 : at+4])
		}
	}
	binary.LittleEndian.PutUint32(dst, sum)
}

func allZero(b []byte) bool {
	for _, octet := range b {
		if octet != 0 {
			return false
		}
	}
	return true
}
