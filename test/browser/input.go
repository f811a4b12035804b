package browser

import (
	"context"
	"fmt"

	"github.com/chromedp/cdproto/browser"
	"github.com/chromedp/cdproto/cdp"
	"github.com/chromedp/cdproto/input"
	"github.com/chromedp/chromedp"
)

// Box is where an element is in the window, in CSS pixels.
type Box struct {
	Left   float64 `json:"left"`
	Top    float64 `json:"top"`
	Right  float64 `json:"right"`
	Bottom float64 `json:"bottom"`
}

// Distance returns the gap between two boxes, across or down. It is not positive if they overlap.
func (b Box) Distance(other Box) float64 {
	return max(b.Left-other.Right, other.Left-b.Right, b.Top-other.Bottom, other.Top-b.Bottom)
}

// Box returns where an element is, once it is visible.
func (t *Tab) Box(selector string) Box {
	t.tb.Helper()
	Run(t, chromedp.WaitVisible(chromedp.CSS(selector)))
	return Eval[Box](t, fmt.Sprintf("document.querySelector(%q).getBoundingClientRect().toJSON()", selector))
}

// Resize makes the window a touch screen of some size, until the test ends.
func (t *Tab) Resize(width, height int64) {
	t.tb.Helper()
	Run(t, chromedp.EmulateViewport(width, height, chromedp.EmulateMobile, chromedp.EmulateTouch))
	t.tb.Cleanup(func() { Run(t, chromedp.ResetViewport()) })
}

// Tap touches the middle of a box, whatever is there by now.
func (t *Tab) Tap(b Box) {
	t.tb.Helper()
	Run(t, chromedp.TapXY((b.Left+b.Right)/2, (b.Top+b.Bottom)/2))
}

// Focus gives an element the focus, once it is visible.
func (t *Tab) Focus(selector string) {
	t.tb.Helper()
	Run(t, chromedp.WaitVisible(chromedp.CSS(selector)))
	Run(t, chromedp.Focus(chromedp.CSS(selector)))
}

// HasFocus reports whether the focus is on an element that matches a selector.
func (t *Tab) HasFocus(selector string) bool {
	t.tb.Helper()
	return Eval[bool](t, fmt.Sprintf("document.activeElement.matches(%q)", selector))
}

// Press presses keys, on whatever has the focus.
func (t *Tab) Press(keys string) {
	t.tb.Helper()
	Run(t, chromedp.KeyEvent(keys))
}

// HoldEnter presses Enter, and releases it only when it has repeated a few times.
func (t *Tab) HoldEnter() {
	t.tb.Helper()
	const repeats = 5
	key := input.DispatchKeyEventParams{Key: "Enter", Code: "Enter", Text: "\r", WindowsVirtualKeyCode: '\r'}
	key.Type = input.DispatchKeyEventTypeKeyDown
	for i := range 1 + repeats {
		key.AutoRepeat = new(i > 0)
		call(t, input.DispatchKeyEvent, key)
	}
	key.Type = input.DispatchKeyEventTypeKeyUp
	call(t, input.DispatchKeyEvent, key)
}

// Downloads returns a new folder, into which the browser then saves what it downloads.
func (t *Tab) Downloads() string {
	t.tb.Helper()
	dir := t.tb.TempDir()
	call(t, browser.SetDownloadBehavior, browser.SetDownloadBehaviorParams{
		Behavior:     browser.SetDownloadBehaviorBehaviorAllow,
		DownloadPath: dir,
	})
	return dir
}

// call sends a command of the DevTools protocol.
func call[P any](t *Tab, command cdp.Command[P, cdp.Empty], params P) {
	t.tb.Helper()
	Run(t, chromedp.Func(func(ctx context.Context, target *chromedp.Target) error {
		_, err := cdp.Call(ctx, target, command, params)
		return err
	}))
}
