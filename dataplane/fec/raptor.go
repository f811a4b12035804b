package fec

import (
	"math/bits"
	"slices"
)

// maxDegree is the most intermediate symbols in one encoding symbol (RFC 5053 5.4.4.2).
const maxDegree = 40

// codeParams holds the numbers that RFC 5053 5.4.2.3 and 5.4.4.4 derive from K.
type codeParams struct {
	k, s, h, l   int
	lPrime       uint32 // the least prime that is at least l
	step, offset uint32 // A and B of the triple generator
}

const tripleModulus = 65521

func codeParamsFor(k int) codeParams {
	x := 1
	for x*(x-1) < 2*k {
		x++
	}
	s := primeFrom(ceilDiv(k, 100) + x)
	h := 1
	for choose(h, ceilDiv(h, 2)) < k+s {
		h++
	}
	index := tableJ[2*(k-minSymbols):]
	j := uint32(index[0])<<8 | uint32(index[1])
	return codeParams{
		k:      k,
		s:      s,
		h:      h,
		l:      k + s + h,
		lPrime: uint32(primeFrom(k + s + h)),
		step:   (53591 + j*997) % tripleModulus,
		offset: 10267 * (j + 1) % tripleModulus,
	}
}

// primeFrom returns the least prime that is at least n, for n of 2 or more.
func primeFrom(n int) int {
	for !isPrime(n) {
		n++
	}
	return n
}

func isPrime(n int) bool {
	for divisor := 2; divisor*divisor <= n; divisor++ {
		if n%divisor == 0 {
			return false
		}
	}
	return true
}

func choose(n, r int) int {
	c := 1
	for i := range r {
		c = c * (n - i) / (i + 1)
	}
	return c
}

// random is Rand of RFC 5053 5.4.4.1.
func random(x, i, m uint32) uint32 {
	return (tableValue(tableV0, x+i) ^ tableValue(tableV1, x/256+i)) % m
}

func tableValue(table string, i uint32) uint32 {
	v := table[i%256*4:][:4]
	return uint32(v[0])<<24 | uint32(v[1])<<16 | uint32(v[2])<<8 | uint32(v[3])
}

// degree is Deg of RFC 5053 5.4.4.2.
func degree(v uint32) int {
	switch {
	case v < 10241:
		return 1
	case v < 491582:
		return 2
	case v < 712794:
		return 3
	case v < 831695:
		return 4
	case v < 948446:
		return 10
	case v < 1032189:
		return 11
	}
	return maxDegree
}

// appendTerms appends the intermediate symbols whose XOR is the encoding symbol
// esi (RFC 5053 5.4.4.3 and 5.4.4.4).
func (p *codeParams) appendTerms(terms []uint16, esi int) []uint16 {
	y := uint32((uint64(p.offset) + uint64(esi)*uint64(p.step)) % tripleModulus)
	a := 1 + random(y, 1, p.lPrime-1)
	b := random(y, 2, p.lPrime)
	d := degree(random(y, 0, 1<<20))
	left := min(d, p.l)
	for left > 0 {
		if int(b) < p.l {
			terms = append(terms, uint16(b))
			left--
		}
		b += a
		if b >= p.lPrime {
			b -= p.lPrime
		}
	}
	return terms
}

// constraints returns the rows of the matrix A of RFC 5053 5.4.2.4.2, each as a
// list of columns, in this order: K source symbols, S LDPC rows, H Half rows.
func (p *codeParams) constraints() [][]uint16 {
	rows := make([][]uint16, p.l)
	var terms [maxDegree]uint16
	for i := range p.k {
		rows[i] = slices.Clone(p.appendTerms(terms[:0], i))
	}
	p.fillLDPC(rows[p.k : p.k+p.s])
	p.fillHalf(rows[p.k+p.s:])

	// Each LDPC and Half row also holds the symbol that it defines.
	for i := p.k; i < p.l; i++ {
		rows[i] = append(rows[i], uint16(i))
	}
	return rows
}

// fillLDPC puts each of the first K intermediate symbols in three rows (RFC 5053 5.4.2.3).
func (p *codeParams) fillLDPC(rows [][]uint16) {
	for i := range p.k {
		a := 1 + i/p.s%(p.s-1)
		for n := range 3 {
			b := (i + n*a) % p.s
			rows[b] = append(rows[b], uint16(i))
		}
	}
}

// fillHalf puts each of the first K+S intermediate symbols in half of the rows. The bits of the
// next Gray code that has so many say in which (RFC 5053 5.4.2.3).
func (p *codeParams) fillHalf(rows [][]uint16) {
	column := 0
	for i := uint(1); column < p.k+p.s; i++ {
		gray := i ^ i>>1
		if bits.OnesCount(gray) != ceilDiv(p.h, 2) {
			continue
		}
		for ; gray != 0; gray &= gray - 1 {
			h := bits.TrailingZeros(gray)
			rows[h] = append(rows[h], uint16(column))
		}
		column++
	}
}
