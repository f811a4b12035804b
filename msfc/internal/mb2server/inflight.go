package mb2server

import (
	"context"
	"maps"
	"slices"
	"sync"
	"time"
)

// maxInFlightWait is how long a notification waits for the requests that are being worked on.
const maxInFlightWait = 2 * time.Second

// inFlightRequests tracks an AS's bearer requests that have no answer yet. A core can report on a
// bearer before the AS has the answer that names it, and the AS could make nothing of that report.
type inFlightRequests struct {
	mu sync.Mutex
	// unanswered has a channel for each request, which is closed at its answer.
	unanswered map[chan struct{}]bool
}

func (r *inFlightRequests) add() (answered func()) {
	r.mu.Lock()
	defer r.mu.Unlock()
	if r.unanswered == nil {
		r.unanswered = map[chan struct{}]bool{}
	}
	done := make(chan struct{})
	r.unanswered[done] = true
	return func() {
		r.mu.Lock()
		defer r.mu.Unlock()
		delete(r.unanswered, done)
		close(done)
	}
}

// wait waits for the requests that are in flight now, but not for later ones.
func (r *inFlightRequests) wait(ctx context.Context) {
	r.mu.Lock()
	unanswered := slices.Collect(maps.Keys(r.unanswered))
	r.mu.Unlock()

	ctx, cancel := context.WithTimeout(ctx, maxInFlightWait)
	defer cancel()
	for _, done := range unanswered {
		select {
		case <-done:
		case <-ctx.Done():
		}
	}
}
