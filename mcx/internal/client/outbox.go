package client

import (
	"context"
	"errors"
	"slices"
	"sync"
	"time"

	"github.com/msf-gateway/msf/mcx/internal/sipnode"
)

const (
	maxWaiting = 1024
	leastPause = 250 * time.Millisecond
	mostPause  = 4 * time.Second
)

// outbox sends reports in order, and again until each is answered: a user whose
// "not-listening" was lost would hear nothing.
type outbox struct {
	o    Options
	wake chan struct{}

	mu      sync.Mutex
	waiting []*report
}

type report struct {
	subject string
	sipnode.Outgoing
}

func newOutbox(o Options) *outbox { return &outbox{o: o, wake: make(chan struct{}, 1)} }

func (b *outbox) post(subject string, m sipnode.Outgoing) {
	b.mu.Lock()
	defer b.mu.Unlock()
	b.waiting = slices.DeleteFunc(b.waiting, func(r *report) bool { return r.subject == subject })
	b.waiting = append(b.waiting, &report{subject, m})
	if len(b.waiting) > maxWaiting {
		b.o.Log.Warn("too many reports wait, and the oldest is dropped", "report", b.waiting[0].subject)
		b.waiting = b.waiting[1:]
	}
	select {
	case b.wake <- struct{}{}:
	default:
	}
}

// after drops a report that is done with, and returns the first that waits and their count.
func (b *outbox) after(done *report) (*report, int) {
	b.mu.Lock()
	defer b.mu.Unlock()
	if len(b.waiting) > 0 && b.waiting[0] == done {
		b.waiting = b.waiting[1:]
	}
	if len(b.waiting) == 0 {
		return nil, 0
	}
	return b.waiting[0], len(b.waiting)
}

// flush tries each report once.
func (b *outbox) flush(ctx context.Context) {
	for next, _ := b.after(nil); next != nil && ctx.Err() == nil; next, _ = b.after(next) {
		_ = b.o.Send(ctx, next.Outgoing) // The server may have gone first.
	}
}

func (b *outbox) run(ctx context.Context) {
	for pause := leastPause; ctx.Err() == nil; {
		next, _ := b.after(nil)
		if next == nil {
			select {
			case <-b.wake:
			case <-ctx.Done():
			}
			continue
		}
		err := b.o.Send(ctx, next.Outgoing)
		if err != nil && ctx.Err() == nil {
			b.o.Log.Warn("the server has not taken a report", "report", next.subject, "why", err)
		}
		refusal, refused := errors.AsType[*sipnode.Refusal](err)
		if err == nil || refused && !refusal.Passing() {
			b.after(next)
			pause = leastPause
			continue
		}
		select {
		case <-time.After(pause):
		case <-ctx.Done():
		}
		pause = min(2*pause, mostPause)
	}
}
