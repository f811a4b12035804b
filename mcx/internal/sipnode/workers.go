package sipnode

import (
	"context"
	"net"
	"sync"
)

// workers owns a node's goroutines. Unlike a [sync.WaitGroup], it may be given one while it is waited for.
type workers struct {
	// run starts a goroutine with the context that cancel ends, which closes stopped.
	run     func(func(context.Context))
	cancel  context.CancelFunc
	stopped <-chan struct{}

	// mu orders each start before stop, or after it.
	mu      sync.Mutex
	running sync.WaitGroup
}

func newWorkers() *workers {
	ctx, cancel := context.WithCancel(context.Background())
	w := &workers{cancel: cancel, stopped: ctx.Done()}
	w.run = func(work func(context.Context)) { w.running.Go(func() { work(ctx) }) }
	return w
}

// start runs work until it returns, which it must do soon after its context ends. It fails after stop.
func (w *workers) start(work func(context.Context)) error {
	w.mu.Lock()
	defer w.mu.Unlock()
	select {
	case <-w.stopped:
		return net.ErrClosed
	default:
		w.run(work)
		return nil
	}
}

func (w *workers) stop() {
	w.mu.Lock()
	defer w.mu.Unlock()
	w.cancel()
}

func (w *workers) wait() { w.running.Wait() }
