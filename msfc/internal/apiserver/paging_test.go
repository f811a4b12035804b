package apiserver

import (
	"encoding/json"
	"fmt"
	"net/http"
	"net/http/httptest"
	"runtime"
	"slices"
	"testing"
	"time"

	"github.com/msf-gateway/msf/internal/api"
	"github.com/msf-gateway/msf/test/check"
)

// walker pages through lists without a socket in between.
type walker struct {
	*rig
	routes *http.ServeMux
}

func newWalker(tb testing.TB, bearers int) walker {
	w := walker{rig: newRig(tb), routes: http.NewServeMux()}
	for range bearers {
		w.activate(as1, voice(2))
	}
	s := newServer(Options{Events: w.events, Term: w.term})
	// Refreshing the state of the paths scans all bearers each second. That would distort the measurement.
	s.paths.refreshed = time.Now().Add(time.Hour)
	for _, route := range s.routes() {
		w.routes.HandleFunc(route.method+" "+route.path, route.handler)
	}
	return w
}

// walk returns the number of items on all pages.
func (w walker) walk(query string) (items int) {
	var after string
	for {
		request := httptest.NewRequestWithContext(w.Context(), http.MethodGet, query+"&after="+after, nil)
		response := httptest.NewRecorder()
		w.routes.ServeHTTP(response, request)

		var page api.Page[struct{}]
		check.OK(w, json.Unmarshal(response.Body.Bytes(), &page))
		items += len(page.Items)
		after = page.Next
		if after == "" {
			check.Equal(w, "the total of "+query, page.Total, items)
			return items
		}
	}
}

var longLists = []string{
	"/bearers?counters=false",
	"/bearers?counters=false&health=up&search=as1",
	"/tmgis?peer=" + as1,
	"/tmgis?search=001-01",
}

func TestPagingLooksAtEachBearerAFewTimes(t *testing.T) {
	const bearers = 300
	w := newWalker(t, bearers)
	for _, query := range longLists[:2] {
		w.set(func() { w.healthChecks = 0 })
		check.Equal(t, query, w.walk(query+"&limit=5"), bearers)
		healthChecks := readLocked(w.fakes, &w.healthChecks)
		if healthChecks > 4*bearers {
			t.Errorf("%s: %d health checks for %d bearers", query, healthChecks, bearers)
		}
	}
}

// bytesAllocatedBy returns the least of several walks, since Go's count includes what other goroutines
// allocate meanwhile.
func (w walker) bytesAllocatedBy(query string) uint64 {
	var counts []uint64
	for range 3 {
		var before, after runtime.MemStats
		runtime.ReadMemStats(&before)
		w.walk(query + "&limit=5")
		runtime.ReadMemStats(&after)
		counts = append(counts, after.TotalAlloc-before.TotalAlloc)
	}
	return slices.Min(counts)
}

func TestPagingAllocatesInProportion(t *testing.T) {
	few := newWalker(t, 100)
	many := newWalker(t, 1000)
	for _, query := range longLists {
		ratio := many.bytesAllocatedBy(query) / few.bytesAllocatedBy(query)
		if ratio > 14 {
			t.Errorf("%s: ten times the items take %d times the memory", query, ratio)
		}
	}
}

func TestOnlyAPageThatContinuesAnotherHasItsTotals(t *testing.T) {
	r := newRig(t)
	r.activateMixedBearers()
	first := fetch[api.Bearers](r, "/bearers?limit=2")
	r.activate(as1, voice(2))
	total := func(query string) int { return fetch[api.Bearers](r, "/bearers?limit=1&after="+first.Next+query).Total }
	check.Equal(t, "with another filter", total("&peer="+as1), 4)
	check.Equal(t, "the next page", total(""), 5)
	check.Equal(t, "that page again", total(""), 6)
}

// BenchmarkPaging reports what paging through 45,000 costs, as a multiple of 4,500. Linear is 10.
func BenchmarkPaging(b *testing.B) {
	few := newWalker(b, 4_500)
	many := newWalker(b, 45_000)
	for _, query := range longLists {
		for _, limit := range []int{api.DefaultLimit, api.MaxLimit} {
			query := fmt.Sprint(query, "&limit=", limit)
			b.Run(query[1:], func(b *testing.B) { benchmarkGrowth(b, few, many, query) })
		}
	}
}

func benchmarkGrowth(b *testing.B, few, many walker, query string) {
	var forFew, forMany time.Duration
	for b.Loop() {
		start := time.Now()
		for range 10 {
			few.walk(query)
		}
		forFew += time.Since(start) / 10

		start = time.Now()
		many.walk(query)
		forMany += time.Since(start)
	}
	b.ReportMetric(float64(forMany)/float64(forFew), "times")
}
