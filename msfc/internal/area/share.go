package area

import (
	"fmt"
	"slices"
	"strconv"
	"strings"
)

// Radio is a set of radio networks.
type Radio uint8

// The radio networks.
const (
	LTE Radio = 1 << iota
	NR
)

// Share is the SAIs of an area that one target serves, as text such as "1-3,7", so
// that it is short and can be compared. "0" is all of them, and "" is none.
type Share string

// Whole is the share that leaves nothing out.
const Whole Share = "0"

// ShareOf returns the share of some SAIs, which may be in any order.
func ShareOf(sais ...uint16) Share {
	if slices.Contains(sais, Everywhere) {
		return Whole
	}
	remaining := slices.Sorted(slices.Values(sais))
	remaining = slices.Compact(remaining)

	var ranges []string
	for len(remaining) > 0 {
		count := countConsecutive(remaining)
		if count == 1 {
			ranges = append(ranges, fmt.Sprint(remaining[0]))
		} else {
			ranges = append(ranges, fmt.Sprintf("%d-%d", remaining[0], remaining[count-1]))
		}
		remaining = remaining[count:]
	}
	return Share(strings.Join(ranges, ","))
}

// countConsecutive returns how many SAIs at the start of a sorted list follow each other without a gap.
func countConsecutive(sais []uint16) int {
	count := 1
	for count < len(sais) && sais[count] == sais[count-1]+1 {
		count++
	}
	return count
}

// SAIs lists the share, in order. Text that [ShareOf] did not make is skipped.
func (s Share) SAIs() []uint16 {
	var sais []uint16
	for text := range strings.SplitSeq(string(s), ",") {
		first, last, ok := parseRange(text)
		outOfOrder := len(sais) > 0 && first <= uint64(sais[len(sais)-1])
		if !ok || outOfOrder {
			continue
		}
		for sai := first; sai <= last; sai++ {
			sais = append(sais, uint16(sai))
		}
	}
	return sais
}

// parseRange reads "7" or "1-3".
func parseRange(text string) (first, last uint64, ok bool) {
	from, to, isRange := strings.Cut(text, "-")
	if !isRange {
		to = from
	}
	first, firstErr := strconv.ParseUint(from, 10, 16)
	last, lastErr := strconv.ParseUint(to, 10, 16)
	return first, last, firstErr == nil && lastErr == nil
}

// Covers reports whether the share has an SAI, or is the whole.
func (s Share) Covers(sai uint16) bool {
	if s == Whole {
		return true
	}
	for text := range strings.SplitSeq(string(s), ",") {
		first, last, ok := parseRange(text)
		if ok && first <= uint64(sai) && uint64(sai) <= last {
			return true
		}
	}
	return false
}

// With returns the union of two shares.
func (s Share) With(other Share) Share {
	both := append(s.SAIs(), other.SAIs()...)
	return ShareOf(both...)
}

// Overlaps reports whether two shares have an SAI in common.
func (s Share) Overlaps(other Share) bool { return s.TakesOver(other, "") }

// TakesOver reports whether s has an SAI that another share loses when it changes from before to after.
func (s Share) TakesOver(before, after Share) bool {
	if s == "" {
		return false
	}
	losesNothing := before.With(after) == after
	if losesNothing {
		return false
	}
	if s == Whole {
		return true
	}

	had := setOf(before.SAIs())
	kept := setOf(after.SAIs())
	isLost := func(sai uint16) bool { return (before == Whole || had[sai]) && !kept[sai] }
	return slices.ContainsFunc(s.SAIs(), isLost)
}

// Share returns the part of the extent that a target on one radio network serves. The target is
// limited to sais, unless that is empty. With needs5G, only rows with 5G coverage count.
func (e Extent) Share(radio Radio, sais []uint16, needs5G bool) Share {
	if len(e.rows) == 0 {
		return e.shareWithoutTable(sais, needs5G)
	}

	allows := limitTo(sais)
	var served []uint16
	whole := e.everywhere()
	for _, row := range e.rows {
		excluded := !allows(row.SAI) || row.Off&radio != 0
		if excluded {
			whole = false
		} else if !needs5G || row.Covered() {
			served = append(served, row.SAI)
		}
	}
	if whole && len(served) > 0 {
		return Whole
	}
	return ShareOf(served...)
}

func (e Extent) shareWithoutTable(sais []uint16, needs5G bool) Share {
	switch {
	case needs5G:
		return ""
	case unlimited(sais) && len(e.sais) == 0:
		return Whole
	case !unlimited(sais) && e.everywhere():
		return ShareOf(sais...)
	}
	allows := limitTo(sais)
	served := slices.DeleteFunc(slices.Clone(e.sais), func(sai uint16) bool { return !allows(sai) })
	return ShareOf(served...)
}

// Covered reports whether the row has 5G coverage: a TAI or an NR cell.
func (r *Row) Covered() bool { return len(r.TAIs)+len(r.NRCells) > 0 }

// Part returns what lies in a share of an area, in LTE terms. A cell stays unless the
// table places it elsewhere.
func (t Table) Part(a Area, share Share) Area {
	if share == Whole || share == "" {
		return a
	}
	part := Area{SAIs: share.SAIs()}
	inShare := setOf(part.SAIs)
	for _, cell := range a.Cells {
		rows := t.byCell[cell]
		if len(rows) == 0 || slices.ContainsFunc(rows, func(r *Row) bool { return inShare[r.SAI] }) {
			part.Cells = append(part.Cells, cell)
		}
	}
	// An empty list of cells would stand for all cells of the SAIs.
	if len(part.Cells) == 0 {
		part.Cells = a.Cells
	}
	return part
}
