package apiserver

import (
	"errors"
	"fmt"
	"net/http"
	"testing"

	"github.com/chromedp/chromedp/kb"

	"github.com/msf-gateway/msf/test/browser"
	"github.com/msf-gateway/msf/test/check"
)

const (
	firstBearer = "000100-001-01/1"

	diagnoseButton = `[data-action="diagnose"]`
	endButton      = `[data-action="end"]`
	releaseButton  = `[data-action="release"]`
	cancelButton   = `[data-action="cancel"]`
	confirmButton  = `[data-action="confirm"]`
)

func testConsoleNeedsTwoPlacesForAChange(t *testing.T, tab *browser.Tab) {
	// fingerWidth is the least distance from a button to its confirmation, in CSS pixels.
	const fingerWidth = 40
	questions := map[string]string{endButton: "End bearer 000100-001-01 / 1?", releaseButton: "Release TMGI 000100"}
	r := newRig(t)
	r.activate(as1, voice(1))

	tab.Go(r.url + "/?bearer=" + firstBearer)
	for _, size := range [][2]int64{{320, 568}, {375, 667}, {390, 844}, {412, 915}, {667, 320}, {1280, 800}} {
		tab.Resize(size[0], size[1])
		for button, question := range questions {
			place := tab.Box(button + `[aria-disabled="false"]`)
			tab.Tap(place)
			tab.Tap(place)
			tab.Await("#question", question)
			check.Equal(t, fmt.Sprint("the button's place at ", size), tab.Box(button), place)
			distance := place.Distance(tab.Box(confirmButton))
			if distance < fingerWidth {
				t.Errorf("at %d, the confirmation is %.0f px from %s", size, distance, button)
			}
			tab.Press(kb.Escape)
		}
	}

	for button, question := range questions {
		tab.Focus(button + `[aria-disabled="false"]`)
		tab.HoldEnter()
		tab.Press(kb.Enter + " ")
		tab.Await("#question", question)
		tab.Press(kb.Escape)
		check.Equal(t, "the question after Escape", tab.Text("#question"), "")
	}
	check.Equal(t, "the bearers", r.bearerKeys(""), "100/1 ")
	check.Equal(t, "what the AS is told", r.notices(), "")

	tab.Focus(releaseButton + `[aria-disabled="false"]`)
	tab.Press(kb.Enter + kb.Tab)
	check.Equal(t, "Cancel comes first", tab.HasFocus(cancelButton), true)
	tab.Press(kb.Tab)
	tab.Await(`:focus[aria-disabled="false"]`, "Yes, release TMGI")
	tab.Press(kb.Enter)
	tab.Await("#findings", "Done")
	check.Equal(t, "the focus is in the dialog", tab.HasFocus("#detail"), true)
	check.Equal(t, "the buttons afterwards", tab.Text("#actions, #question"), "")
	check.Equal(t, "what the AS is told at last", r.notices(), "100/1 terminated; 100/0 expired; ")
}

// unreadableWords is a script that lists the words within an element that are broken, or not wholly in the window.
// A line may break after a hyphen.
const unreadableWords = `(() => {
	const found = [];
	const texts = document.createTreeWalker(document.querySelector(%q), NodeFilter.SHOW_TEXT);
	while (texts.nextNode()) {
		for (const word of texts.currentNode.data.matchAll(/[^\s-]+/g)) {
			const range = new Range();
			range.setStart(texts.currentNode, word.index);
			range.setEnd(texts.currentNode, word.index + word[0].length);
			const boxes = [...range.getClientRects()];
			const isCutOff = boxes.some((box) => box.left < 0 || box.right > screen.width);
			if (boxes.length > 1 || isCutOff) found.push(word[0]);
		}
	}
	return found;
})()`

func testConsoleOnAPhone(t *testing.T, tab *browser.Tab) {
	const cause = "the MBMS-GW at 198.51.100.4:3868 answered DIAMETER_RESOURCES_EXCEEDED"
	r := newRig(t)
	r.set(func() { r.lteErr = errors.New(cause) })
	r.activate(as1, voice(1))

	tab.Resize(390, 844)
	tab.Go(r.url)
	tab.Click("#bearers .link")
	tab.Await(`[data-leg="lte"]`, "lte LTE down "+cause)
	if tab.Box(".condition .why").Bottom > tab.Box("#actions").Top {
		t.Error("the cause cannot be seen without scrolling")
	}
	tab.Click(diagnoseButton)
	tab.Await("#findings", "Media stops at leg lte", cause)

	for _, width := range []int64{375, 390} {
		tab.Resize(width, 844)
		for _, part := range []string{"#detail", "#bearer-panel"} {
			words := browser.Eval[[]string](tab, fmt.Sprintf(unreadableWords, part))
			check.Equal(t, fmt.Sprintf("unreadable in %s at %d px", part, width), words, []string{})
		}
		check.Equal(t, "the page's width", browser.Eval[int64](tab, "document.documentElement.scrollWidth"), width)
	}
}

func testConsoleKeepsTheFocus(t *testing.T, tab *browser.Tab) {
	const third = `[data-row="000102-001-01/1"]`
	r := newRig(t)
	for range 4 {
		r.activate(as1, voice(1))
	}

	tab.Go(r.url)
	tab.Focus(third)
	r.call(http.StatusOK, http.MethodDelete, "/bearers/"+firstBearer)
	r.call(http.StatusOK, http.MethodDelete, "/tmgis/000101-001-01")
	tab.Await("#range", "1–2 of 2")
	check.Equal(t, "the focus, after earlier rows have ended", tab.Text(":focus"), "000102-001-01 / 1")

	tab.Press(kb.Enter)
	tab.Focus(diagnoseButton)
	tab.Press(kb.Enter)
	tab.Await("#findings", "Diagnosis at")
	check.Equal(t, "the focus, after a diagnosis", tab.Text(":focus"), "Diagnose")
	tab.Press(kb.Escape)
	tab.AwaitTrue(`location.search === ''`)
	check.Equal(t, "the focus is back on the row", tab.HasFocus(third), true)

	// The focus of a row that ends must not pass to another group.
	r.call(http.StatusOK, http.MethodDelete, "/tmgis/000102-001-01")
	tab.Await("#range", "1–1 of 1")
	check.Equal(t, "the focus is on the panel", tab.HasFocus("#bearer-panel"), true)
}

func testConsoleDatesADiagnosis(t *testing.T, tab *browser.Tab) {
	r := newRig(t)
	r.activate(as1, voice(1))

	tab.Go(r.url + "/?bearer=" + firstBearer)
	tab.Click(diagnoseButton)
	tab.Await("#findings", "Diagnosis at")
	age := browser.Eval[float64](tab, `Date.now() - Date.parse(document.querySelector('#findings time').dateTime)`)
	check.Equal(t, "the diagnosis is of the last minute", age >= 0 && age < 60_000, true)
	tab.AwaitTrue(`!document.querySelector('#findings').innerText.includes('out of date')`)

	r.set(func() { r.node.NoEvidence = "it does not answer" })
	tab.Await("#findings", "This diagnosis is out of date: things have changed since.")
	check.Equal(t, "what is green in it", browser.Eval[[]string](tab, fmt.Sprintf(greenParts, "#findings")), []string{})

	// The bearer ends while a question about it is open.
	tab.Click(endButton)
	tab.Await("#question", "End bearer")
	r.call(http.StatusOK, http.MethodDelete, "/bearers/"+firstBearer)
	tab.Await("#detail-body", "This bearer has ended")
	check.Equal(t, "the buttons of an ended bearer", tab.Text("#detail button"), "Close")
}
