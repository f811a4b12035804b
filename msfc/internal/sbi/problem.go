package sbi

import (
	"cmp"
	"errors"
	"fmt"
	"net/http"
)

// Problem is an answer that is not a success.
type Problem struct {
	Status int `json:"-"`
	// Cause, Title and Detail are the producer's words, if it gave any.
	Cause  string `json:"cause"`
	Title  string `json:"title"`
	Detail string `json:"detail"`
}

func problemOf(r Response) *Problem {
	p := &Problem{Status: r.Status}
	_ = r.Decode(p) // The status must do.
	return p
}

func (p *Problem) Error() string {
	text := fmt.Sprint("status ", p.Status)
	if p.Cause != "" {
		text += fmt.Sprintf(", cause %.64q", p.Cause)
	}
	if words := cmp.Or(p.Detail, p.Title); words != "" {
		text += fmt.Sprintf(": %.200q", words)
	}
	return text
}

// ProblemIn returns the problem in an error, or the zero one.
func ProblemIn(err error) Problem {
	if p, ok := errors.AsType[*Problem](err); ok {
		return *p
	}
	return Problem{}
}

// MayHaveHappened reports whether a request that failed could have been carried out.
func MayHaveHappened(err error) bool {
	if errors.Is(err, ErrNotSent) {
		return false
	}
	status := ProblemIn(err).Status
	return status == 0 || status == http.StatusBadGateway || status == http.StatusGatewayTimeout
}
