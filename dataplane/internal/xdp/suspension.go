package xdp

import "time"

// longestSuspension bounds how long XDP goes without a new try after a fault.
const longestSuspension = time.Hour

// suspension is a pause in the use of something that has failed. It doubles each time that the
// fault recurs, since each new try may cost a link's restart, or seconds of a call.
//
// It does not use package backoff, whose jitter would end it sooner than the manual promises.
type suspension struct {
	why   string
	until time.Time
	// length is that of the latest pause, or 0 if there has been none.
	length time.Duration
}

func (s *suspension) begin(why string, first time.Duration) {
	s.why = why
	doubled := max(2*s.length, first)
	s.length = min(doubled, longestSuspension)
	s.until = time.Now().Add(s.length)
}

// reason returns "" if the suspension is over, or never began.
func (s suspension) reason() string {
	if time.Now().Before(s.until) {
		return s.why
	}
	return ""
}
