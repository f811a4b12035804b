package alarm

import (
	"maps"
	"time"

	"github.com/msf-gateway/msf/internal/backoff"
)

const (
	// An alarm clears once its condition has stayed away for its hold time, which lies between these.
	firstHold   = 2 * time.Second
	longestHold = 5 * time.Minute
	// forgetAfter is how long a condition must stay away, or stay, for its hold time to start anew.
	forgetAfter = 10 * time.Minute
	// momentaryHold is how long the alarm of something momentary stands after its last occurrence.
	momentaryHold = 5 * time.Minute
	// flappingReturns is how often a condition must have come back for its alarm to say so.
	flappingReturns = 2
	maxRemembered   = 10_000
)

// holdTimer decides how long a condition must stay away before its alarm clears. The time doubles
// until it is twice as long as the gaps of a condition that flaps, so it grows no more than it must.
type holdTimer struct {
	returns   int
	doublings int
	began     time.Time
	// ended is zero until the condition has ended once.
	ended time.Time
}

func (h *holdTimer) duration() time.Duration {
	return backoff.Policy{First: firstHold, Longest: longestHold}.FullDelay(h.doublings + 1)
}

func (h *holdTimer) begin(now time.Time) {
	gap := now.Sub(h.ended)
	if h.ended.IsZero() || gap >= forgetAfter {
		*h = holdTimer{began: now}
		return
	}
	h.began = now
	h.returns++
	if gap > h.duration()/2 {
		h.doublings++
	}
}

// end returns when the alarm is to clear.
func (h *holdTimer) end(now time.Time) time.Time {
	if now.Sub(h.began) >= forgetAfter {
		*h = holdTimer{}
	}
	h.ended = now
	return now.Add(h.duration())
}

func (m *Manager) rememberCleared(k key, hold holdTimer) {
	if !hold.ended.IsZero() && len(m.cleared) < maxRemembered {
		m.cleared[k] = hold
	}
}

func (m *Manager) forgetCleared(now time.Time) {
	maps.DeleteFunc(m.cleared, func(_ key, hold holdTimer) bool { return now.Sub(hold.ended) >= forgetAfter })
}
