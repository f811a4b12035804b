package lab

import (
	"context"
	"maps"
	"net/netip"
	"slices"
	"sync/atomic"
	"time"
)

// maxTalk ends a talker before the RTP sequence number wraps, since that tells the packets apart.
const maxTalk = 60_000

// Talker sends numbered packets in the background, from number 0.
type Talker struct {
	stop func()
	done chan struct{}
	sent atomic.Int64
	err  error
}

// StartTalker calls say at every gap, until it fails, ctx is done or the talker is stopped.
func StartTalker(ctx context.Context, gap time.Duration, say func(n int) error) *Talker {
	ctx, stop := context.WithCancel(ctx)
	t := &Talker{stop: stop, done: make(chan struct{})}
	go func() {
		defer close(t.done)
		// A ticker would follow a late packet with an early one, beyond the bearer's rate.
		for t.err == nil && ctx.Err() == nil && t.Sent() < maxTalk {
			number := int(t.sent.Add(1)) - 1
			t.err = say(number)
			time.Sleep(gap)
		}
	}()
	return t
}

// KeepTalking is [Lab.Talk] in the background.
func (l *Lab) KeepTalking(ctx context.Context, to netip.AddrPort, gap time.Duration) *Talker {
	return StartTalker(ctx, gap, func(n int) error { return l.Talk(context.WithoutCancel(ctx), to, n, 1, 0) })
}

// Sent returns how many packets have been sent so far.
func (t *Talker) Sent() int { return int(t.sent.Load()) }

// Await waits until so many more packets have been sent, or the talker has ended.
func (t *Talker) Await(more int) {
	end := t.Sent() + more
	for t.Sent() < end {
		select {
		case <-time.After(10 * time.Millisecond):
		case <-t.done:
			return
		}
	}
}

// Stop returns how many packets were sent. It may be called again.
func (t *Talker) Stop() (sent int, err error) {
	t.stop()
	<-t.done
	return t.Sent(), t.err
}

// HeardBy lists, in order, the packets that some of the receivers have had intact.
func HeardBy(receivers ...*Receiver) []int {
	heard := map[int]bool{}
	for _, r := range receivers {
		r.mu.Lock()
		maps.Copy(heard, r.intact)
		r.mu.Unlock()
	}
	return slices.Sorted(maps.Keys(heard))
}
