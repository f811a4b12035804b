package apiserver

import (
	"fmt"
	"log/slog"
	"net/http"
	"net/http/httptest"
	"net/http/httputil"
	"net/url"
	"strings"
	"sync"
	"sync/atomic"
	"testing"

	"github.com/msf-gateway/msf/internal/api"
	"github.com/msf-gateway/msf/test/browser"
	"github.com/msf-gateway/msf/test/check"
)

// pausableProxy stands between the browser and the rig. While it is paused, it takes requests and answers none,
// as the kernel does for a process that is stopped.
type pausableProxy struct {
	url  string
	next http.Handler
	// holdsStatus is set once a request for the status is being held.
	holdsStatus atomic.Bool
	held        atomic.Int32

	mu sync.Mutex
	// resumed is nil unless the proxy is paused.
	resumed chan struct{}
}

func newPausableProxy(r *rig) *pausableProxy {
	next := httputil.NewSingleHostReverseProxy(check.Must(url.Parse(r.url)))
	next.ErrorLog = slog.NewLogLogger(slog.DiscardHandler, slog.LevelError)
	next.ErrorHandler = func(http.ResponseWriter, *http.Request, error) { panic(http.ErrAbortHandler) }
	p := &pausableProxy{next: next}
	server := httptest.NewServer(p)
	r.Cleanup(func() {
		check.OK(r, server.Config.Close()) // The page would keep its stream of events open.
		server.Close()
	})
	p.url = server.URL
	return p
}

func (p *pausableProxy) ServeHTTP(w http.ResponseWriter, r *http.Request) {
	p.mu.Lock()
	resumed := p.resumed
	p.mu.Unlock()
	if resumed != nil {
		p.held.Add(1)
		if r.URL.Path == api.Root+"/status" {
			p.holdsStatus.Store(true)
		}
		select {
		case <-resumed:
		case <-r.Context().Done():
			return
		}
	}
	p.next.ServeHTTP(w, r)
}

// blocksStatus reports whether the page's request for the status is held, or cannot be sent. A browser opens six
// connections to a server, and the stream of events has one.
func (p *pausableProxy) blocksStatus() bool { return p.holdsStatus.Load() || p.held.Load() >= 5 }

func (p *pausableProxy) pause() (resume func()) {
	p.mu.Lock()
	defer p.mu.Unlock()
	resumed := make(chan struct{})
	p.resumed = resumed
	return func() { close(resumed) }
}

// greenParts is a script that lists what is drawn in green within an element.
const greenParts = `(() => {
	const isGreen = (colour) => {
		const [red, green, blue] = colour.match(/[\d.]+/g)?.map(Number) ?? [];
		return green > 1.5 * red && green > 1.2 * blue;
	};
	const colours = (style) => [style.color, style.backgroundColor, style.stroke];
	return [...document.querySelectorAll(%q + ' *')]
		.filter((e) => [null, '::before'].flatMap((part) => colours(getComputedStyle(e, part))).some(isGreen))
		.map((e) => e.outerHTML);
})()`

// staleMarksAfter3s is a script that returns the page's marks of staleness. It waits on the page's own timers,
// which keep their order however slow the machine is.
const staleMarksAfter3s = `new Promise((resolve) => setTimeout(resolve, 3000)).then(() =>
	['#banner', '#detail-stale', '.condition', '#alarm-verdict'].map((part) => document.querySelector(part).innerText))`

func testConsoleIsMarkedStale(t *testing.T, tab *browser.Tab) {
	r := newRig(t)
	r.activate(as1, voice(1))
	proxy := newPausableProxy(r)
	green := func() []string { return browser.Eval[[]string](tab, fmt.Sprintf(greenParts, "body")) }
	awaitFresh := func() {
		tab.Await(".condition", "up")
		tab.Await("main", "No alarms", "1 up", "upf 5G up")
		tab.AwaitTrue(fmt.Sprintf(greenParts, "body") + `.length > 0 && !document.querySelector('#banner').innerText`)
	}
	checkStale := func(when string) {
		check.Equal(t, "what is green "+when, green(), []string{})
		check.Equal(t, "what is called up "+when, tab.Count(".health.up"), 0)
		check.Equal(t, "changes offered "+when, tab.Count(`#actions [aria-disabled="false"]`), 0)
		check.Contains(t, browser.Eval[string](tab, "document.title"), "Stale")
	}

	tab.Go(proxy.url + "/?bearer=" + firstBearer)
	awaitFresh()
	resume := proxy.pause()
	// Until then, a slow browser may still be reading an answer from before the pause.
	check.Eventually(t, "the page waits for the status", proxy.blocksStatus)
	marks := browser.Eval[[]string](tab, staleMarksAfter3s)
	check.Contains(t, marks[0], "Stale: msfc does not answer", "out of date")
	check.Contains(t, marks[1], "Stale: msfc does not answer", "out of date")
	check.Contains(t, marks[2], "unknown")
	check.Equal(t, "the alarms", marks[3], "Alarms are unknown")
	checkStale("in a pause")

	resume()
	awaitFresh()
	check.OK(t, r.admin.Close())
	tab.Await("#banner", "Stale: msfc does not answer")
	tab.Await("#detail-stale", "Stale: msfc does not answer")
	checkStale("after a kill")
}

// curveParts is an expression for the number of separate lines in a graph.
const curveParts = `(document.querySelector(%q + ' .curve')?.getAttribute('d').match(/M/g).length ?? 0)`

func testConsoleWithoutAUserPlane(t *testing.T, tab *browser.Tab) {
	r := newRig(t)
	r.activate(as1, voice(1))
	r.set(func() { r.step = 50 })
	awaitCurves := func(parts int) {
		for _, graph := range []string{"#bearers", "#traffic-tiles"} {
			tab.AwaitTrue(fmt.Sprintf(curveParts+" >= %d", graph, parts))
		}
	}

	tab.Go(r.url)
	awaitCurves(1)
	r.set(func() { r.node.NoEvidence = "it does not answer" })
	tab.Await("#tiles", "Received – no counters")
	tab.Await("#bearers", string(api.Unknown))
	tab.Await("#stages", node+" unknown", "upf 5G unknown")
	check.Equal(t, "the rate", tab.Text("#bearers .rate"), "–")
	check.Equal(t, "unknown legs", tab.Count("#bearers .legs .unknown"), 2)
	check.Equal(t, "what is green", browser.Eval[[]string](tab, fmt.Sprintf(greenParts, "#bearers")), []string{})
	mark := browser.Eval[string](tab, `getComputedStyle(document.querySelector('.legs .unknown'), '::before').content`)
	check.Equal(t, "unknown has a mark of its own", strings.HasPrefix(mark, `"?"`), true)

	r.set(func() { r.node.NoEvidence = "" })
	awaitCurves(2)
}
