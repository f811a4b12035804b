package apiserver

import (
	"fmt"
	"net/http"
	"testing"

	"github.com/chromedp/chromedp"

	"github.com/msf-gateway/msf/internal/api"
	"github.com/msf-gateway/msf/msfc/internal/alarm"
	"github.com/msf-gateway/msf/msfc/internal/model"
	"github.com/msf-gateway/msf/test/browser"
	"github.com/msf-gateway/msf/test/check"
	"github.com/msf-gateway/msf/tmgimap"
)

func testConsoleKeepsItsViewInTheAddress(t *testing.T, tab *browser.Tab) {
	r := newRig(t)
	r.activate(as2, voice(1))
	r.activate(as1, voice(3))
	for range 40 {
		r.activate(as1, voice(1))
	}
	step := func(direction string) { browser.Eval[chromedp.Void](tab, "history."+direction+"()") }
	awaitView := func(search, listed string, isOpen bool) {
		t.Helper()
		tab.Await("#range", listed)
		tab.AwaitTrue(fmt.Sprintf(
			"document.querySelector('#search').value === %q && document.querySelector('#detail').open === %t",
			search, isOpen))
	}

	tab.Go(r.url)
	tab.Type("#search", "as1.ex")
	awaitView("as1.ex", "1–15 of 41", false)
	tab.Click(`.chip[data-value="both"]`)
	awaitView("as1.ex", "1–15 of 40", false)
	tab.Click("#next")
	awaitView("as1.ex", "16–30 of 40", false)
	tab.Click("#next")
	awaitView("as1.ex", "31–40 of 40", false)
	tab.Click("#bearers .link")
	tab.Await("#detail-title", "000120-001-01 / 1")
	copied := browser.Eval[string](tab, "location.href")

	step("back")
	awaitView("as1.ex", "31–40 of 40", false)
	step("back")
	awaitView("as1.ex", "16–30 of 40", false)
	step("back")
	awaitView("as1.ex", "1–15 of 40", false)
	step("back")
	awaitView("as1.ex", "1–15 of 41", false)
	step("back")
	awaitView("", "1–15 of 42", false)
	step("forward")
	awaitView("as1.ex", "1–15 of 41", false)

	tab.Go(copied)
	browser.Run(tab, chromedp.Reload())
	awaitView("as1.ex", "31–40 of 40", true)
	tab.Await("#detail", "000120-001-01 / 1", "QCI 65")
	check.Equal(t, "the filters", tab.Text(`#filters [aria-pressed="true"]`), "Both")
	tab.Click("#close")
	tab.Click("#previous")
	awaitView("as1.ex", "16–30 of 40", false)

	// A mistake in an address is named, and an address cannot choose the path of a request.
	tab.Go(r.url + "/?health=sideways&bearer=../tmgis/000100-001-01")
	tab.Await("#bearer-panel .stale-note", "health:", "sideways")
	check.Equal(t, "open dialogs", tab.Count("dialog[open]"), 0)
}

func testConsoleSearch(t *testing.T, tab *browser.Tab) {
	r := newRig(t)
	r.activateMixedBearers()
	r.call(http.StatusOK, http.MethodDelete, "/bearers/"+firstBearer)
	channel := fetch[api.TMGI](r, "/tmgis/000103-001-01").IPv4

	tab.Go(r.url)
	for _, search := range []struct{ text, count, found string }{
		{"000101-001-01 / 2", "1–1 of 1", "000101-001-01 / 2"},
		{fmt.Sprintf("(%s, %s)", channel.Source, channel.Group), "1–1 of 1", "000103-001-01 / 1"},
		{"198.51.100.2:6000", "1–3 of 3", "000101-001-01 / 1"},
	} {
		tab.Type("#search", search.text+"\n")
		tab.Await("#bearer-panel", search.count, search.found)
	}

	tab.Type("#search", "000100-001-01\n")
	tab.Await("#bearer-panel", "finds only TMGIs", "000100-001-01 has no bearer. "+as1+" holds it")
	tab.Click("#tmgis .link")
	tab.Await("#detail", "allocated, with no bearer", "232.0.1.0)")
	check.Equal(t, "what is offered", tab.Text("#actions"), "Diagnose Release TMGI")
	tab.Click(diagnoseButton)
	tab.Await("#findings", "there is no such bearer")
	tab.Click(releaseButton)
	tab.Click(confirmButton)
	tab.Await("#detail", "Done", "No AS holds this TMGI")
	r.call(http.StatusNotFound, http.MethodGet, "/tmgis/000100-001-01")
}

