package client

import (
	"context"
	"errors"
	"slices"
	"sync"
	"time"

	"github.com/msf-gateway/msf/internal/backoff"
	"github.com/msf-gateway/msf/internal/wakeup"
	"github.com/msf-gateway/msf/mcx/internal/sipnode"
)

const maxWaiting = 1024

// outbox sends reports in order, and again until each is answered: a user whose
// "not-listening" was lost would hear nothing.
type outbox struct {
	options Options
	wake    wakeup.Signal

	mu      sync.Mutex
	waiting []*report
}

type report struct {
	subject string
	sipnode.Outgoing
}

func newOutbox(options Options) *outbox { return &outbox{options: options, wake: wakeup.New()} }

// post queues a report, and drops a waiting one with the same subject.
func (o *outbox) post(subject string, m sipnode.Outgoing) {
	o.mu.Lock()
	defer o.mu.Unlock()
	o.waiting = slices.DeleteFunc(o.waiting, func(r *report) bool { return r.subject == subject })
	o.waiting = append(o.waiting, &report{subject: subject, Outgoing: m})
	if len(o.waiting) > maxWaiting {
		o.options.Log.Warn("too many reports wait, and the oldest is dropped", "report", o.waiting[0].subject)
		o.waiting = o.waiting[1:]
	}
	o.wake.Notify()
}

// first returns the oldest report, or nil.
func (o *outbox) first() *report {
	o.mu.Lock()
	defer o.mu.Unlock()
	if len(o.waiting) == 0 {
		return nil
	}
	return o.waiting[0]
}

// remove drops a report that [outbox.first] has returned, unless it has been dropped meanwhile.
func (o *outbox) remove(done *report) {
	o.mu.Lock()
	defer o.mu.Unlock()
	if len(o.waiting) > 0 && o.waiting[0] == done {
		o.waiting = o.waiting[1:]
	}
}

func (o *outbox) count() int {
	o.mu.Lock()
	defer o.mu.Unlock()
	return len(o.waiting)
}

// flush tries each report once.
func (o *outbox) flush(ctx context.Context) {
	for ctx.Err() == nil {
		next := o.first()
		if next == nil {
			return
		}
		_ = o.options.Send(ctx, next.Outgoing) // The server may have gone first.
		o.remove(next)
	}
}

func (o *outbox) run(ctx context.Context) {
	retry := backoff.Policy{First: 250 * time.Millisecond, Longest: 4 * time.Second}
	var failures int
	for ctx.Err() == nil {
		next := o.first()
		if next == nil {
			select {
			case <-o.wake:
			case <-ctx.Done():
			}
			continue
		}

		mustRetry := o.send(ctx, next)
		if mustRetry {
			failures++
			retry.Wait(ctx, failures)
		} else {
			failures = 0
			o.remove(next)
		}
	}
}

func (o *outbox) send(ctx context.Context, r *report) (mustRetry bool) {
	err := o.options.Send(ctx, r.Outgoing)
	if err == nil {
		return false
	}
	if ctx.Err() == nil {
		o.options.Log.Warn("the server has not taken a report", "report", r.subject, "why", err)
	}
	refusal, refused := errors.AsType[*sipnode.Refusal](err)
	return !refused || refusal.Temporary()
}
