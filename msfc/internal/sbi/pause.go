package sbi

import (
	"context"
	"fmt"
	"net/http"
	"strconv"
	"sync"
	"time"
)

// maxPause bounds a Retry-After. No call could be set up during it, so one wrong
// header must not be believed for long.
const maxPause = 30 * time.Second

// pause holds back all requests to a producer that has asked for it.
type pause struct {
	mu    sync.Mutex
	until time.Time
}

// begin reads a Retry-After header, and reports whether it was one.
func (p *pause) begin(header string) bool {
	var wait time.Duration
	if seconds, err := strconv.ParseUint(header, 10, 32); err == nil {
		wait = time.Duration(seconds) * time.Second
	} else if date, err := http.ParseTime(header); err == nil {
		wait = time.Until(date)
	} else {
		return false
	}
	p.mu.Lock()
	defer p.mu.Unlock()
	p.until = time.Now().Add(min(wait, maxPause))
	return true
}

// wait sits out the pause. It fails at once if ctx would end first.
func (p *pause) wait(ctx context.Context) error {
	p.mu.Lock()
	until := p.until
	p.mu.Unlock()
	left := time.Until(until)
	if left <= 0 {
		return nil
	}
	deadline, limited := ctx.Deadline()
	if limited && deadline.Before(until) {
		return fmt.Errorf("the producer is overloaded, and asks for a pause of %s more", left.Round(time.Millisecond))
	}
	select {
	case <-time.After(left):
		return nil
	case <-ctx.Done():
		return context.Cause(ctx)
	}
}
