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

	data  []byte // holds leftovers where a symbol is not known
	known bitset
	count int // of known

	rows   matrix // for each equation, two or more unknown symbols
	sums   []byte // their XOR
	pivots []int  // the one among them that is in no other equation
}

func (s *system) reset() {
	clear(s.known)
	s.data = s.data[:0]
	s.count = 0
	s.truncate(0)
}

// extend makes room for the first n symbols.
func (s *system) extend(n int) {
	s.data = resize(s.data, max(len(s.data), n*s.symbolSize), s.capacity*s.symbolSize)
}

func (s *system) symbol(i int) []byte { return s.data[i*s.symbolSize:][:s.symbolSize] }
func (s *system) sum(i int) []byte    { return s.sums[i*s.symbolSize:][:s.symbolSize] }

// truncate sets the number of equations.
func (s *system) truncate(n int) {
	most := min(s.capacity, maxEquations) + 1
	s.rows.words = resize(s.rows.words, n*s.rows.width, most*wordsFor(s.capacity))
	s.sums = resize(s.sums, n*s.symbolSize, most*s.symbolSize)
	s.pivots = resize(s.pivots, n, most)
}

// addSource takes the value of source symbol i, and reports whether it agrees with
// what was known.
func (s *system) addSource(i int, value []byte) bool {
	if s.known.has(i) {
		return bytes.Equal(s.symbol(i), value)
	}
	s.learn(i, value)
	orphan := -1
	for e, pivot := range s.pivots {
		row := s.rows.row(e)
		if row.has(i) {
			row.flip(i)
			subtle.XORBytes(s.sum(e), s.sum(e), value)
			if pivot == i {
				orphan = e
			}
		}
	}
	if orphan >= 0 {
		s.choosePivot(orphan)
	}
	s.harvest()
	return true
}

// addRepair takes the value of repair symbol esi, and reports whether it agrees
// with what was known.
func (s *system) addRepair(c *code, esi int, value []byte) bool {
	e := len(s.pivots)
	s.rows.width = wordsFor(c.k)
	s.truncate(e + 1)
	row := s.rows.row(e)
	sum := s.sum(e)
	c.sources(row, esi)

	var words [(maxSymbols + 63) / 64]uint64
	present := bitset(words[:len(row)])
	for i := range row {
		present[i] = row[i] & s.known[i]
	}
	row.xor(present)
	present.sum(sum, s.data)
	subtle.XORBytes(sum, sum, value)

	for other, pivot := range s.pivots[:e] {
		if row.has(pivot) {
			s.combine(e, other)
		}
	}
	if row.first() < 0 {
		s.truncate(e)
		return allZero(sum)
	}
	s.choosePivot(e)
	s.harvest()
	return true
}

func (s *system) learn(i int, value []byte) {
	copy(s.symbol(i), value)
	s.known.flip(i)
	s.count++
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

// harvest turns each equation that has only its pivot left into a known symbol.
func (s *system) harvest() {
	for e := len(s.pivots) - 1; e >= 0; e-- {
		if !s.rows.row(e).single() {
			continue
		}
		s.learn(s.pivots[e], s.sum(e))
		last := len(s.pivots) - 1
		copy(s.rows.row(e), s.rows.row(last))
		copy(s.sum(e), s.sum(last))
		s.pivots[e] = s.pivots[last]
		s.truncate(last)
	}
}
