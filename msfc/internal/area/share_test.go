package area

import (
	"math"
	"math/rand/v2"
	"slices"
	"testing"

	"github.com/msf-gateway/msf/test/check"
)

func TestShares(t *testing.T) {
	moving := NewTable([]Row{
		{SAI: 1, TAIs: []TAI{tai(1)}, Off: NR},
		{SAI: 2, TAIs: []TAI{tai(2)}},
		{SAI: 3, Cells: cells(31), TAIs: []TAI{tai(3)}, Off: LTE},
		{SAI: 4, Cells: cells(41)},
	})
	cases := map[string]struct {
		table   Table
		area    Area
		limit   []uint16
		lte, nr Share
	}{
		"by network": {
			table: moving,
			area:  sais(3, 2, 1, 4),
			lte:   "1-2,4",
			nr:    "2-3",
		},
		"and by the target's limit": {
			table: moving,
			area:  sais(1, 2, 3),
			limit: []uint16{1, 3},
			lte:   "1",
			nr:    "3",
		},
		"everywhere": {
			table: moving,
			area:  sais(Everywhere),
			lte:   "1-2,4",
			nr:    "2-3",
		},
		"everywhere, with none off": {
			table: city(),
			area:  sais(Everywhere),
			lte:   Whole,
			nr:    Whole,
		},
		"cells": {
			table: moving,
			area:  Area{Cells: cells(31)},
			lte:   "",
			nr:    "3",
		},
		"no table": {
			area:  sais(7, 9),
			limit: []uint16{9},
			lte:   "9",
			nr:    "",
		},
		"no table, everywhere": {
			area:  sais(Everywhere),
			limit: []uint16{9, 8},
			lte:   "8-9",
			nr:    "",
		},
		"no table, cells": {
			area: Area{Cells: cells(1)},
			lte:  Whole,
			nr:   "",
		},
		"no table, cells of no SAIs": {
			area:  Area{Cells: cells(1)},
			limit: []uint16{1},
			lte:   "",
			nr:    "",
		},
	}
	for name, c := range cases {
		e := check.Must(c.table.Resolve(c.area))
		got := []Share{e.Share(LTE, c.limit, false), e.Share(NR, c.limit, true)}
		check.Equal(t, name, got, []Share{c.lte, c.nr})
	}
	asked := Area{SAIs: []uint16{2, 3, 4}, Cells: cells(31, 41, 99)}
	want := Area{SAIs: []uint16{2, 4}, Cells: cells(41, 99)}
	check.Equal(t, "the part on LTE", moving.Part(asked, "2,4"), want)
}

func TestSharesAreSets(t *testing.T) {
	random := rand.New(rand.NewPCG(1, 1))
	randomSAIs := func() (sais []uint16) {
		for range random.IntN(6) {
			sais = append(sais, math.MaxUint16-uint16(random.IntN(8)))
		}
		return sais
	}
	for range 2000 {
		a := randomSAIs()
		before := randomSAIs()
		after := randomSAIs()
		union := slices.Concat(a, before)
		slices.Sort(union)
		check.Equal(t, "the union", ShareOf(a...).With(ShareOf(before...)).SAIs(), slices.Compact(union))

		isLost := func(sai uint16) bool { return slices.Contains(before, sai) && !slices.Contains(after, sai) }
		takesOver := ShareOf(a...).TakesOver(ShareOf(before...), ShareOf(after...))
		check.Equal(t, "takes over", takesOver, slices.ContainsFunc(a, isLost))
	}
	check.Equal(t, "the whole takes a lost SAI", Whole.TakesOver("1", ""), true)
	check.Equal(t, "an SAI that the whole loses", Share("2").TakesOver(Whole, "1"), true)
	check.Equal(t, "an SAI that is kept of the whole", Share("1").TakesOver(Whole, "1"), false)
	check.Equal(t, "a share that grows to the whole", Whole.TakesOver("1", Whole), false)
}

func FuzzShare(f *testing.F) {
	f.Add("1-3,7,65535")
	f.Fuzz(func(t *testing.T, text string) {
		sais := Share(text).SAIs()
		if !slices.Contains(sais, Everywhere) {
			check.Equal(t, "written and read again", ShareOf(sais...).SAIs(), sais)
		}
	})
}
