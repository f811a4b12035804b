// Package browser drives a headless Chromium that can reach only loopback.
package browser

import (
	"context"
	"fmt"
	"slices"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/chromedp/chromedp"

	"github.com/msf-gateway/msf/test/check"
	"github.com/msf-gateway/msf/test/need"
)

// OtherSite is a name that the browser resolves to 127.0.0.1, as another site's DNS could.
const OtherSite = "stranger.test"

// timeout allows for a browser's start on a loaded machine.
const timeout = 3 * check.Timeout

// Tab is the one tab of a browser of its own.
type Tab struct {
	tb     testing.TB
	ctx    context.Context //nolint:containedctx // It is how chromedp names a tab.
	errors *consoleErrors
}

// consoleErrors is shared by a tab and its copies for subtests.
type consoleErrors struct {
	mu       sync.Mutex
	messages []string
}

func (c *consoleErrors) add(message string) {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.messages = append(c.messages, message)
}

// For returns the tab for use in a subtest.
func (t *Tab) For(tb testing.TB) *Tab { return &Tab{tb: tb, ctx: t.ctx, errors: t.errors} }

// Open starts a browser, until the test ends.
func Open(tb testing.TB) *Tab {
	options := append(slices.Clone(chromedp.DefaultExecAllocatorOptions[:]),
		chromedp.ExecPath(need.Program(tb, "chromium")),
		chromedp.WindowSize(1440, 1000),
		chromedp.DisableGPU,
		chromedp.Flag("disable-component-update", true),
		chromedp.Flag("disable-quic", true),
		chromedp.Flag("no-proxy-server", true),
		chromedp.Flag("host-resolver-rules", "MAP "+OtherSite+" 127.0.0.1, MAP * ~NOTFOUND, EXCLUDE 127.*"))
	allocator, closeBrowser := chromedp.NewExecAllocator(context.Background(), options...)
	ctx, closeTab := chromedp.NewContext(allocator)
	t := &Tab{tb: tb, ctx: ctx, errors: &consoleErrors{}}
	var listening sync.WaitGroup
	tb.Cleanup(func() {
		closeTab()
		closeBrowser()
		listening.Wait()
	})

	messages := chromedp.Console(ctx)
	listening.Go(func() {
		for message, err := range messages {
			if err != nil {
				return
			}
			// The browser also logs a refusal by the API, as a network error. The page handles those.
			isPageError := message.Type == "error" && message.Source != "network"
			if message.IsException() || isPageError {
				t.errors.add(message.String())
			}
		}
	})
	return t
}

// ConsoleErrors returns the uncaught exceptions and the breaches of a content security policy.
func (t *Tab) ConsoleErrors() []string {
	t.errors.mu.Lock()
	defer t.errors.mu.Unlock()
	return slices.Clone(t.errors.messages)
}

// Run returns the result of an action.
func Run[T any](t *Tab, action chromedp.Action[T]) T {
	t.tb.Helper()
	v, err := try(t, action)
	check.OK(t.tb, err)
	return v
}

func try[T any](t *Tab, action chromedp.Action[T]) (T, error) {
	ctx, cancel := context.WithTimeout(t.ctx, timeout)
	defer cancel()
	return chromedp.Run(ctx, action)
}

// Eval returns the value of an expression, or of its promise.
func Eval[T any](t *Tab, expression string) T {
	t.tb.Helper()
	return Run(t, chromedp.Evaluate[T](expression, chromedp.EvalAwaitPromise))
}

// Go loads a page.
func (t *Tab) Go(url string) {
	t.tb.Helper()
	Run(t, chromedp.Navigate(url))
}

// Click clicks with the mouse on an element, once it is visible and enabled.
func (t *Tab) Click(selector string) {
	t.tb.Helper()
	Run(t, chromedp.Click(chromedp.CSS(selector+`:not([aria-disabled="true"])`)))
}

// Type replaces the text of a field by pressing keys.
func (t *Tab) Type(selector, keys string) {
	t.tb.Helper()
	Run(t, chromedp.WaitVisible(chromedp.CSS(selector)))
	Eval[chromedp.Void](t, fmt.Sprintf("document.querySelector(%q).select()", selector))
	Run(t, chromedp.SendKeys(chromedp.CSS(selector), keys))
}

// Text returns what can be seen of the elements that a selector finds, with single spaces.
func (t *Tab) Text(selector string) string {
	t.tb.Helper()
	return Run(t, textOf(selector))
}

func textOf(selector string) chromedp.Action[string] {
	const script = `[...document.querySelectorAll(%q)]
		.filter((e) => e.checkVisibility())
		.map((e) => e.innerText)
		.join(' ').replace(/\s+/g, ' ').trim()`
	return chromedp.Evaluate[string](fmt.Sprintf(script, selector))
}

// Count returns how many elements a selector finds.
func (t *Tab) Count(selector string) int {
	t.tb.Helper()
	return Eval[int](t, fmt.Sprintf("document.querySelectorAll(%q).length", selector))
}

// Await waits until the text of some elements holds each part.
func (t *Tab) Await(selector string, parts ...string) {
	t.tb.Helper()
	deadline := time.Now().Add(timeout)
	for {
		text, err := try(t, textOf(selector)) // It fails while a page is being left.
		isMissing := func(part string) bool { return !strings.Contains(text, part) }
		if err == nil && !slices.ContainsFunc(parts, isMissing) {
			return
		}
		if time.Now().After(deadline) {
			t.tb.Fatalf("%s shows %q; want %q\nerror: %v; console: %q", selector, text, parts, err, t.ConsoleErrors())
		}
		time.Sleep(25 * time.Millisecond)
	}
}

// AwaitTrue waits until an expression is true.
func (t *Tab) AwaitTrue(expression string) {
	t.tb.Helper()
	deadline := time.Now().Add(timeout)
	for {
		holds, err := try(t, chromedp.Evaluate[bool](expression)) // It fails while a page is being left.
		if holds {
			return
		}
		if time.Now().After(deadline) {
			t.tb.Fatalf("this is not true: %s\nerror: %v; console: %q", expression, err, t.ConsoleErrors())
		}
		time.Sleep(25 * time.Millisecond)
	}
}
