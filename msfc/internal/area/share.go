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
	sais = slices.Compact(slices.Sorted(slices.Values(sais)))
	var runs []string
	for first, last := 0, 0; first < len(sais); first = last + 1 {
		for last = first; last+1 < len(sais) && sais[last+1] == sais[last]+1; {
			last++
		}
		runs = append(runs, fmt.Sprint(sais[first]))
		if last > first {
			runs[len(runs)-1] += fmt.Sprint("-", sais[last])
		}
	}
	return Share(strings.Join(runs, ","))
}

// SAIs lists the share, in order. Text that [ShareOf] did not make is skipped.
func (s Share) SAIs() (sais []uint16) {
	for run := range strings.SplitSeq(string(s), ",") {
		from, to, isRange := strings.Cut(run, "-")
		if !isRange {
			to = from
		}
		first, bad := strconv.ParseUint(from, 10, 16)
		last, worse := strconv.ParseUint(to, 10, 16)
		if bad != nil || worse != nil || len(sais) > 0 && first <= uint64(sais[len(sais)-1]) {
			continue
		}
		for sai := first; sai <= last; sai++ {
			sais = append(sais, uint16(sai))
		}
	}
	return sais
}

// With returns the union.
func (s Share) With(other Share) Share { return ShareOf(append(s.SAIs(), other.SAIs()...)...) }

// Takes reports whether s has some ground that a share loses in going from was to now.
func (s Share) Takes(was, now Share) bool {
	if s == "" || was.With(now) == now {
		return false
	}
	if s == Whole {
		return true
	}
	had := setOf(was.SAIs())
	kept := setOf(now.SAIs())
	return slices.ContainsFunc(s.SAIs(), func(sai uint16) bool { return (was == Whole || had[sai]) && !kept[sai] })
}

// Share returns the part of the extent that falls to a target on one radio, limited
// to sais unless there are none. With covered, only ground with 5G coverage counts.
func (e Extent) Share(radio Radio, sais []uint16, covered bool) Share {
	all := unlimited(sais)
	allowed := setOf(sais)
	if len(e.rows) == 0 { // There is no table.
		switch {
		case covered:
			return ""
		case all && len(e.sais) == 0:
			return Whole
		case !all && e.everywhere():
			return ShareOf(sais...)
		}
		return ShareOf(slices.DeleteFunc(slices.Clone(e.sais), func(sai uint16) bool { return !all && !allowed[sai] })...)
	}
	var mine []uint16
	whole := e.everywhere()
	for _, row := range e.rows {
		if !all && !allowed[row.SAI] || row.Off&radio != 0 {
			whole = false
		} else if !covered || row.Covered() {
			mine = append(mine, row.SAI)
		}
	}
	if whole && len(mine) > 0 {
		return Whole
	}
	return ShareOf(mine...)
}

// Covered reports whether the row names any ground in 5G terms.
func (r *Row) Covered() bool { return len(r.TAIs)+len(r.NRCells) > 0 }

// Part returns what lies in a share of an area, in LTE terms. A cell stays unless the
// table places it elsewhere.
func (t Table) Part(a Area, share Share) Area {
	if share == Whole || share == "" {
		return a
	}
	part := Area{SAIs: share.SAIs()}
	mine := setOf(part.SAIs)
	for _, cell := range a.Cells {
		rows := t.byCell[cell]
		if len(rows) == 0 || slices.ContainsFunc(rows, func(r *Row) bool { return mine[r.SAI] }) {
			part.Cells = append(part.Cells, cell)
		}
	}
	// No cells would mean all of them.
	if len(part.Cells) == 0 {
		part.Cells = a.Cells
	}
	return part
}
