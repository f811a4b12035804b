package record

import (
	"fmt"
	"log/slog"
	"maps"
	"math/rand/v2"
	"runtime"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/msf-gateway/msf/internal/api"
	"github.com/msf-gateway/msf/msfc/internal/alarm"
	"github.com/msf-gateway/msf/msfc/internal/area"
	"github.com/msf-gateway/msf/msfc/internal/bearer"
	"github.com/msf-gateway/msf/msfc/internal/model"
	"github.com/msf-gateway/msf/test/check"
)

func startOnRealClock(tb testing.TB, dir string) (r *Recorder, stop func()) {
	log := slog.New(slog.DiscardHandler)
	limits := Limits{Keep: 90 * 24 * time.Hour, MaxBytes: 1 << 30}
	r = New(Options{Dir: dir, Limits: limits, Alarms: alarm.NewManager(log), Log: log})
	stop = r.Start(nil)
	tb.Cleanup(stop)
	return r, stop
}

// withHistory returns a recorder with some records, one a second up to now. One in 20 is an act.
func withHistory(tb testing.TB, records int) *Recorder {
	r, _ := startOnRealClock(tb, tb.TempDir())
	random := rand.New(rand.NewPCG(1, 2))
	first := r.clock.now() - millis(records+100)*1000
	for n := range records {
		start := first + millis(n)*1000
		e := entry{ID: r.newID(start), Kind: api.RecordBearer, End: start + millis(random.IntN(90_000))}
		b := newBearer(n % (records / 5))
		s := span{From: start, To: e.End, Health: api.Up, SAIs: area.ShareOf(uint16(1 + random.IntN(10)))}
		s.Legs = []legSpan{{Target: fmt.Sprint("upf", random.IntN(3)), Health: api.Up}}
		s.addUsage(model.Usage{Received: model.Traffic{Packets: 500, Bytes: 50_000}}, start)
		e.Bearer = &bearerData{ID: b.ID, Peer: model.Owner(fmt.Sprint("as", n%4)), Cause: causeAS, Spans: []span{s}}
		if n%20 == 0 {
			e = entry{ID: e.ID, Kind: api.RecordOperator, Act: &Act{Action: "drain", User: "chief", TMGI: b.TMGI}}
		}
		r.save(e)
		if n%10_000 == 0 {
			r.writer.queue.await(tb.Context())
		}
	}
	r.writer.queue.await(tb.Context())
	return r
}

type namedQuery struct {
	Query
	wants func(api.Record) bool
}

func exampleQueries() map[string]namedQuery {
	since := time.Now().Add(-20 * time.Minute).Truncate(time.Second)
	until := since.Add(10 * time.Minute)
	isAct := func(r api.Record) bool { return r.Kind == api.RecordOperator }
	hasTMGI := func(r api.Record) bool { return r.TMGI == tmgiOf(7) }
	return map[string]namedQuery{
		"all":  {Query{}, func(api.Record) bool { return true }},
		"kind": {Query{Kinds: []api.RecordKind{api.RecordOperator}}, isAct},
		"user": {Query{User: "chief"}, isAct},
		"period": {Query{Since: since, Until: until}, func(r api.Record) bool {
			return r.Start.Before(until) && (r.End.After(since) || !r.Start.Before(since))
		}},
		"peer+target": {Query{Peer: "as1", Target: "upf2", Cause: causeAS}, func(r api.Record) bool {
			return r.Peer == "as1" && r.Legs[0].Target == "upf2"
		}},
		"tmgi":        {Query{TMGI: tmgiOf(7)}, hasTMGI},
		"search-tmgi": {Query{Words: []string{"000107"}}, hasTMGI},
		"sai":         {Query{SAI: new(uint16(3))}, func(r api.Record) bool { return !isAct(r) && r.SAIRanges == "3" }},
		"search":      {Query{Words: []string{"chie", "drai"}}, isAct},
	}
}

func TestPagesOfEachFilterHoldExactlyItsMatches(t *testing.T) {
	const records = maxBlockItems + 50
	r := withHistory(t, records)
	all := check.Must(r.List(t.Context(), Query{Limit: records + 1})).Items
	check.Equal(t, "records", len(all), records)
	newestFirst := slices.IsSortedFunc(all, func(a, b api.Record) int { return strings.Compare(b.ID, a.ID) })
	check.Equal(t, "the newest first", newestFirst && all[0].Start.After(all[1].Start), true)

	for name, query := range exampleQueries() {
		want := slices.DeleteFunc(slices.Clone(all), func(r api.Record) bool { return !query.wants(r) })
		check.Equal(t, name+" has matches", len(want) > 0, true)
		query.Limit = 1 + len(want)/3
		for expected := range slices.Chunk(want, query.Limit) {
			page := check.Must(r.List(t.Context(), query.Query))
			check.Equal(t, name, page.Items, expected)
			check.Equal(t, "the total of "+name, page.Total, len(want))
			isLast := expected[len(expected)-1].ID == want[len(want)-1].ID
			check.Equal(t, name+" has a next page", page.Next != "", !isLast)
			after, _ := ParseID(page.Next)
			query.After = &after
		}
	}
}

func heapInUse() float64 {
	var stats runtime.MemStats
	runtime.GC()
	runtime.ReadMemStats(&stats)
	return float64(stats.HeapAlloc)
}

// BenchmarkHistory compares a page among 500,000 records with one among 5,000, and times a report on all.
func BenchmarkHistory(b *testing.B) {
	const records = 500_000
	small := withHistory(b, records/100)
	before := heapInUse()
	large := withHistory(b, records)
	bytesPerRecord := (heapInUse() - before) / records

	queries := exampleQueries()
	for _, name := range slices.Sorted(maps.Keys(queries)) {
		query := queries[name].Query
		query.Limit = api.DefaultLimit
		b.Run(name, func(b *testing.B) {
			fastest := map[*Recorder]time.Duration{small: time.Hour, large: time.Hour}
			for b.Loop() {
				for r := range fastest {
					began := time.Now()
					check.Must(r.List(b.Context(), query))
					fastest[r] = min(fastest[r], time.Since(began))
				}
			}
			b.ReportMetric(float64(fastest[large].Microseconds()), "µs/page")
			b.ReportMetric(float64(fastest[large])/float64(fastest[small]), "x-of-5000")
		})
	}
	b.Run("report", func(b *testing.B) {
		for b.Loop() {
			check.Must(large.Report(b.Context(), ReportQuery{By: api.Groupings(), Since: time.Unix(1, 0)}))
		}
		b.ReportMetric(bytesPerRecord, "heap-B/record")
	})
}

// BenchmarkObserve gives what the recorder adds to an activation, and its memory for each live bearer.
func BenchmarkObserve(b *testing.B) {
	bearers := make([]model.Bearer, 50_000)
	for n := range bearers {
		bearers[n] = newBearer(n)
	}
	for b.Loop() {
		before := heapInUse()
		r, stop := startOnRealClock(b, b.TempDir())
		r.Lead(slices.Values(bearers[:0]))
		r.awaitResume(b.Context())
		began := time.Now()
		for _, activated := range bearers {
			r.Observe(bearer.Transition{ID: activated.ID, Now: activated})
		}
		b.ReportMetric(float64(time.Since(began).Nanoseconds())/float64(len(bearers)), "ns/activation")
		for _, activated := range bearers {
			r.SetHealth(activated.ID, api.Up, "", []LegHealth{{Target: "upf", Health: api.Up}})
		}
		r.flush()
		r.writer.queue.await(b.Context())
		b.ReportMetric((heapInUse()-before)/float64(len(bearers)), "heap-B/bearer")
		stop()
	}
}
