package area

import "slices"

// Extent is the ground that an area covers.
type Extent struct {
	sais  []uint16
	cells []Cell
	rows  []*Row
}

func (e Extent) everywhere() bool { return slices.Contains(e.sais, Everywhere) }

// Within reports whether all of the extent is known to lie in sais. No list is no limit.
func (e Extent) Within(sais []uint16) bool {
	if unlimited(sais) {
		return true
	}
	allowed := setOf(sais)
	return len(e.sais) > 0 && !slices.ContainsFunc(e.sais, func(sai uint16) bool { return !allowed[sai] })
}

func unlimited(sais []uint16) bool { return len(sais) == 0 || slices.Contains(sais, Everywhere) }

// Coverage is an extent in 5G terms, without repeats.
type Coverage struct {
	TAIs []TAI
	// Cells lie outside TAIs.
	Cells []NRCell
	FSAs  []uint32
}

// IsZero reports whether it covers nothing.
func (c Coverage) IsZero() bool { return len(c.TAIs) == 0 && len(c.Cells) == 0 }

// Coverage returns the part of the extent that lies in sais. No list is no limit.
func (e Extent) Coverage(sais []uint16) (c Coverage) {
	all := unlimited(sais)
	allowed := setOf(sais)
	for _, row := range e.rows {
		if all || allowed[row.SAI] {
			c = Coverage{append(c.TAIs, row.TAIs...), append(c.Cells, row.NRCells...), append(c.FSAs, row.FSAs...)}
		}
	}
	whole := setOf(c.TAIs)
	return Coverage{unique(c.TAIs), slices.DeleteFunc(unique(c.Cells), func(cell NRCell) bool { return whole[cell.TAI] }), unique(c.FSAs)}
}

func setOf[T comparable](items []T) map[T]bool {
	set := make(map[T]bool, len(items))
	for _, item := range items {
		set[item] = true
	}
	return set
}

// unique drops repeats in place, and keeps the order.
func unique[T comparable](items []T) []T {
	seen := make(map[T]bool, len(items))
	return slices.DeleteFunc(items, func(item T) bool {
		repeat := seen[item]
		seen[item] = true
		return repeat
	})
}
