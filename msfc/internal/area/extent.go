package area

import "slices"

// Extent is what an area covers, once it has been looked up in the table.
type Extent struct {
	sais  []uint16
	cells []Cell
	rows  []*Row
}

func (e Extent) everywhere() bool { return slices.Contains(e.sais, Everywhere) }

// Within reports whether all of the extent is known to lie in sais. An empty list sets no limit.
func (e Extent) Within(sais []uint16) bool {
	if unlimited(sais) {
		return true
	}
	allowed := setOf(sais)
	return len(e.sais) > 0 && !slices.ContainsFunc(e.sais, func(sai uint16) bool { return !allowed[sai] })
}

func unlimited(sais []uint16) bool { return len(sais) == 0 || slices.Contains(sais, Everywhere) }

// limitTo returns a function that reports whether a limit to some SAIs allows an SAI.
func limitTo(sais []uint16) (allows func(sai uint16) bool) {
	if unlimited(sais) {
		return func(uint16) bool { return true }
	}
	allowed := setOf(sais)
	return func(sai uint16) bool { return allowed[sai] }
}

// Coverage is an extent in 5G terms, without repeats.
type Coverage struct {
	TAIs []TAI
	// Cells lie outside TAIs.
	Cells []NRCell
	FSAs  []uint32
}

// IsZero reports whether it covers nothing.
func (c Coverage) IsZero() bool { return len(c.TAIs) == 0 && len(c.Cells) == 0 }

// Coverage returns the part of the extent that lies in sais. An empty list sets no limit.
func (e Extent) Coverage(sais []uint16) Coverage {
	allows := limitTo(sais)
	var all Coverage
	for _, row := range e.rows {
		if allows(row.SAI) {
			all.TAIs = append(all.TAIs, row.TAIs...)
			all.Cells = append(all.Cells, row.NRCells...)
			all.FSAs = append(all.FSAs, row.FSAs...)
		}
	}

	wholeTAIs := setOf(all.TAIs)
	inWholeTAI := func(cell NRCell) bool { return wholeTAIs[cell.TAI] }
	return Coverage{
		TAIs:  unique(all.TAIs),
		Cells: slices.DeleteFunc(unique(all.Cells), inWholeTAI),
		FSAs:  unique(all.FSAs),
	}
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
