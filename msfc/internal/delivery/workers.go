package delivery

import (
	"context"
	"sync"
	"time"
)

// Workers owns the goroutines of some queues.
type Workers struct {
	ctx      context.Context //nolint:containedctx // It is the lifetime of the goroutines.
	cancel   context.CancelFunc
	stopping chan struct{}

	mu    sync.Mutex
	group sync.WaitGroup
}

// NewWorkers returns an empty set of goroutines. The caller must call Stop.
func NewWorkers() *Workers {
	ctx, cancel := context.WithCancel(context.Background())
	return &Workers{ctx: ctx, cancel: cancel, stopping: make(chan struct{})}
}

// Go runs work in a goroutine, unless Stop has been called.
func (w *Workers) Go(work func(context.Context)) {
	w.mu.Lock()
	defer w.mu.Unlock()
	if !w.Stopping() {
		w.group.Go(func() { work(w.ctx) })
	}
}

// Done is closed when Stop is called.
func (w *Workers) Done() <-chan struct{} { return w.stopping }

// Stopping reports whether Stop has been called.
func (w *Workers) Stopping() bool {
	select {
	case <-w.stopping:
		return true
	default:
		return false
	}
}

// Stop starts nothing more, cancels what still runs after timeout, and waits for it.
func (w *Workers) Stop(timeout time.Duration) {
	w.mu.Lock()
	close(w.stopping)
	w.mu.Unlock()

	timer := time.AfterFunc(timeout, w.cancel)
	w.group.Wait()
	timer.Stop()
	w.cancel()
}
