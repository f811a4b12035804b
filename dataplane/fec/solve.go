package fec

import "slices"

// solve inverts the matrix A for k source symbols by inactivation (RFC 5053
// 5.5.2): most columns follow one from another, and only the few that are set
// aside need Gaussian elimination.
func solve(k int) *code {
	sh := shapeOf(k)
	rows := sh.constraints()
	order := peel(rows[:sh.k+sh.s], sh.l)
	c := &code{shape: sh, inverse: newMatrix(sh.l, k)}

	// expand sets dst to the right-hand side of row r plus every column of the row
	// but skip, taking the columns' values from m.
	expand := func(dst bitset, m matrix, r, skip int) {
		clear(dst)
		if r < k {
			dst.flip(r)
		}
		for _, column := range rows[r] {
			if int(column) != skip {
				dst.xor(m.row(int(column)))
			}
		}
	}

	// Write each column in terms of the source symbols and, in the bits from k on,
	// of the inactive columns.
	width := k + len(order.inactive)
	partial := newMatrix(sh.l, width)
	for i, column := range order.inactive {
		partial.row(column).flip(k + i)
	}
	used := make([]bool, sh.l)
	for _, p := range order.pivots {
		expand(partial.row(p.column), partial, p.row, p.column)
		used[p.row] = true
	}

	// The other rows, one for each inactive column, then determine those.
	var rest []bitset
	for r := range rows {
		if !used[r] {
			row := make(bitset, wordsFor(width))
			expand(row, partial, r, -1)
			rest = append(rest, row)
		}
	}
	eliminate(rest, k)
	for i, column := range order.inactive {
		rest[i].flip(k + i)
		copy(c.inverse.row(column), rest[i])
	}

	for _, p := range order.pivots {
		expand(c.inverse.row(p.column), c.inverse, p.row, p.column)
	}
	return c
}

// eliminate turns the square that starts at the given column into the identity.
// J(K) is chosen so that this is possible (RFC 5053 5.7).
func eliminate(rows []bitset, from int) {
	for i := range rows {
		pivot := i + slices.IndexFunc(rows[i:], func(row bitset) bool { return row.has(from + i) })
		rows[i], rows[pivot] = rows[pivot], rows[i]
		for j, row := range rows {
			if j != i && row.has(from+i) {
				row.xor(rows[i])
			}
		}
	}
}

type pivot struct{ row, column int }

// A peeling is an order in which each pivot's row holds, beside its own column,
// only inactive columns and those of earlier pivots.
type peeling struct {
	pivots   []pivot
	inactive []int
}

// peel orders the sparse rows of a matrix with so many columns.
func peel(rows [][]uint16, columns int) peeling {
	var p peeling
	holders := make([][]uint16, columns)
	open := make([]int, len(rows)) // how many of a row's columns are not yet placed
	for r, row := range rows {
		open[r] = len(row)
		for _, column := range row {
			holders[column] = append(holders[column], uint16(r))
		}
	}
	placed := make([]bool, columns)
	var ready []int // rows that were left with one open column
	for {
		var r int
		n := len(ready)
		if n > 0 {
			r = ready[n-1]
			ready = ready[:n-1]
		} else if r = sparsest(open); r < 0 {
			break
		}
		for _, column := range rows[r] {
			if placed[column] {
				continue
			}
			placed[column] = true
			if open[r] == 1 {
				p.pivots = append(p.pivots, pivot{r, int(column)})
			} else {
				p.inactive = append(p.inactive, int(column))
			}
			for _, holder := range holders[column] {
				open[holder]--
				if open[holder] == 1 {
					ready = append(ready, int(holder))
				}
			}
		}
	}
	for column, done := range placed {
		if !done {
			p.inactive = append(p.inactive, column)
		}
	}
	return p
}

// sparsest returns the row with the fewest open columns but not none, or -1.
func sparsest(open []int) int {
	best := -1
	for r, n := range open {
		if n > 0 && (best < 0 || n < open[best]) {
			best = r
		}
	}
	return best
}
