package mb2server

import (
	"context"
	"maps"
	"slices"
	"sync"
	"time"
)

// overtakeTime is how long a notification waits for the answers that are being worked on.
const overtakeTime = 2 * time.Second

// answering tracks an AS's bearer requests. A core can report on a bearer before the
// AS has the answer that names it, and the AS could make nothing of that.
type answering struct {
	mu   sync.Mutex
	open map[chan struct{}]bool
}

func (a *answering) begin() (end func()) {
	a.mu.Lock()
	defer a.mu.Unlock()
	if a.open == nil {
		a.open = map[chan struct{}]bool{}
	}
	answered := make(chan struct{})
	a.open[answered] = true
	return func() {
		a.mu.Lock()
		defer a.mu.Unlock()
		delete(a.open, answered)
		close(answered)
	}
}

// await waits for the requests that are open now.
func (a *answering) await(ctx context.Context) {
	a.mu.Lock()
	open := slices.Collect(maps.Keys(a.open))
	a.mu.Unlock()
	ctx, cancel := context.WithTimeout(ctx, overtakeTime)
	defer cancel()
	for _, answered := range open {
		select {
		case <-answered:
		case <-ctx.Done():
		}
	}
}
