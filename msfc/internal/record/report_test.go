package record

import (
	"fmt"
	"math/rand/v2"
	"slices"
	"testing"
	"testing/synctest"
	"time"

	"github.com/msf-gateway/msf/internal/api"
	"github.com/msf-gateway/msf/internal/evidence"
	"github.com/msf-gateway/msf/msfc/internal/area"
	"github.com/msf-gateway/msf/msfc/internal/bearer"
	"github.com/msf-gateway/msf/msfc/internal/model"
	"github.com/msf-gateway/msf/test/check"
)

// world changes bearers at random, and notes for each second what each row of a report should get.
type world struct {
	*member
	random  *rand.Rand
	live    []*modelBearer
	made    int
	seconds [][]contribution
}

type modelBearer struct {
	model.Bearer
	number int
	health api.Health
}

type contribution struct {
	row     rowName
	bearer  int
	health  api.Health
	packets uint64
}

func (w *world) change() {
	if len(w.live) == 0 || w.random.IntN(8) == 0 {
		w.made++
		b := &modelBearer{Bearer: newBearer(w.made), number: w.made, health: api.Unknown}
		b.Owner = model.Owner(fmt.Sprint("as", w.random.IntN(3)))
		w.live = append(w.live, b)
		w.Observe(bearer.Transition{ID: b.ID, Now: b.Bearer})
		return
	}
	i := w.random.IntN(len(w.live))
	b := w.live[i]
	switch w.random.IntN(8) {
	case 0:
		w.end(b.Bearer, "")
		w.live = slices.Delete(w.live, i, i+1)
	case 1, 2:
		b.Area.SAIs = [][]uint16{{1}, {1, 2}, {3}}[w.random.IntN(3)]
		b.Legs = [][]model.Leg{{legTo("upf")}, {legTo("lte"), legTo("upf")}}[w.random.IntN(2)]
		w.Observe(bearer.Transition{ID: b.ID, Now: b.Bearer})
		w.setHealth(b.Bearer, b.health, "")
	default:
		b.health = []api.Health{api.Up, api.Up, api.Degraded, api.Down, api.Unknown}[w.random.IntN(5)]
		w.setHealth(b.Bearer, b.health, "")
	}
}

// passSecond lets a second pass, in the middle of which the traffic is reported if an msfc runs.
func (w *world) passSecond(isRunning bool) {
	pass(time.Second / 2)
	var second []contribution
	for _, b := range w.live {
		c := contribution{bearer: b.number, health: b.health}
		if isRunning && w.random.IntN(3) == 0 {
			c.packets = uint64(1 + w.random.IntN(50))
			w.AddUsage(b.ID, usage(b.Bearer, c.packets))
		}
		names := []rowName{{by: api.ByAS, name: string(b.Owner)}}
		for _, sai := range b.Area.SAIs {
			names = append(names, rowName{by: api.ByArea, name: fmt.Sprint(sai)})
		}
		for _, leg := range b.Legs {
			names = append(names, rowName{by: api.ByTarget, name: leg.Target})
		}
		for _, c.row = range names {
			second = append(second, c)
		}
	}
	w.seconds = append(w.seconds, second)
	pass(time.Second / 2)
}

func (w *world) killAndRestart() {
	dir := w.kill()
	var stored []model.Bearer
	for _, b := range w.live {
		b.health = api.Unknown
		stored = append(stored, b.Bearer)
	}
	w.passSecond(false)
	w.member = start(w.T, setup{dir: dir}).lead(stored...)
}

func (w *world) expected(from, to int) map[rowName]api.ReportRow {
	rows := map[rowName]api.ReportRow{}
	counted := map[contribution]bool{}
	for _, c := range slices.Concat(w.seconds[from:to]...) {
		row := rows[c.row]
		row.By = c.row.by
		row.Name = c.row.name
		if !counted[contribution{row: c.row, bearer: c.bearer}] {
			counted[contribution{row: c.row, bearer: c.bearer}] = true
			row.Bearers++
		}
		row.BearerSeconds++
		times := map[api.Health]*float64{
			api.Up: &row.Up, api.Degraded: &row.Degraded, api.Down: &row.Down, api.Unknown: &row.Unknown,
		}
		*times[c.health]++
		row.Availability = new(100 * row.Up / row.BearerSeconds)
		row.Packets += c.packets
		row.Bytes += 100 * c.packets
		rows[c.row] = row
	}
	return rows
}

// compare checks the report for some seconds. Its counts are exact only between quarters of an hour.
func (w *world) compare(began time.Time, from, to int, withCounts bool) {
	at := func(second int) time.Time { return began.Add(time.Duration(second) * time.Second) }
	report := w.report(at(from), at(to), api.Groupings()...)
	check.Equal(w, "uncovered", report.Uncovered, []api.Uncovered{})
	expected := w.expected(from, to)
	check.Equal(w, "rows", len(report.Items), len(expected))
	for _, row := range report.Items {
		want := expected[rowName{by: row.By, name: row.Name}]
		want.Outages = row.Outages
		if !withCounts {
			want.Tally = row.Tally
		}
		check.Equal(w, fmt.Sprintf("the row from %d to %d", from, to), row, want)
	}
}

func TestReportsAgreeWithAModelThatCountsEachSecond(t *testing.T) {
	const seconds = 80
	for seed := range uint64(3) {
		synctest.Test(t, func(t *testing.T) {
			pass(15*time.Minute - seconds/2*time.Second)
			began := time.Now()
			w := &world{member: start(t, setup{}).lead(), random: rand.New(rand.NewPCG(seed, 20))}
			for len(w.seconds) < seconds {
				w.change()
				w.passSecond(true)
				if w.random.IntN(25) == 0 {
					w.killAndRestart()
				}
			}

			w.compare(began, 0, seconds/2, true)
			w.compare(began, seconds/2, len(w.seconds), true)
			for range 8 {
				from := w.random.IntN(seconds)
				w.compare(began, from, from+1+w.random.IntN(seconds-from), false)
			}
			check.Equal(t, "one record for each bearer", len(w.list(api.RecordBearer)), w.made)
			before := w.report(began.Add(-time.Hour), time.Time{})
			check.Equal(t, "the end of what is not covered", before.Uncovered[0].Until, began.UTC())
		})
	}
}

func TestADeadTargetCountsOnlyAgainstTheAreaThatItServes(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		began := time.Now()
		m := start(t, setup{}).lead()
		b := newBearer(1)
		b.Area.SAIs = []uint16{1, 2}
		b.Legs = []model.Leg{legTo("lte"), legTo("upf")}
		b.Legs[0].Share = area.ShareOf(1)
		b.Legs[1].Share = area.ShareOf(2)
		m.activate(b)
		pass(3 * time.Second)
		dead := []LegHealth{{Target: "upf", Health: api.Down, Cause: evidence.Neighbour}}
		m.SetHealth(b.ID, api.Degraded, evidence.Neighbour, dead)
		m.alarms.Set("health", deadTarget())
		pass(time.Second)

		var rows []string
		for _, r := range m.report(began, time.Time{}, api.Groupings()...).Items {
			rows = append(rows, fmt.Sprint(r.Name, " ", *r.Availability, r.Degraded, r.Down, r.Outages))
		}
		want := []string{"as1 75 1 0 1", "1 100 0 0 0", "2 75 0 1 1", "lte 100 0 0 0", "upf 75 0 1 1"}
		check.Equal(t, "availability, time degraded and down, and outages", rows, want)
	})
}
