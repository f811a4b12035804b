package sbi

import (
	"context"
	"fmt"
	"net/http"
	"strconv"
	"sync"
	"time"

	"github.com/msf-gateway/msf/internal/backoff"
)

// maxPause bounds a Retry-After. No call can be set up during the pause, so one wrong
// header must not be obeyed for long.
const maxPause = 30 * time.Second

// overloadPause holds back all requests to a producer that has answered with Retry-After.
type overloadPause struct {
	mu    sync.Mutex
	until time.Time
}

// begin starts the pause that a Retry-After header asks for. It reports whether the header is valid.
func (p *overloadPause) begin(retryAfter string) bool {
	pause, valid := parseRetryAfter(retryAfter)
	if !valid {
		return false
	}
	p.mu.Lock()
	defer p.mu.Unlock()
	p.until = time.Now().Add(min(pause, maxPause))
	return true
}

func parseRetryAfter(header string) (pause time.Duration, valid bool) {
	if seconds, err := strconv.ParseUint(header, 10, 32); err == nil {
		return time.Duration(seconds) * time.Second, true
	}
	if date, err := http.ParseTime(header); err == nil {
		return time.Until(date), true
	}
	return 0, false
}

// wait returns when the pause is over. It fails at once if ctx would end first.
func (p *overloadPause) wait(ctx context.Context) error {
	p.mu.Lock()
	until := p.until
	p.mu.Unlock()
	left := time.Until(until)
	if left <= 0 {
		return nil
	}

	deadline, hasDeadline := ctx.Deadline()
	if hasDeadline && deadline.Before(until) {
		return fmt.Errorf("the producer is overloaded, and asks for a pause of %s more", left.Round(time.Millisecond))
	}
	if !backoff.Sleep(ctx, left) {
		return context.Cause(ctx)
	}
	return nil
}
