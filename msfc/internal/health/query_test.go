package health

import (
	"cmp"
	"fmt"
	"math/rand/v2"
	"slices"
	"testing"

	"github.com/msf-gateway/msf/internal/api"
	"github.com/msf-gateway/msf/internal/evidence"
	"github.com/msf-gateway/msf/msfc/internal/model"
	"github.com/msf-gateway/msf/test/check"
)

func pick[T any](random *rand.Rand, choices ...T) T { return choices[random.IntN(len(choices))] }

// scan finds what a list should hold by looking at every bearer.
func (r *rig) scan(filter Filter, byPriority bool) (matches []Match) {
	v := r.View()
	for snapshot := range r.rules.Snapshots() {
		b := snapshot.Bearers[0]
		report := v.Assess(snapshot, b)
		isInArea := filter.SAI == nil || slices.Contains(b.Area.SAIs, *filter.SAI) || b.Area.SAIs[0] == 0
		if !isInArea || !selects(filter.Owner, b.Owner) || !selects(filter.Health, report.Health) {
			continue
		}
		match := Match{Position: Position{ID: b.ID}, Health: report.Health, RunsOn: report.runsOn()}
		if byPriority {
			match.Rank = cmp.Or(b.QoS.ARP.Level, unranked)
		}
		matches = append(matches, match)
	}
	slices.SortStableFunc(matches, func(a, b Match) int { return cmp.Compare(a.Rank, b.Rank) })
	return matches
}

func TestThePagesOfTheIndexAreThoseOfAScan(t *testing.T) {
	random := rand.New(rand.NewPCG(20, 1))
	var bearers []model.Bearer
	for n := range 200 {
		b := storedBearer(n)
		b.Owner = pick[model.Owner](random, "as1", "as2")
		b.QoS.ARP.Level = pick[uint8](random, 0, 1, 5, 15)
		b.Area.SAIs = pick(random, []uint16{0}, []uint16{1}, []uint16{1, 2, 3}, []uint16{3, 9})
		bearers = append(bearers, b)
	}
	r := newRig(healthyFacts(), bearers...)

	for round := range 100 {
		broken := findingAt(pick(random, "upf", "core"), pick(random, evidence.Link, evidence.Unverified))
		modulus := 1 + random.Uint32N(5)
		r.change(func(f *facts) {
			f.node.NoEvidence = pick(random, "", "", "", "it does not answer")
			f.byTarget = func(id model.ID, name string) evidence.Finding {
				if id.TMGI.ServiceID()%modulus != 0 {
					return evidence.Finding{}
				}
				return broken(id, name)
			}
		})
		filter := Filter{
			Owner:  pick[model.Owner](random, "", "as1"),
			Health: pick(random, "", api.Up, api.Degraded, api.Unknown),
			SAI:    pick(random, nil, new(uint16(2)), new(uint16(9)), new(uint16(40))),
		}
		byPriority := pick(random, false, true)
		want := r.scan(filter, byPriority)

		var got []Match
		page := r.Bearers(filter, byPriority, Position{}, 7)
		for len(page.Matches) > 0 {
			got = append(got, page.Matches...)
			page = r.Bearers(filter, byPriority, got[len(got)-1].Position, 7)
		}
		check.Equal(t, fmt.Sprint("the total in round ", round), page.Total, len(want))
		check.Equal(t, fmt.Sprint("the list in round ", round), got, want)
	}
}
