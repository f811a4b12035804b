package target

import "time"

// Gauged is a [Network] that has figures for the alarms.
type Gauged interface {
	// Gauges does no I/O.
	Gauges() Gauges
}

// Gauges is the figures of one network.
type Gauges struct {
	// MaxSessions is 0 if there is no limit.
	Sessions, MaxSessions int
	// ClockOffset is how far its clock is ahead of ours, or 0 if that is not known.
	ClockOffset time.Duration
}
