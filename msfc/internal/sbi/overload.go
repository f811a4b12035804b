package sbi

import (
	"context"
	"errors"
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

var errOverloaded = errors.New("the producer is overloaded")

// overloadPause holds back all requests to a producer that has answered with Retry-After.
type overloadPause struct {
	mu    sync.Mutex
	until time.Time
	// instance is the one that has asked for the pause, if there are several.
	instance string
}

func instanceID(request Request) string {
	if request.Instance == nil {
		return ""
	}
	return request.Instance.ID
}

// begin starts the pause that a Retry-After header asks for. It reports whether the header is valid.
func (p *overloadPause) begin(request Request, retryAfter string) bool {
	pause, valid := parseRetryAfter(retryAfter)
	if !valid {
		return false
	}
	p.mu.Lock()
	defer p.mu.Unlock()
	p.until = time.Now().Add(min(pause, maxPause))
	p.instance = instanceID(request)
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

// wait returns when the pause is over. It fails at once if ctx would end first, or if
// another instance can be tried.
func (p *overloadPause) wait(ctx context.Context, request Request) error {
	p.mu.Lock()
	until := p.until
	applies := p.instance == instanceID(request)
	p.mu.Unlock()
	left := time.Until(until)
	if left <= 0 || !applies {
		return nil
	}

	deadline, hasDeadline := ctx.Deadline()
	if request.HasAlternative || (hasDeadline && deadline.Before(until)) {
		return fmt.Errorf("%w, and asks for a pause of %s more", errOverloaded, left.Round(time.Millisecond))
	}
	if !backoff.Sleep(ctx, left) {
		return context.Cause(ctx)
	}
	return nil
}
