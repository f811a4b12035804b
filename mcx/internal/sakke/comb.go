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
	gather(into, from *T, mask uint)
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

// times returns the base times a big-endian scalar. Neither a branch nor an address
// depends on the scalar: each look-up reads its whole row.
func (c *comb[T]) times(scalar []byte) T {
	sum := c.group.identity()
	var chosen, zero T
	for round := rounds - 1; round >= 0; round-- {
		sum = c.group.combine(&sum, &sum)
		for block := range c.table {
			var index byte
			for tooth := range teeth {
				bit := (tooth*blocks+block)*rounds + round
				if bit < 8*len(scalar) {
					index |= scalar[len(scalar)-1-bit/8] >> (bit % 8) & 1 << tooth
				}
			}
			chosen = zero
			for i := range c.table[block] {
				c.group.gather(&chosen, &c.table[block][i], -uint(subtle.ConstantTimeByteEq(byte(i), index)))
			}
			sum = c.group.combine(&sum, &chosen)
		}
	}
	return sum
}
