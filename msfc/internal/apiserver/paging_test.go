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
	s := newServer(Options{
		Events: w.events,
		Term:   w.term,
		Alarms: w.alarms.List,
		Status: func() api.Status { return api.Status{Role: api.Leader} },
	})
	for _, route := range s.routes() {
		w.routes.HandleFunc(route.method+" "+route.path, route.handler)
	}
	return w
}

// walk reads all pages, and checks their total.
func (w walker) walk(query string) {
	var items int
	var after string
	for {
		var page api.Page[struct{}]
		check.OK(w, json.Unmarshal(w.get(query+"&after="+after), &page))
		items += len(page.Items)
		after = page.Next
		if after == "" {
			check.Equal(w, "the total of "+query, page.Total, items)
			return
		}
	}
}

var longLists = []string{
	"/bearers?counters=false",
	"/bearers?counters=false&health=up&search=as1+001-01",
	"/tmgis?peer=" + as1,
	"/tmgis?search=001-01",
}

// get returns the body of one page.
func (w walker) get(query string) []byte {
	response := httptest.NewRecorder()
	w.routes.ServeHTTP(response, httptest.NewRequestWithContext(w.Context(), http.MethodGet, query, nil))
	check.Equal(w, "the status of "+query, response.Code, http.StatusOK)
	return response.Body.Bytes()
}

// firstPages are the lists whose first page costs the same however many bearers there are.
var firstPages = []string{
	"/bearers?limit=15",
	"/bearers?counters=false",
	"/bearers?counters=false&health=degraded&target=n6mb&sai=2&sort=priority",
	"/bearers?counters=false&search=000150-001-01",
	"/bearers?counters=false&search=as1+n6mb",
	"/tmgis",
	"/targets",
	"/peers",
	"/user-planes",
	"/status",
}

func TestAPageLooksOnlyAtItsOwnBearers(t *testing.T) {
	w := newWalker(t, 300)
	w.set(func() { w.linkDown = "interface n6 is down" })
	w.get("/targets")
	for _, query := range firstPages {
		before := readLocked(w.fakes, &w.healthChecks)
		w.get(query)
		// The monitor looks at one bearer of a target that is down, several times a second.
		looked := readLocked(w.fakes, &w.healthChecks) - before
		if looked >= 2*api.DefaultLimit {
			t.Errorf("%s: the health of %d bearers was worked out", query, looked)
		}
	}
}

// BenchmarkAPage reports what a first page costs among 50,000 bearers, as a multiple of its cost among 5,000.
// One of their two targets is down.
func BenchmarkAPage(b *testing.B) {
	few := newWalker(b, 5_000)
	many := newWalker(b, 50_000)
	for _, w := range []walker{few, many} {
		w.set(func() { w.linkDown = "interface n6 is down" })
		w.get("/targets")
	}
	for _, query := range append(firstPages, "/bearers?counters=false&search=0150", "/tmgis?search=0150") {
		b.Run(query[1:], func(b *testing.B) {
			var forFew, forMany time.Duration
			for b.Loop() {
				start := time.Now()
				few.get(query)
				forFew += time.Since(start)

				start = time.Now()
				many.get(query)
				forMany += time.Since(start)
			}
			b.ReportMetric(float64(forMany)/float64(forFew), "times")
		})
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

func TestOnlyAPageThatContinuesASearchHasItsTotals(t *testing.T) {
	r := newRig(t)
	r.activateMixedBearers()
	first := fetch[api.Bearers](r, "/bearers?limit=2&search=001-01")
	r.activate(as1, voice(2))
	total := func(query string) int { return fetch[api.Bearers](r, "/bearers?limit=1&after="+first.Next+query).Total }
	check.Equal(t, "with another filter", total("&search=001-01&peer="+as1), 4)
	check.Equal(t, "without the search", total(""), 6)
	check.Equal(t, "the next page", total("&search=001-01"), 5)
	check.Equal(t, "that page again", total("&search=001-01"), 6)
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
