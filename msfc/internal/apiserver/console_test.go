package apiserver

import (
	"errors"
	"fmt"
	"io"
	"net/http"
	"net/http/httptest"
	"strings"
	"testing"

	"github.com/msf-gateway/msf/internal/api"
	"github.com/msf-gateway/msf/test/browser"
	"github.com/msf-gateway/msf/test/check"
)

// The cases share one browser, since it is slow to start.
func TestTheConsole(t *testing.T) {
	t.Parallel()
	tab := browser.Open(t)
	cases := []struct {
		name string
		run  func(*testing.T, *browser.Tab)
	}{
		{"shows the path, rates, drops and events", testConsoleShowsState},
		{"keeps what peers send as text", testConsoleEscapesMarkup},
		{"needs a token, and offers what its role allows", testConsoleSignIn},
		{"holds one page of 10,000 bearers", testConsoleWithManyBearers},
		{"says when it is out of date", testConsoleBanner},
		{"takes no double tap or held key for a confirmation", testConsoleNeedsTwoPlacesForAChange},
		{"keeps its view in the address", testConsoleKeepsItsViewInTheAddress},
		{"is marked stale when msfc is paused or killed", testConsoleIsMarkedStale},
		{"shows unknown legs and a gap without msfu", testConsoleWithoutAUserPlane},
		{"finds what an operator pastes", testConsoleSearch},
		{"leads from a reason for drops to its bearers", testConsoleDropReasons},
		{"can be read on a phone", testConsoleOnAPhone},
		{"keeps the focus", testConsoleKeepsTheFocus},
		{"dates a diagnosis, and offers nothing for an ended bearer", testConsoleDatesADiagnosis},
		{"shows alarms first", testConsoleAlarms},
		{"shows the history next", testConsoleHistory},
		{"filters by area, and sorts by priority", testConsoleAreaAndPriority},
		{"saves a capture, or says why not", testConsoleCapture},
		{"is of no use to another site", testOtherSitesAreRefused},
	}

	for _, c := range cases {
		t.Run(c.name, func(t *testing.T) {
			earlier := len(tab.ConsoleErrors())
			c.run(t, tab.For(t))
			if !strings.Contains(c.name, "another site") {
				check.Equal(t, "the browser's errors", fmt.Sprint(tab.ConsoleErrors()[earlier:]), "[]")
			}
		})
	}
}

func testConsoleShowsState(t *testing.T, tab *browser.Tab) {
	r := newRig(t)
	r.activateMixedBearers()
	r.set(func() { r.step = 50 })

	tab.Go(r.url)
	tab.Await("#stages", as1+" connected 3 bearers", as2+" via agent", node+" up", "lte LTE degraded 2 of 3 legs",
		"it is broken", "upf 5G up")
	tab.Await("#tiles", "5 on 4 TMGIs 3 up 1 degraded 1 idle", "LTE 1 BOTH 1 5G 2")
	tab.Await("#bearers", "000100-001-01 / 1 up 5GLTE", "000101-001-01 / 2 up LTE", "000102-001-01 / 1 scheduled",
		"000103-001-01 / 1 degraded 5G ", "kbit/s")
	tab.Await("#drops", "over_rate 5")
	check.Eventually(t, "each bearer has a graph", func() bool { return tab.Count("#bearers .curve") == 5 })
	// There are wires from two servers, to and from one user plane, and to three targets.
	check.Equal(t, "wires", tab.Count("#wires path"), 2+1+1+3)

	r.activate(as1, voice(2))
	tab.Await("#events li:first-child", "activated at 192.0.2.1:20005", "000104-001-01 / 1")

	tab.Click(`.box[data-value="n6mb"]`)
	tab.Await("#range", "1–2 of 2")
	tab.Click(`.chip[data-value="n6mb"]`)
	tab.Await("#range", "1–6 of 6")
	tab.Click(`.chip[data-value="both"]`)
	tab.Await("#bearer-panel", "1–1 of 1", "000100-001-01")
	tab.Click(`.chip[data-value="both"]`)
	tab.Await("#range", "1–6 of 6")
	tab.Click(`.chip[data-value="degraded"]`)
	tab.Await("#range", "1–1 of 1")

	tab.Click("#bearers .link")
	tab.Await("#detail", "000103-001-01 / 1", "lte LTE down it is broken", "QCI 65, 64.0 kbit/s")
	tab.Click(`[data-action="diagnose"]`)
	tab.Await("#findings", "Media stops at leg lte of flow 1")

	outside := browser.Eval[[]string](tab,
		`performance.getEntriesByType('resource').map((e) => e.name).filter((url) => !url.startsWith(location.origin))`)
	check.Equal(t, "what was loaded from outside", outside, []string{})
}

func testConsoleEscapesMarkup(t *testing.T, tab *browser.Tab) {
	const markup = `"><img src=x onerror=document.title=1><script>document.title=1</script>`
	r := newRig(t)
	r.set(func() {
		r.lteErr = errors.New(markup)
		r.peers[1].Realm = markup
		r.peers[0].Host = markup
	})
	r.activate(as1, voice(1))

	tab.Go(r.url)
	tab.Await("#stages", markup+" via agent", "40000 · "+markup, "3868 "+markup)
	tab.Await("#events", markup)

	tab.Click("#bearers .link")
	tab.Await("#detail-body", markup)
	tab.Click(`[data-action="diagnose"]`)
	tab.Await("#findings", markup)
	check.Equal(t, "images and scripts", tab.Count("img, script"), 2)
	check.Equal(t, "the title", browser.Eval[string](tab, "document.title"), "msfc.example.net · MSF")
}

