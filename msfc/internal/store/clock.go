package store

import "time"

const (
	// clockInterval is how soon a step of the wall clock is noticed.
	clockInterval = 250 * time.Millisecond
	// minClockStep is the smallest step that is stored.
	minClockStep = 500 * time.Millisecond
)

// clock is the time in which expiries are stored. It starts as the wall clock, and then follows the
// monotonic clock, so that no step of the wall clock moves it. The difference between the two, the
// skew, is stored for the next start.
type clock struct {
	// At the moment base, which has a monotonic reading, the clock showed origin.
	base, origin time.Time
	wall         func() time.Time
}

func wallClock() time.Time { return time.Now().Round(0) }

// clockAt returns a clock that shows the given time at this moment.
func clockAt(now time.Time, wall func() time.Time) *clock {
	return &clock{base: time.Now(), origin: now.Round(0).UTC(), wall: wall}
}

func (c *clock) now() time.Time { return c.toStored(time.Now()) }

func (c *clock) skew() time.Duration { return c.now().Sub(c.wall()) }

func (c *clock) toStored(t time.Time) time.Time { return c.origin.Add(t.Sub(c.base)) }

// fromStored returns a time with a monotonic reading.
func (c *clock) fromStored(t time.Time) time.Time { return c.base.Add(t.Sub(c.origin)) }
