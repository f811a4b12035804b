package area

import (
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
	for name, c := range map[string]struct {
		table   Table
		area    Area
		limit   []uint16
		lte, nr Share
	}{
		"by network":                 {moving, sais(3, 2, 1, 4), nil, "1-2,4", "2-3"},
		"and by the target's limit":  {moving, sais(1, 2, 3), []uint16{1, 3}, "1", "3"},
		"everywhere":                 {moving, sais(Everywhere), nil, "1-2,4", "2-3"},
		"everywhere, with none off":  {city(), sais(Everywhere), nil, Whole, Whole},
		"cells":                      {moving, Area{Cells: cells(31)}, nil, "", "3"},
		"no table":                   {Table{}, sais(7, 9), []uint16{9}, "9", ""},
		"no table, everywhere":       {Table{}, sais(Everywhere), []uint16{9, 8}, "8-9", ""},
		"no table, cells":            {Table{}, Area{Cells: cells(1)}, nil, Whole, ""},
		"no table, cells of no SAIs": {Table{}, Area{Cells: cells(1)}, []uint16{1}, "", ""},
	} {
		e := check.Must(c.table.Resolve(c.area))
		got := []Share{e.Share(LTE, c.limit, false), e.Share(NR, c.limit, true)}
		check.Equal(t, name, got, []Share{c.lte, c.nr})
	}
	asked := Area{[]uint16{2, 3, 4}, cells(31, 41, 99)}
	check.Equal(t, "the part on LTE", moving.Part(asked, "2,4"), Area{[]uint16{2, 4}, cells(41, 99)})
}

func TestSharesAreSets(t *testing.T) {
	random := rand.New(rand.NewPCG(1, 1))
	some := func() (sais []uint16) {
		for range random.IntN(6) {
			sais = append(sais, 65535-uint16(random.IntN(8)))
		}
		return sais
	}
	for range 2000 {
		a := some()
		was := some()
		now := some()
		union := slices.Concat(a, was)
		slices.Sort(union)
		check.Equal(t, "the union", ShareOf(a...).With(ShareOf(was...)).SAIs(), slices.Compact(union))

		isLost := func(sai uint16) bool { return slices.Contains(was, sai) && !slices.Contains(now, sai) }
		takesOver := ShareOf(a...).TakesOver(ShareOf(was...), ShareOf(now...))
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
