package record

import (
	"sync"
	"time"
)

const (
	// minClockStep is the smallest difference from the wall clock that counts as a step of it.
	minClockStep = 2 * time.Second
	// followStepAfter is how long the wall clock must differ before the records follow it.
	followStepAfter = time.Minute
)

// clock gives the time of records. It follows the monotonic clock, so a wall clock that is wrong for a moment
// changes no duration.
type clock struct {
	wall func() time.Time

	mu sync.Mutex
	// At the moment base, which has a monotonic reading, the clock showed origin.
	base, origin time.Time
	// differsSince is zero while the wall clock agrees.
	differsSince time.Time
	// steadySince is when the process started, or the wall clock last differed.
	steadySince time.Time
}

func newClock(wall func() time.Time) *clock {
	return &clock{wall: wall, base: time.Now(), origin: wall().Round(0), steadySince: time.Now()}
}

func (c *clock) now() millis { return c.at(time.Now()) }

// at converts a moment that has a monotonic reading.
func (c *clock) at(moment time.Time) millis {
	c.mu.Lock()
	defer c.mu.Unlock()
	return millisOf(c.origin.Add(moment.Sub(c.base)))
}

func (c *clock) isTrusted() bool {
	c.mu.Lock()
	defer c.mu.Unlock()
	return time.Since(c.steadySince) >= trustClockAfter
}

// shouldStep compares the clock with the wall clock, and reports whether that has differed for long enough.
func (c *clock) shouldStep() bool {
	c.mu.Lock()
	defer c.mu.Unlock()
	difference := c.wall().Round(0).Sub(c.origin.Add(time.Since(c.base)))
	if difference.Abs() < minClockStep {
		c.differsSince = time.Time{}
		return false
	}
	c.steadySince = time.Now()
	if c.differsSince.IsZero() {
		c.differsSince = time.Now()
	}
	return time.Since(c.differsSince) >= followStepAfter
}

// step sets the clock to the wall clock.
func (c *clock) step() {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.base = time.Now()
	c.origin = c.wall().Round(0)
	c.differsSince = time.Time{}
}
