package gateway

import (
	"context"
	"errors"
	"fmt"
	"sync"
	"time"

	"github.com/msf-gateway/msf/internal/backoff"
	"github.com/msf-gateway/msf/msfc/mb2"
)

const (
	// requestTimeout is how long a request may take. An activation may wait for a 5G core.
	requestTimeout = 30 * time.Second
	// heartbeatInterval is also how long a heartbeat, or connecting, may take.
	heartbeatInterval = 3 * time.Second
	// heartbeatCopies is how often a heartbeat is sent in that time, if it gets no answer.
	heartbeatCopies = 3
	// activationTimeout is how long an activation may be "ongoing". TS 29.468 sets no limit.
	activationTimeout = 2 * time.Minute
	reconcileInterval = 250 * time.Millisecond
	// stableConnection is how long a connection must last to reset the back-off.
	stableConnection = 10 * time.Second
)

// Run keeps the bearers up until ctx is done, and then gives back their TMGIs.
func (r *Reconciler) Run(ctx context.Context) {
	reconnect := backoff.Policy{First: 250 * time.Millisecond, Longest: 5 * time.Second}
	addresses := r.options.Addresses
	var failedRounds int
	for attempt := 0; ; attempt++ {
		address := addresses[attempt%len(addresses)]
		began := time.Now()
		err := r.runConnection(ctx, address)
		if ctx.Err() != nil {
			return
		}

		r.setConnErr(fmt.Errorf("%s: %w", address, err))
		r.options.Log.Warn("no service from the BM-SC", "address", address, "why", err)
		r.markUnconfirmed()
		if time.Since(began) > stableConnection {
			failedRounds = 0
		}

		// The next address is tried at once. There is a pause only after the last one.
		if (attempt+1)%len(addresses) == 0 {
			failedRounds++
			if !backoff.Sleep(ctx, reconnect.Delay(failedRounds)) {
				return
			}
		}
	}
}

// runConnection connects to an address and uses it. It returns why it is of no more use.
func (r *Reconciler) runConnection(ctx context.Context, address string) error {
	dialCtx, cancel := context.WithTimeout(ctx, heartbeatInterval)
	conn, err := r.options.Dial(dialCtx, address, r.options.Client)
	cancel()
	if err != nil {
		return err
	}
	defer conn.Close()

	err = r.reconcileLoop(ctx, conn, address)
	if ctx.Err() != nil && r.leftoversReleased {
		r.releaseOnShutdown(context.WithoutCancel(ctx), conn)
	}
	return err
}

func (r *Reconciler) reconcileLoop(ctx context.Context, conn Conn, address string) error {
	ticker := time.NewTicker(reconcileInterval)
	defer ticker.Stop()
	var lastHeartbeat time.Time
	for {
		if time.Since(lastHeartbeat) >= heartbeatInterval {
			if err := r.sendHeartbeat(ctx, conn); err != nil {
				return err
			}
			lastHeartbeat = time.Now()
			r.markConnected(address)
		}
		if err := r.reconcile(ctx, conn); err != nil {
			return err
		}

		select {
		case <-ticker.C:
		case <-r.wake:
		case <-conn.Done():
			return errors.New("the connection has ended")
		case <-ctx.Done():
			return ctx.Err()
		}
	}
}

func (r *Reconciler) markConnected(address string) {
	if r.Err() != nil {
		r.options.Log.Info("connected to the BM-SC", "address", address)
		r.setConnErr(nil)
	}
}

// sendHeartbeat detects a standby, and detects a dead host long before Diameter's watchdog would.
// Behind an agent it is also what shows a restart.
//
// An unanswered heartbeat is repeated (TS 29.468 5.6.3). The answer to any copy counts, so that a
// slow BM-SC has the whole time.
func (r *Reconciler) sendHeartbeat(ctx context.Context, conn Conn) error {
	var sending sync.WaitGroup
	defer sending.Wait()
	ctx, cancel := context.WithTimeout(ctx, heartbeatInterval)
	defer cancel()

	type result struct {
		answer *mb2.Answer
		err    error
	}
	results := make(chan result, heartbeatCopies)
	for n := range heartbeatCopies {
		sending.Go(func() {
			delay := time.Duration(n) * heartbeatInterval / heartbeatCopies
			if n == 0 || backoff.Sleep(ctx, delay) {
				answer, err := conn.Do(ctx, mb2.Request{})
				results <- result{answer: answer, err: err}
			}
		})
	}

	first := <-results
	if first.err == nil {
		r.features = &first.answer.Features
	}
	return connectionError(first.err)
}

// do sends a request of whose answer only the BM-SC's features matter.
func (r *Reconciler) do(ctx context.Context, conn Conn, request mb2.Request) error {
	answer, err := conn.Do(ctx, request)
	if err == nil {
		r.features = &answer.Features
	}
	return err
}

// connectionError returns err if it is a reason to try another address, and nil if it only
// refuses a request.
func connectionError(err error) error {
	_, allocationRefused := errors.AsType[*mb2.RefusedError[mb2.AllocationResult]](err)
	_, bearerRefused := errors.AsType[*mb2.RefusedError[mb2.BearerResult]](err)
	// The codes from 3000 to 3999 are protocol errors, such as 3004 and 3006.
	answer, isAnswer := errors.AsType[*mb2.DiameterError](err)
	requestRefused := isAnswer && answer.Code/1000 != 3
	refused := allocationRefused || bearerRefused || requestRefused
	if refused || errors.Is(err, errUnusable) {
		return nil
	}
	return err
}

func (r *Reconciler) releaseAll(ctx context.Context, conn Conn) error {
	return r.do(ctx, conn, mb2.Request{Deallocation: &mb2.Deallocation{}})
}

func (r *Reconciler) releaseOnShutdown(ctx context.Context, conn Conn) {
	ctx, cancel := context.WithTimeout(ctx, heartbeatInterval)
	defer cancel()
	if err := r.releaseAll(ctx, conn); err != nil {
		r.options.Log.Warn("the bearers are left until their TMGIs expire", "why", err)
	}
}

// markUnconfirmed marks the bearers as not known to work, and ends those that must be gone.
func (r *Reconciler) markUnconfirmed() {
	r.handleRestart()
	wanted, notifications := r.takeInput()
	r.endObsolete(wanted, notifications)
	for name, b := range r.bearers {
		b.verified = false
		b.refreshAt = time.Time{}
		b.retryAt = time.Time{}
		if b.up && !b.Unconfirmed {
			b.Unconfirmed = true
			r.options.Changed(name, new(b.Grant))
		}
	}
}
