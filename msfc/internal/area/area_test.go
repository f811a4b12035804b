package area

import (
	"testing"

	"github.com/msf-gateway/msf/test/check"
	"github.com/msf-gateway/msf/tmgimap"
)

var plmn = check.Must(tmgimap.ParsePLMN("001-01"))

func cells(ids ...uint32) (list []Cell) {
	for _, id := range ids {
		list = append(list, Cell{plmn, id})
	}
	return list
}

func tai(tac uint32) TAI { return TAI{plmn, tac} }

func sais(list ...uint16) Area { return Area{SAIs: list} }

func city() Table {
	return NewTable([]Row{
		{SAI: 1, TAIs: []TAI{tai(1)}},
		{SAI: 2, TAIs: []TAI{tai(1), tai(2)}},
		{SAI: 3, Cells: cells(31), NRCells: []NRCell{{tai(3), 0x31}}},
		{SAI: 3, Cells: cells(32), NRCells: []NRCell{{tai(3), 0x32}}},
		{SAI: 4, TAIs: []TAI{tai(3)}},
		{SAI: 5, TAIs: []TAI{tai(5)}},
	})
}

func TestCoverage(t *testing.T) {
	for name, c := range map[string]struct {
		area Area
		only []uint16
		want Coverage
	}{
		"no repeats":          {sais(1, 2), nil, Coverage{TAIs: []TAI{tai(1), tai(2)}}},
		"cells narrow an SAI": {Area{[]uint16{3}, cells(32)}, nil, Coverage{Cells: []NRCell{{tai(3), 0x32}}}},
		"cells alone":         {Area{Cells: cells(31)}, nil, Coverage{Cells: []NRCell{{tai(3), 0x31}}}},

		"a whole TAI hides its cells":   {sais(3, 4), nil, Coverage{TAIs: []TAI{tai(3)}, Cells: []NRCell{}}},
		"cells of an undivided SAI":     {Area{[]uint16{5}, cells(99)}, nil, Coverage{TAIs: []TAI{tai(5)}}},
		"everywhere, within one target": {sais(Everywhere), []uint16{5}, Coverage{TAIs: []TAI{tai(5)}}},
	} {
		check.Equal(t, name, check.Must(city().Resolve(c.area)).Coverage(c.only), c.want)
	}
}

func TestUnknownAreas(t *testing.T) {
	for _, a := range []Area{sais(9), sais(1, 9), {Cells: cells(99)}, {[]uint16{3}, cells(31, 99)}} {
		_, err := city().Resolve(a)
		check.Is(t, "with a table", err, ErrUnknown)
		_, err = Table{}.Resolve(a)
		check.OK(t, err)
	}
}

func TestOverlap(t *testing.T) {
	for name, c := range map[string]struct {
		table Table
		a, b  Area
		want  bool
	}{
		"different SAIs":            {Table{}, sais(1), sais(2), false},
		"a common SAI":              {Table{}, sais(1, 2), sais(2, 3), true},
		"everywhere":                {Table{}, sais(Everywhere), Area{Cells: cells(1)}, true},
		"different cells of an SAI": {Table{}, Area{[]uint16{1}, cells(1)}, Area{[]uint16{1}, cells(2)}, false},
		"a common cell":             {Table{}, Area{[]uint16{1}, cells(1)}, Area{[]uint16{2}, cells(1)}, true},
		"cells and their SAI":       {city(), Area{Cells: cells(31)}, sais(3), true},
		"two SAIs on one TAC":       {city(), sais(1), sais(2), true},
		"an NR cell inside a TAI":   {city(), Area{Cells: cells(31)}, sais(4), true},
		"two NR cells of a TAI":     {city(), Area{Cells: cells(31)}, Area{Cells: cells(32)}, false},
		"apart":                     {city(), sais(1), sais(5), false},
	} {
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
