package fec

import "slices"

// solve inverts the matrix A for k source symbols by inactivation (RFC 5053
// 5.5.2): most columns follow one from another, and only the few that are set
// aside need Gaussian elimination.
func solve(k int) *code {
	params := codeParamsFor(k)
	rows := params.constraints()
	order := peel(rows[:params.k+params.s], params.l)
	c := &code{codeParams: params, inverse: newMatrix(params.l, k)}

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
	partial := newMatrix(params.l, width)
	for i, column := range order.inactive {
		partial.row(column).flip(k + i)
	}
	used := make([]bool, params.l)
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

	// With the inactive columns known, the others follow in the order of their pivots.
	for _, p := range order.pivots {
		expand(c.inverse.row(p.column), c.inverse, p.row, p.column)
	}
	return c
}

// eliminate turns the square that starts at the given column into the identity.
// J(K) is chosen so that this is possible (RFC 5053 5.7).
func eliminate(rows []bitset, from int) {
	for i := range rows {
		hasColumn := func(row bitset) bool { return row.has(from + i) }
		pivot := i + slices.IndexFunc(rows[i:], hasColumn)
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

// A peeler is the state of peel. A column is open until it is placed, as a pivot or as inactive.
type peeler struct {
	peeling
	rows     [][]uint16
	rowsWith [][]uint16 // for each column, the rows that hold it
	open     []int      // for each row, how many of its columns are open
	placed   []bool     // for each column
	ready    []int      // the rows that were left with one open column
}

// peel orders the sparse rows of a matrix with so many columns.
func peel(rows [][]uint16, columns int) peeling {
	p := peeler{
		rows:     rows,
		rowsWith: make([][]uint16, columns),
		open:     make([]int, len(rows)),
		placed:   make([]bool, columns),
	}
	for r, row := range rows {
		p.open[r] = len(row)
		for _, column := range row {
			p.rowsWith[column] = append(p.rowsWith[column], uint16(r))
		}
	}

	for {
		r := p.nextRow()
		if r < 0 {
			break
		}
		p.placeColumns(r)
	}

	// Some columns are in none of these rows.
	for column, placed := range p.placed {
		if !placed {
			p.inactive = append(p.inactive, column)
		}
	}
	return p.peeling
}

// nextRow prefers a row that needs no column to be set aside. It returns -1 if no row has an open column.
func (p *peeler) nextRow() int {
	if len(p.ready) == 0 {
		return sparsest(p.open)
	}
	last := len(p.ready) - 1
	r := p.ready[last]
	p.ready = p.ready[:last]
	return r
}

// placeColumns makes the last open column of a row its pivot, and the others inactive.
func (p *peeler) placeColumns(r int) {
	for _, column := range p.rows[r] {
		if p.placed[column] {
			continue
		}
		p.placed[column] = true
		if p.open[r] == 1 {
			p.pivots = append(p.pivots, pivot{row: r, column: int(column)})
		} else {
			p.inactive = append(p.inactive, int(column))
		}
		for _, other := range p.rowsWith[column] {
			p.open[other]--
			if p.open[other] == 1 {
				p.ready = append(p.ready, int(other))
			}
		}
	}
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
