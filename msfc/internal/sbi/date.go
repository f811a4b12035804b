package sbi

import (
	"net/http"
	"time"
)

// Date returns the time on the clock of the answer's sender, or zero if the answer does not give it.
func (r Response) Date() time.Time {
	date, _ := http.ParseTime(r.header.Get("Date")) // The result is zero for any other text.
	return date
}
