package area

import (
	"testing"

	"github.com/msf-gateway/msf/test/check"
	"github.com/msf-gateway/msf/tmgimap"
)

var plmn = check.Must(tmgimap.ParsePLMN("001-01"))

func cells(ids ...uint32) (list []Cell) {
	for _, id := range ids {
		list = append(list, Cell{PLMN: plmn, ID: id})
	}
	return list
}

func tai(tac uint32) TAI { return TAI{PLMN: plmn, TAC: tac} }

func sais(list ...uint16) Area { return Area{SAIs: list} }

func city() Table {
	return NewTable([]Row{
		{SAI: 1, TAIs: []TAI{tai(1)}},
		{SAI: 2, TAIs: []TAI{tai(1), tai(2)}},
		{SAI: 3, Cells: cells(31), NRCells: []NRCell{{TAI: tai(3), ID: 0x31}}},
		{SAI: 3, Cells: cells(32), NRCells: []NRCell{{TAI: tai(3), ID: 0x32}}},
		{SAI: 4, TAIs: []TAI{tai(3)}},
		{SAI: 5, TAIs: []TAI{tai(5)}},
	})
}

func TestCoverage(t *testing.T) {
	cases := map[string]struct {
		area Area
		only []uint16
		want Coverage
	}{
		"no repeats": {
			area: sais(1, 2),
			want: Coverage{TAIs: []TAI{tai(1), tai(2)}},
		},
		"cells narrow an SAI": {
			area: Area{SAIs: []uint16{3}, Cells: cells(32)},
			want: Coverage{Cells: []NRCell{{TAI: tai(3), ID: 0x32}}},
		},
		"cells alone": {
			area: Area{Cells: cells(31)},
			want: Coverage{Cells: []NRCell{{TAI: tai(3), ID: 0x31}}},
		},
		"a whole TAI hides its cells": {
			area: sais(3, 4),
			want: Coverage{TAIs: []TAI{tai(3)}, Cells: []NRCell{}},
		},
		"cells of an undivided SAI": {
			area: Area{SAIs: []uint16{5}, Cells: cells(99)},
			want: Coverage{TAIs: []TAI{tai(5)}},
		},
		"everywhere, within one target": {
			area: sais(Everywhere),
			only: []uint16{5},
			want: Coverage{TAIs: []TAI{tai(5)}},
		},
	}
	for name, c := range cases {
		extent := check.Must(city().Resolve(c.area))
		check.Equal(t, name, extent.Coverage(c.only), c.want)
	}
}

func TestUnknownAreas(t *testing.T) {
	unknown := []Area{sais(9), sais(1, 9), {Cells: cells(99)}, {SAIs: []uint16{3}, Cells: cells(31, 99)}}
	for _, a := range unknown {
		_, err := city().Resolve(a)
		check.Is(t, "with a table", err, ErrUnknown)

		_, err = Table{}.Resolve(a)
		check.OK(t, err)
	}
}

func TestOverlap(t *testing.T) {
	cases := map[string]struct {
		table Table
		a, b  Area
		want  bool
	}{
		"different SAIs": {
			a:    sais(1),
			b:    sais(2),
			want: false,
		},
		"a common SAI": {
			a:    sais(1, 2),
			b:    sais(2, 3),
			want: true,
		},
		"everywhere": {
			a:    sais(Everywhere),
			b:    Area{Cells: cells(1)},
			want: true,
		},
		"different cells of an SAI": {
			a:    Area{SAIs: []uint16{1}, Cells: cells(1)},
			b:    Area{SAIs: []uint16{1}, Cells: cells(2)},
			want: false,
		},
		"a common cell": {
			a:    Area{SAIs: []uint16{1}, Cells: cells(1)},
			b:    Area{SAIs: []uint16{2}, Cells: cells(1)},
			want: true,
		},
		"cells and their SAI": {
			table: city(),
			a:     Area{Cells: cells(31)},
			b:     sais(3),
			want:  true,
		},
		"two SAIs on one TAC": {
			table: city(),
			a:     sais(1),
			b:     sais(2),
			want:  true,
		},
		"an NR cell inside a TAI": {
			table: city(),
			a:     Area{Cells: cells(31)},
			b:     sais(4),
			want:  true,
		},
		"two NR cells of a TAI": {
			table: city(),
			a:     Area{Cells: cells(31)},
			b:     Area{Cells: cells(32)},
			want:  false,
		},
		"apart": {
			table: city(),
			a:     sais(1),
			b:     sais(5),
			want:  false,
		},
	}
	for name, c := range cases {
		check.Equal(t, name, overlaps(c.table, c.a, c.b), c.want)
		check.Equal(t, name+", the other way round", overlaps(c.table, c.b, c.a), c.want)
	}
}

func overlaps(table Table, a, b Area) bool {
	var index Index
	index.Set(table, []Area{a})
	return index.Overlapping(check.Must(table.Resolve(b)))[a.Key()]
}

func TestCellsCannotEscapeALimit(t *testing.T) {
	within := func(table Table, a Area, sai uint16) bool {
		return check.Must(table.Resolve(a)).Within([]uint16{sai})
	}
	check.Equal(t, "a cell of unknown place", within(Table{}, Area{Cells: cells(1)}, 1), false)
	check.Equal(t, "a cell elsewhere", within(city(), Area{Cells: cells(31)}, 1), false)
	check.Equal(t, "everywhere", within(city(), sais(Everywhere), 1), false)
	check.Equal(t, "a cell inside", within(city(), Area{Cells: cells(31)}, 3), true)
}
