package fec

import "math/bits"

// maxDegree is the most intermediate symbols in one encoding symbol (RFC 5053 5.4.4.2).
const maxDegree = 40

// A shape holds the numbers that RFC 5053 5.4.2.3 and 5.4.4.4 derive from K.
type shape struct {
	k, s, h, l   int
	lPrime       uint32
	step, offset uint32 // A and B of the triple generator
}

const tripleModulus = 65521

func shapeOf(k int) shape {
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
	return shape{
		k: k, s: s, h: h, l: k + s + h,
		lPrime: uint32(primeFrom(k + s + h)),
		step:   (53591 + j*997) % tripleModulus,
		offset: 10267 * (j + 1) % tripleModulus,
	}
}

// primeFrom returns the least prime that is at least n, for n of 2 or more.
func primeFrom(n int) int {
	for d := 2; d*d <= n; d++ {
		if n%d == 0 {
			n = n + 1
			d = 1
		}
	}
	return n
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
func (sh *shape) appendTerms(terms []uint16, esi int) []uint16 {
	y := uint32((uint64(sh.offset) + uint64(esi)*uint64(sh.step)) % tripleModulus)
	a := 1 + random(y, 1, sh.lPrime-1)
	b := random(y, 2, sh.lPrime)
	for left := min(degree(random(y, 0, 1<<20)), sh.l); left > 0; {
		if int(b) < sh.l {
			terms = append(terms, uint16(b))
			left--
		}
		b += a
		if b >= sh.lPrime {
			b -= sh.lPrime
		}
	}
	return terms
}

// constraints returns the rows of the matrix A of RFC 5053 5.4.2.4.2, each as a
// list of columns, in this order: K source symbols, S LDPC rows, H Half rows.
func (sh *shape) constraints() [][]uint16 {
	rows := make([][]uint16, sh.l)
	ldpc := rows[sh.k : sh.k+sh.s]
	half := rows[sh.k+sh.s:]
	var terms [maxDegree]uint16
	for i := range sh.k {
		rows[i] = append(rows[i], sh.appendTerms(terms[:0], i)...)
		a := 1 + i/sh.s%(sh.s-1)
		for n := range 3 {
			b := (i + n*a) % sh.s
			ldpc[b] = append(ldpc[b], uint16(i))
		}
	}
	for i, j := uint(1), 0; j < sh.k+sh.s; i++ {
		gray := i ^ i>>1
		if bits.OnesCount(gray) != ceilDiv(sh.h, 2) {
			continue
		}
		for ; gray != 0; gray &= gray - 1 {
			h := bits.TrailingZeros(gray)
			half[h] = append(half[h], uint16(j))
		}
		j++
	}
	for i := sh.k; i < sh.l; i++ {
		rows[i] = append(rows[i], uint16(i))
	}
	return rows
}
