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
	// Cause, Title and Detail are the producer's words, if it gave any.
	Cause  string `json:"cause"`
	Title  string `json:"title"`
	Detail string `json:"detail"`
}

// secretLike matches the secrets in our callbacks, which a producer may quote back.
var secretLike = regexp.MustCompile(`[A-Z2-7]{26,}|[0-9a-f]{32,}`)

// problemOf reads the answer to a request that carried a token.
func problemOf(r Response, token string) *Problem {
	p := &Problem{Status: r.Status}
	_ = r.Decode(p) // The status must do.
	for _, words := range []*string{&p.Cause, &p.Title, &p.Detail} {
		*words = secretLike.ReplaceAllString(without(*words, token), "…")
	}
	return p
}

// without takes a secret out of another's words.
func without(words, secret string) string {
	if secret == "" {
		return words
	}
	return strings.ReplaceAll(words, secret, "…")
}

func (p *Problem) Error() string {
	text := fmt.Sprint("status ", p.Status)
	if p.Cause != "" {
		text += fmt.Sprintf(", cause %.64q", p.Cause)
	}
	words := cmp.Or(p.Detail, p.Title)
	if words != "" {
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
