package fec

import (
	"bytes"
	"crypto/subtle"
)

// maxEquations bounds the repair symbols that one block keeps unsolved, and with
// that its memory and the work for each packet.
const maxEquations = 1024

// A system is what a receiver knows of one block's source symbols: the values of
// some, and equations over the others.
//
// The equations are kept in reduced row echelon form. A symbol is thus solved the
// moment that it is determined, even if the block as a whole never is.
type system struct {
	symbolSize int
	capacity   int // symbols in the longest block

	data       []byte // holds leftovers where a symbol is not known
	known      bitset
	knownCount int // the members of known

	rows   matrix // for each equation, two or more unknown symbols
	sums   []byte // their XOR
	pivots []int  // the one among them that is in no other equation
}

func (s *system) reset() {
	clear(s.known)
	s.data = s.data[:0]
	s.knownCount = 0
	s.setEquationCount(0)
}

// extend makes room for the first n symbols.
func (s *system) extend(n int) {
	s.data = resize(s.data, max(len(s.data), n*s.symbolSize), s.capacity*s.symbolSize)
}

func (s *system) symbol(i int) []byte { return s.data[i*s.symbolSize:][:s.symbolSize] }
func (s *system) sum(i int) []byte    { return s.sums[i*s.symbolSize:][:s.symbolSize] }

// setEquationCount drops the last equations, or makes room for more.
func (s *system) setEquationCount(n int) {
	maxRows := min(s.capacity, maxEquations) + 1
	s.rows.words = resize(s.rows.words, n*s.rows.width, maxRows*wordsFor(s.capacity))
	s.sums = resize(s.sums, n*s.symbolSize, maxRows*s.symbolSize)
	s.pivots = resize(s.pivots, n, maxRows)
}

// addSource takes the value of source symbol i, and reports whether it agrees with
// what was known.
func (s *system) addSource(i int, value []byte) bool {
	if s.known.has(i) {
		return bytes.Equal(s.symbol(i), value)
	}
	s.setKnown(i, value)

	// Take the symbol out of each equation. At most one of them had it as its pivot.
	withoutPivot := -1
	for e, pivot := range s.pivots {
		row := s.rows.row(e)
		if row.has(i) {
			row.flip(i)
			subtle.XORBytes(s.sum(e), s.sum(e), value)
			if pivot == i {
				withoutPivot = e
			}
		}
	}
	if withoutPivot >= 0 {
		s.choosePivot(withoutPivot)
	}
	s.collectSolved()
	return true
}

// addRepair takes the value of repair symbol esi, and reports whether it agrees
// with what was known.
func (s *system) addRepair(c *code, esi int, value []byte) bool {
	e := len(s.pivots)
	s.rows.width = wordsFor(c.k)
	s.setEquationCount(e + 1)
	row := s.rows.row(e)
	sum := s.sum(e)
	c.sources(row, esi)

	// Move the symbols that are known to the right-hand side.
	var words [(maxSymbols + 63) / 64]uint64
	present := bitset(words[:len(row)])
	for i := range row {
		present[i] = row[i] & s.known[i]
	}
	row.xor(present)
	present.sum(sum, s.data)
	subtle.XORBytes(sum, sum, value)

	// Eliminate the pivots of the other equations.
	for other, pivot := range s.pivots[:e] {
		if row.has(pivot) {
			s.combine(e, other)
		}
	}
	if row.first() < 0 {
		// The symbol adds nothing new, so it must agree with what was known.
		s.setEquationCount(e)
		return allZero(sum)
	}
	s.choosePivot(e)
	s.collectSolved()
	return true
}

func (s *system) setKnown(i int, value []byte) {
	copy(s.symbol(i), value)
	s.known.flip(i)
	s.knownCount++
}

// combine adds equation from to equation to.
func (s *system) combine(to, from int) {
	s.rows.row(to).xor(s.rows.row(from))
	subtle.XORBytes(s.sum(to), s.sum(to), s.sum(from))
}

// choosePivot gives equation e a pivot, and clears that from the others.
func (s *system) choosePivot(e int) {
	pivot := s.rows.row(e).first()
	s.pivots[e] = pivot
	for other := range s.pivots {
		if other != e && s.rows.row(other).has(pivot) {
			s.combine(other, e)
		}
	}
}

// collectSolved turns each equation that has only its pivot left into a known symbol.
func (s *system) collectSolved() {
	for e := len(s.pivots) - 1; e >= 0; e-- {
		if !s.rows.row(e).hasOneMember() {
			continue
		}
		s.setKnown(s.pivots[e], s.sum(e))

		// The last equation takes its place.
		last := len(s.pivots) - 1
		copy(s.rows.row(e), s.rows.row(last))
		copy(s.sum(e), s.sum(last))
		s.pivots[e] = s.pivots[last]
		s.setEquationCount(last)
	}
}
