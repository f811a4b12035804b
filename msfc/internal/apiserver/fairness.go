package apiserver

import (
	"context"
	"maps"
	"sync"

	"golang.org/x/time/rate"

	"github.com/msf-gateway/msf/internal/daemon"
)

// fairSemaphore gives its slots to the users round-robin, however many requests each user has waiting.
type fairSemaphore struct {
	slots chan struct{}

	mu sync.Mutex
	// userLocks lets only one request of each user wait for a slot. The locks are channels, so that
	// waiting for one can be cancelled.
	userLocks map[string]chan struct{}
}

func newFairSemaphore(slots int) *fairSemaphore {
	return &fairSemaphore{slots: make(chan struct{}, slots), userLocks: map[string]chan struct{}{}}
}

func (s *fairSemaphore) userLock(user string) chan struct{} {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.userLocks[user] == nil {
		s.userLocks[user] = make(chan struct{}, 1)
	}
	return s.userLocks[user]
}

// acquire takes a slot for the user of a request's context.
func (s *fairSemaphore) acquire(ctx context.Context) error {
	userLock := s.userLock(daemon.CallerOf(ctx).Name)
	select {
	case userLock <- struct{}{}:
		defer func() { <-userLock }()
	case <-ctx.Done():
		return context.Cause(ctx)
	}
	select {
	case s.slots <- struct{}{}:
		return nil
	case <-ctx.Done():
		return context.Cause(ctx)
	}
}

func (s *fairSemaphore) release() { <-s.slots }

// do runs work while it holds a slot.
func (s *fairSemaphore) do(ctx context.Context, work func()) error {
	if err := s.acquire(ctx); err != nil {
		return err
	}
	defer s.release()
	work()
	return nil
}

// slotPool has slots that are held for long, so a request is refused rather than made to wait for one. No
// user gets more than half of them.
type slotPool struct {
	mu     sync.Mutex
	free   int
	heldBy map[string]int
}

func newSlotPool(slots int) *slotPool { return &slotPool{free: slots, heldBy: map[string]int{}} }

func (p *slotPool) tryAcquire(user string) bool {
	p.mu.Lock()
	defer p.mu.Unlock()
	if p.free == 0 || !daemon.MayTakeShare(p.heldBy[user], p.free) {
		return false
	}
	p.free--
	p.heldBy[user]++
	return true
}

func (p *slotPool) release(user string) {
	p.mu.Lock()
	defer p.mu.Unlock()
	p.free++
	p.heldBy[user]--
}

// sharedLimiter is a rate limit of which one origin gets a quarter.
type sharedLimiter struct {
	all *rate.Limiter

	mu       sync.Mutex
	byOrigin map[string]*rate.Limiter
}

// maxOrigins bounds a table whose keys anyone on the network can choose. The origins that do not fit share
// one entry.
const maxOrigins = 256

func newSharedLimiter(perSecond rate.Limit, burst int) *sharedLimiter {
	return &sharedLimiter{all: rate.NewLimiter(perSecond, burst), byOrigin: map[string]*rate.Limiter{}}
}

func (l *sharedLimiter) allow(origin string) bool {
	l.mu.Lock()
	defer l.mu.Unlock()
	if l.byOrigin[origin] == nil && len(l.byOrigin) >= maxOrigins {
		// A limiter that has filled up again is the same as a new one, so it can be forgotten.
		maps.DeleteFunc(l.byOrigin, func(_ string, limiter *rate.Limiter) bool {
			return limiter.Tokens() >= float64(limiter.Burst())
		})
		if len(l.byOrigin) >= maxOrigins {
			origin = ""
		}
	}
	if l.byOrigin[origin] == nil {
		l.byOrigin[origin] = rate.NewLimiter(l.all.Limit()/4, l.all.Burst()/4)
	}
	return l.byOrigin[origin].Allow() && l.all.Allow()
}
