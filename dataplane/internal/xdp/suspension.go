package xdp

import "time"

// longestSuspension bounds how long a fault is believed without a new try.
const longestSuspension = time.Hour

// suspension is a fault that is believed for a while, and twice as long each time that it
// recurs. Each new try may cost something: a link's restart, or seconds of a call.
type suspension struct {
	why    string
	until  time.Time
	length time.Duration
}

func (s *suspension) begin(why string, shortest time.Duration) {
	s.why = why
	s.length = min(max(2*s.length, shortest), longestSuspension)
	s.until = time.Now().Add(s.length)
}

// reason returns "" if the suspension is over, or never began.
func (s suspension) reason() string {
	if time.Now().Before(s.until) {
		return s.why
	}
	return ""
}