func testConsoleSignIn(t *testing.T, tab *browser.Tab) {
	r := newRig(t, reader, administrator)
	r.activateMixedBearers()

	tab.Go(r.url)
	tab.Type("#token", "nobody"+tokenSuffix+"\n")
	tab.Await("#refusal", "not that of any user")
	check.Equal(t, "what is shown without a valid token", tab.Text("main"), "")
	tab.Type("#token", " "+reader+tokenSuffix+" \n")
	tab.Await("body", "watcher · read", "1–5 of 5", "activated at")

	tab.Click("#bearers .link")
	tab.Await("#actions", "Diagnose")
	check.Equal(t, "a reader's buttons", tab.Text("#actions"), "Diagnose")
	check.Equal(t, "the token's other places",
		browser.Eval[string](tab, "location.href + document.cookie + localStorage.length"),
		r.url+"/?bearer="+firstBearer+"0")

	check.OK(t, r.admin.Update(r.settings(administrator)))
	tab.Type("#token", administrator+tokenSuffix+"\n")
	tab.Await("#user", "chief · admin")

	// The address still names the bearer.
	tab.Await("#detail-body", "upf")
	tab.Click(`[data-action="end"]`)
	tab.Click(`[data-action="cancel"]`)
	tab.Click(`[data-action="release"]`)
	check.Equal(t, "before it is confirmed", r.notices(), "")
	tab.Click(`[data-action="confirm"]`)
	tab.Await("#findings", "Done")
	check.Equal(t, "afterwards", r.notices(), "100/1 terminated; 100/0 expired; ")

	tab.Click("#close")
	tab.Await("#events", "release TMGI: done", "by chief")
	tab.Click("#sign-out")
	tab.Await("#sign-in", "Your token")
}

func testConsoleWithManyBearers(t *testing.T, tab *browser.Tab) {
	r := newRig(t)

	tab.Go(r.url)
	tab.Await("#bearers", "No AS has activated")
	for range 10_000 {
		r.activate(as1, voice(1))
	}
	r.set(func() {
		for i := range 1022 {
			r.peers = append(r.peers, api.Peer{
				Host:  fmt.Sprintf("as%d.example.org", i),
				Kind:  "server",
				State: api.Disconnected,
			})
		}
	})
	tab.Await("main", "1–15 of 10,000", "and 1,018 more", "00280F-001-01 / 1")
	elements := tab.Count("*")
	if elements > 1000 {
		t.Errorf("the page has %d elements", elements)
	}

	tab.Click("#next")
	tab.Await("#bearer-panel", "16–30 of 10,000", "00010F-001-01")
	tab.Type("#search", "232.0.40.15")
	tab.Await("#bearer-panel", "1–1 of 1", "00280F-001-01")
	tab.Type("#search", "as1021")
	tab.Await("main", "as1021.example.org", "No bearer matches", "No event matches")

	asked := readLocked(r.fakes, &r.usageQueries)
	if asked > 5000 {
		t.Errorf("the user plane was asked about %d bearers", asked)
	}
}

func testConsoleBanner(t *testing.T, tab *browser.Tab) {
	r := newRig(t)
	r.set(func() { r.standby = true })

	tab.Go(r.url)
	tab.Await("#banner", "The leader is msfc-b.example.net")
	check.Equal(t, "a standby's bearers", tab.Text("#bearer-panel"), "")
	r.set(func() { r.standby = false })
	tab.Await("#bearers", "No AS has activated")

	check.OK(t, r.admin.Close())
	tab.Await("#banner", "msfc does not answer", "out of date")
}

// crossSiteRequests is a script that tries to read and to change something through the API.
const crossSiteRequests = `(async (api) => {
	const attempt = (path, options) => fetch(api + path, options).then((r) => r.type, () => 'failed');
	return [
		await attempt('/bearers'),
		await attempt('/tmgis/00010000F110', {method: 'DELETE'}),
		await attempt('/reload', {method: 'POST', mode: 'no-cors'}),
		await attempt('/backup', {mode: 'no-cors'}),
	].join();
})(%q)`

func testOtherSitesAreRefused(t *testing.T, tab *browser.Tab) {
	r := newRig(t)
	r.activateMixedBearers()
	site := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, _ *http.Request) {
		_, _ = io.WriteString(w, `<!doctype html><a href="`+r.url+`/">console</a>`)
	}))
	defer site.Close()
	toOtherSite := strings.NewReplacer("127.0.0.1", browser.OtherSite)

	// Another port of the same address is another origin too.
	for _, origin := range []string{toOtherSite.Replace(site.URL), site.URL} {
		tab.Go(origin)
		outcomes := browser.Eval[string](tab, fmt.Sprintf(crossSiteRequests, r.url+api.Root))
		check.Equal(t, "from "+origin, outcomes, "failed,failed,failed,failed")
	}

	tab.Click("a")
	tab.Await("#range", "1–5 of 5")

	// A name that has been rebound to loopback makes the API the same origin as the other site's page.
	tab.Go(toOtherSite.Replace(r.url) + api.Root + "/bearers")
	check.Contains(t, browser.Eval[string](tab, "document.body.textContent"), "is not this server's")
	check.Equal(t, "what was done for them", r.logged.String()+r.notices(), "")
	check.Contains(t, r.call(http.StatusOK, http.MethodGet, "/events"), "pages of other sites are refused")
}
