package area

import (
	"fmt"
	"math/rand/v2"
	"slices"
	"testing"

	"github.com/msf-gateway/msf/test/check"
)

// overlapByDefinition compares two extents item by item.
func overlapByDefinition(e, other Extent) bool {
	bothHaveCells := len(e.cells) > 0 && len(other.cells) > 0
	if bothHaveCells && haveCommon(e.cells, other.cells) {
		return true
	}
	shareAnSAI := e.everywhere() || other.everywhere() || haveCommon(e.sais, other.sais)
	if !bothHaveCells && shareAnSAI {
		return true
	}
	a := e.Coverage(nil)
	b := other.Coverage(nil)
	return haveCommon(a.TAIs, b.TAIs) || haveCommon(a.Cells, b.Cells) || hasCellIn(a, b.TAIs) || hasCellIn(b, a.TAIs)
}

func haveCommon[T comparable](a, b []T) bool {
	return slices.ContainsFunc(a, func(item T) bool { return slices.Contains(b, item) })
}

func hasCellIn(c Coverage, tais []TAI) bool {
	return slices.ContainsFunc(c.Cells, func(cell NRCell) bool { return slices.Contains(tais, cell.TAI) })
}

func randomArea(random *rand.Rand) (a Area) {
	for a.IsZero() {
		for range random.IntN(3) {
			a.SAIs = append(a.SAIs, uint16(random.IntN(7)))
		}
		for range random.IntN(3) {
			id := 30 + random.Uint32N(4)
			if random.Uint32N(5) == 4 {
				id += 64 // Some lie in the next block, at the same bits.
			}
			a.Cells = append(a.Cells, Cell{PLMN: plmn, ID: id})
		}
	}
	return a
}

func TestTheIndexAgreesWithTheDefinitionAsAreasAndTablesChange(t *testing.T) {
	random := rand.New(rand.NewPCG(1, 2))
	tables := []Table{{}, city()}
	areas := make([]Area, 6)
	for i := range areas {
		areas[i] = randomArea(random)
	}
	var index Index
	outcomes := map[bool]int{}
	for step := range 5000 {
		table := tables[step/100%len(tables)]
		areas[random.IntN(len(areas))] = randomArea(random)
		index.Set(table, areas)
		asked := randomArea(random)
		extent, err := table.Resolve(asked)
		if err != nil {
			continue
		}
		found := index.Overlapping(extent)
		for _, a := range areas {
			theirs, err := table.Resolve(a)
			want := err == nil && overlapByDefinition(extent, theirs)
			check.Equal(t, fmt.Sprint(step, ": ", asked, " overlaps ", a), found[a.Key()], want)
			outcomes[want]++
		}
	}
	check.Equal(t, "both outcomes are common", min(outcomes[true], outcomes[false]) > 5000, true)

	index.Set(tables[1], nil)
	check.Equal(t, "blocks left", len(index.byBlock), 0)
}
