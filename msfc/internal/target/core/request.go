package core

import (
	"context"
	"errors"
	"fmt"
	"sync"
	"time"

	"github.com/msf-gateway/msf/msfc/internal/sbi"
	"github.com/msf-gateway/msf/msfc/internal/target"
)

// gracePeriod is how long a late answer is still awaited. It may name something that we have to undo.
const gracePeriod = time.Minute

// send makes one request, and releases t.mu while it waits.
func (t *Target) send(ctx context.Context, operation string, request sbi.Request) (sbi.Response, error) {
	began := time.Now()
	timeout := t.settings().Timeout
	var ended bool // It is guarded by t.mu.
	// The core counts as down at the timeout, even if the request goes on for its grace period.
	overdue := time.AfterFunc(timeout, func() {
		t.mu.Lock()
		defer t.mu.Unlock()
		if !ended {
			t.noteOutcome(operation, began, timeoutError(timeout))
		}
	})
	response, err := t.do(ctx, request)
	ended = true
	overdue.Stop()

	t.noteOutcome(operation, began, err)
	t.noteAnswer(ctx, operation, began, response)
	t.driver.metrics.countRequest(t.settings().Name, operation, err)
	if err == nil {
		return response, nil
	}
	err = fmt.Errorf("%s: %w", operation, err)
	if isOutage(err) {
		err = target.Unreachable(err)
	}
	return response, err
}

func timeoutError(timeout time.Duration) error { return fmt.Errorf("no answer within %s", timeout) }

// withTimeout gives an operation the target's timeout.
func (t *Target) withTimeout(ctx context.Context) (context.Context, context.CancelFunc) {
	timeout := t.settings().Timeout
	return context.WithTimeoutCause(ctx, timeout, timeoutError(timeout))
}

// runDetached runs work in a goroutine, with t.mu, and waits for it until the timeout. Work that
// takes longer goes on alone: it sends nothing new, but takes the answer that it waits for.
// Then finishedLate is called, unless it is nil.
func (t *Target) runDetached(ctx context.Context, work func(context.Context) error, finishedLate func()) error {
	ctx, cancel := t.withTimeout(ctx)
	defer cancel()

	// These three are guarded by t.mu.
	var result error
	var finished, abandoned bool
	done := make(chan struct{})
	started := t.driver.spawn(func() {
		t.mu.Lock()
		defer t.mu.Unlock()
		defer close(done)
		result = work(ctx)
		finished = true
		if abandoned && finishedLate != nil {
			finishedLate()
		}
	})
	if !started {
		return errors.New("shutting down")
	}

	t.mu.Unlock()
	select {
	case <-done:
	case <-ctx.Done():
		// Work that has sent nothing ends at once, and its error says more than the context's.
		select {
		case <-done:
		case <-time.After(20 * time.Millisecond):
		}
	}
	t.mu.Lock()

	if !finished {
		abandoned = true
		return target.Unreachable(context.Cause(ctx))
	}
	return result
}

// maxParallel bounds the requests that one piece of work has under way.
const maxParallel = 32

// inParallel calls work for 0 to n-1, in order and each with t.mu, so that their requests overlap.
func (t *Target) inParallel(n int, work func(i int)) {
	var workers sync.WaitGroup
	var next int
	for range min(n, maxParallel) {
		workers.Go(func() {
			t.mu.Lock()
			defer t.mu.Unlock()
			for next < n {
				i := next
				next++
				work(i)
			}
		})
	}
	t.mu.Unlock()
	workers.Wait()
	t.mu.Lock()
}
