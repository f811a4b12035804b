// Package backoff says how long to pause before something that has failed is tried again.
//
// A pause follows from the count of failures alone, so a caller keeps no other state. That
// matters because every leg of every bearer is retried by itself.
package backoff

import (
	"context"
	"math/rand/v2"
	"time"
)

// Policy is a pause that doubles with each failure, from First up to Longest.
type Policy struct {
	First   time.Duration
	Longest time.Duration
}

// FullDelay returns the pause after so many failures in a row.
func (p Policy) FullDelay(failures int) time.Duration {
	pause := p.First
	for doubled := 1; doubled < failures && pause < p.Longest; doubled++ {
		pause *= 2
	}
	return min(pause, p.Longest)
}

// Delay returns [Policy.FullDelay], shortened at random by up to a quarter, so that things which
// failed together are not tried again together.
func (p Policy) Delay(failures int) time.Duration {
	pause := p.FullDelay(failures)
	return pause - rand.N(pause/4+1)
}

// Wait pauses for [Policy.Delay], or until the context ends.
func (p Policy) Wait(ctx context.Context, failures int) {
	Sleep(ctx, p.Delay(failures))
}

// Sleep pauses for a fixed time. It returns false if the context ended first.
func Sleep(ctx context.Context, pause time.Duration) bool {
	select {
	case <-time.After(pause):
		return true
	case <-ctx.Done():
		return false
	}
}
