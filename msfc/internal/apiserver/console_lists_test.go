package apiserver

import (
	"fmt"
	"testing"

	"github.com/chromedp/chromedp"

	"github.com/msf-gateway/msf/internal/api"
	"github.com/msf-gateway/msf/msfc/internal/alarm"
	"github.com/msf-gateway/msf/test/browser"
	"github.com/msf-gateway/msf/test/check"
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
