package sakke

import "crypto/subtle"

// The shape of a comb (Lim and Lee, 1994). Bit (tooth·blocks + block)·rounds + round
// of a scalar belongs to that tooth, block and round.
const (
	teeth  = 6
	blocks = 8
	rounds = (size*8 + teeth*blocks - 1) / (teeth * blocks)
)

// group is what a comb needs of the curve and of PF_p.
type group[T any] interface {
	identity() T
	combine(a, b *T) T
	// orMasked ORs into a value the bits of another that are set in mask, which is all ones or zero.
	orMasked(into, from *T, mask uint)
}

// comb multiplies one fixed base by secret scalars, in about a seventh of the
// operations that doubling and adding would take.
type comb[T any] struct {
	group group[T]
	table [blocks][1 << teeth]T
}

func newComb[T any](g group[T], base T) *comb[T] {
	c := &comb[T]{group: g}
	for block := range c.table {
		c.table[block][0] = g.identity()
	}
	for tooth := range teeth {
		for block := range c.table {
			row := &c.table[block]
			for lower := range 1 << tooth {
				row[1<<tooth|lower] = g.combine(&row[lower], &base)
			}
			for range rounds {
				base = g.combine(&base, &base)
			}
		}
	}
	return c
}

// scalarMult returns the base times a big-endian scalar. Neither a branch nor an address
// depends on the scalar: each look-up reads its whole row.
func (c *comb[T]) scalarMult(scalar []byte) T {
	sum := c.group.identity()
	var chosen, zero T
	for round := rounds - 1; round >= 0; round-- {
		sum = c.group.combine(&sum, &sum)
		for block := range c.table {
			index := combIndex(scalar, block, round)
			chosen = zero
			for i := range c.table[block] {
				mask := -uint(subtle.ConstantTimeByteEq(byte(i), index))
				c.group.orMasked(&chosen, &c.table[block][i], mask)
			}
			sum = c.group.combine(&sum, &chosen)
		}
	}
	return sum
}

// combIndex collects the scalar's bit for each tooth. It branches only on the scalar's length.
func combIndex(scalar []byte, block, round int) byte {
	var index byte
	for tooth := range teeth {
		position := (tooth*blocks+block)*rounds + round
		if position < 8*len(scalar) {
			index |= bitAt(scalar, position) << tooth
		}
	}
	return index
}

// bitAt returns a bit of a big-endian number. Position 0 is the least significant.
func bitAt(number []byte, position int) byte {
	octet := number[len(number)-1-position/8]
	return (octet >> (position % 8)) & 1
}
