package sbi

import (
	"cmp"
	"errors"
	"fmt"
	"net/http"
	"regexp"
	"strings"
)

// Problem is an answer that is not a success.
type Problem struct {
	Status int `json:"-"`
	// Cause, Title and Detail are the producer's, if it gave any.
	Cause  string `json:"cause"`
	Title  string `json:"title"`
	Detail string `json:"detail"`

	// noRetry means that no other producer would serve the request either.
	noRetry bool
}

// secretLike matches the secrets in our callbacks, which a producer may quote back.
var secretLike = regexp.MustCompile(`[A-Z2-7]{26,}|[0-9a-f]{32,}`)

// problemOf reads an answer, and redacts the request's access token and our callbacks' secrets in it.
func problemOf(r Response, token string) *Problem {
	p := &Problem{Status: r.Status, noRetry: forbidsRetry(r.header)}
	_ = r.Decode(p) // Without a readable body, the status must do.
	for _, text := range []*string{&p.Cause, &p.Title, &p.Detail} {
		*text = secretLike.ReplaceAllString(redact(*text, token), "…")
	}
	return p
}

// redact takes a secret out of a text that another party wrote.
func redact(text, secret string) string {
	if secret == "" {
		return text
	}
	return strings.ReplaceAll(text, secret, "…")
}

func (p *Problem) Error() string {
	text := fmt.Sprint("status ", p.Status)
	if p.Cause != "" {
		text += fmt.Sprintf(", cause %.64q", p.Cause)
	}
	explanation := cmp.Or(p.Detail, p.Title)
	if explanation != "" {
		text += fmt.Sprintf(": %.200q", explanation)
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

// unreachableError keeps the text of its cause.
type unreachableError struct{ error }

func (e unreachableError) Unwrap() error { return e.error }

func unreachable(err error) error { return unreachableError{error: err} }

// IsUnreachable reports whether a request was not sent because the producer could not be reached.
func IsUnreachable(err error) bool {
	_, marked := errors.AsType[unreachableError](err)
	return marked
}

// MayGoElsewhere reports whether a request has certainly not been carried out, for a reason that
// another instance may not have (TS 29.500 clauses 5.2.7.2 and 5.2.8).
func MayGoElsewhere(err error) bool {
	problem := ProblemIn(err)
	overloaded := problem.Status == http.StatusServiceUnavailable || problem.Status == http.StatusTooManyRequests
	return IsUnreachable(err) || errors.Is(err, errOverloaded) || (overloaded && !problem.noRetry)
}