func testConsoleDropReasons(t *testing.T, tab *browser.Tab) {
	r := newRig(t)
	r.activateMixedBearers()
	dropping := model.ID{TMGI: check.Must(tmgimap.Parse("000101-001-01")), Flow: 2}
	r.set(func() { r.packets[dropping] = 10 })

	tab.Go(r.url)
	tab.Await("#range", "1–5 of 5")
	tab.Click(`#drops [data-value="over_rate"]`)
	tab.Await("#bearer-panel", "Dropped as over_rate", "1–1 of 1", "000101-001-01 / 2")
	check.Equal(t, "the address", browser.Eval[string](tab, "location.search"), "?dropped=over_rate")
	tab.Click(`.chip[data-value="over_rate"]`)
	tab.Await("#range", "1–5 of 5")
}

func testConsoleAreaAndPriority(t *testing.T, tab *browser.Tab) {
	r := newRig(t)
	r.activate(as1, voice(1, 2, 3))
	r.activate(as1, voice(2))
	urgent := voice(3)
	urgent.QoS.ARP.Level = 1
	r.activate(as1, urgent)

	tab.Go(r.url)
	tab.Type("#sai", "3\n")
	tab.Await("#bearers .link", "000100-001-01 / 1 000102-001-01 / 1")
	tab.Click(`.chip[data-value="priority"]`)
	tab.Await("#bearers .link", "000102-001-01 / 1 000100-001-01 / 1")
	check.Equal(t, "the priorities", tab.Text("#bearers .priority"), "1 5")
	check.Equal(t, "the address", browser.Eval[string](tab, "location.search"), "?sai=3&sort=priority")

	tab.Click(`[data-row="` + firstBearer + `"]`)
	tab.Await("#detail-body", "SAI 1-3")
	tab.Await(`[data-leg="lte"]`, "SAIs 1, 3")
	tab.Await(`[data-leg="upf"]`, "SAIs 1-2")
}

func testConsoleAlarms(t *testing.T, tab *browser.Tab) {
	const markup = "<img src=x>"
	r := newRig(t)
	r.activateMixedBearers()

	tab.Go(r.url)
	tab.Await("main > :first-child", "No alarms")
	r.alarms.Set("test", []alarm.Condition{
		{Kind: alarm.RefusedMedia, Subject: markup, Severity: api.SeverityMinor, Text: markup, Remedy: markup},
		{
			Kind:     alarm.Target,
			Subject:  "n6mb",
			Target:   "n6mb",
			Severity: api.SeverityCritical,
			Text:     "interface n6 is down",
			Remedy:   "check its cable",
			Bearers:  1,
		},
	})
	tab.Await("#alarm-verdict", "2 alarms")
	tab.Await(".alarm:first-child", "CRITICAL n6mb since ", "1 bearer", "interface n6 is down Remedy: check its cable")
	tab.Await(".alarm:last-child", "MINOR "+markup, markup+" Remedy: "+markup)

	tab.Click(".alarm button")
	tab.Await("#bearer-panel", "Target n6mb", "1–1 of 1")
}

func testConsoleHistory(t *testing.T, tab *browser.Tab) {
	const markup = "<img src=x>"
	r := newRig(t)
	r.activate(as1, voice(1))
	r.activate(as1, voice(1))
	r.call(http.StatusOK, http.MethodDelete, "/bearers/"+firstBearer)
	outage := alarm.Condition{Kind: alarm.Target, Subject: "upf", Severity: api.SeverityCritical, Text: markup}
	r.alarms.Set("test", []alarm.Condition{outage})
	check.Eventually(t, "all is recorded", func() bool {
		return fetch[api.Records](r, "/records?live_bearers=false").Total == 3
	})
	ended := "Bearer · 000100-001-01 / 1 · lasted"

	tab.Go(r.url)
	tab.Await("#alarm-panel + section", markup+" Outage · upf · still going on", "end bearer by ", ended)
	check.Equal(t, "the records, without that of the live bearer", tab.Count("#history li"), 3)
	for kind, text := range map[string]string{"outage": markup, "bearer": ended, "operator": "end bearer by "} {
		tab.Click(fmt.Sprintf("[data-history=%q]", kind))
		tab.Await("#history li:only-child", text)
		check.Equal(t, "the address", browser.Eval[string](tab, "location.search"), "?history="+kind)
	}

	// A link to a bearer that has ended says how it ended.
	tab.Go(r.url + "/?bearer=" + firstBearer)
	tab.Await("#detail", "This bearer has ended", "HISTORY OF THIS TMGI", "by an operator", ended)
}
