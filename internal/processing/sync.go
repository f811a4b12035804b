package processing

import (
	"fmt"
	"time"
)

// The limits of SYNC.
const (
	// SYNCTick is the unit of a time stamp, and SYNCPeriod the time after which stamps repeat.
	SYNCTick   = 10 * time.Millisecond
	SYNCPeriod = 60000 * SYNCTick

	MaxSequence  = time.Minute
	MaxSYNCDelay = time.Minute
)

// SYNC is the framing of TS 25.446 on a tunnel. Its zero value is none.
type SYNC struct {
	// Sequence is the length of a synchronisation sequence. It is whole ticks, and divides the period.
	Sequence time.Duration `json:"sequence"`
	// Delay, in whole ticks, is how far a sequence's time stamp lies after its end.
	Delay time.Duration `json:"delay"`
	// Reference is any instant with the time stamp 0, as the time since 1970 by the user plane's clock.
	Reference time.Duration `json:"reference"`
}

// IsZero reports whether there is no SYNC.
func (s SYNC) IsZero() bool { return s == SYNC{} }

// Validate returns the first thing that is wrong, or nil. The zero value is valid.
func (s SYNC) Validate() error {
	if s.IsZero() {
		return nil
	}
	if err := checkRange("the sequence length", s.Sequence, SYNCTick, MaxSequence); err != nil {
		return err
	}
	if err := checkRange("the delay", s.Delay, 0, MaxSYNCDelay); err != nil {
		return err
	}
	switch {
	case s.Sequence%SYNCTick != 0 || SYNCPeriod%s.Sequence != 0:
		return fmt.Errorf("%w: the sequence length is %v, and not a multiple of %v that divides %v", ErrMalformed,
			s.Sequence, SYNCTick, SYNCPeriod)
	case s.Delay%SYNCTick != 0:
		return fmt.Errorf("%w: the delay is %v, and not a multiple of %v", ErrMalformed, s.Delay, SYNCTick)
	}
	return nil
}
