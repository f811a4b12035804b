package xdp

import (
	"time"

	"github.com/msf-gateway/msf/internal/backoff"
)

// longestSuspension bounds how long XDP goes without a new try after a fault.
const longestSuspension = time.Hour

// suspension is a pause in the use of something that has failed. It doubles each time that the
// fault recurs, since each new try may cost a link's restart, or seconds of a call.
type suspension struct {
	why   string
	until time.Time
	// count is how many pauses there have been.
	count int
}

func (s *suspension) begin(why string, first time.Duration) {
	policy := backoff.Policy{First: first, Longest: longestSuspension}
	s.why = why
	s.count++
	s.until = time.Now().Add(policy.FullDelay(s.count))
}

// reason returns "" if the suspension is over, or never began.
func (s suspension) reason() string {
	if time.Now().Before(s.until) {
		return s.why
	}
	return ""
}
