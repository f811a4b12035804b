package sbi

import (
	"errors"
	"fmt"
	"io"
	"net/http"
	"regexp"
	"testing"
	"testing/synctest"
	"time"

	"github.com/msf-gateway/msf/test/check"
)

func grant(w http.ResponseWriter, token string) {
	w.Header().Set("Content-Type", "application/json")
	_, _ = fmt.Fprintf(w, `{"access_token":%q,"expires_in":3600}`, token)
}

// TS 29.510 clause 6.2.8, and TS 29.500 clause 6.7.3.
func TestAChallengedRequestIsNotRepeatedWithoutANewToken(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		n := newNetwork(t)
		var seen []string
		n.serve("192.0.2.30:80", func(_ int, w http.ResponseWriter, r *http.Request) {
			if r.URL.Path == "/oauth2/token" {
				seen = append(seen, string(check.Must(io.ReadAll(r.Body))))
				grant(w, "same")
				return
			}
			seen = append(seen, "GET "+r.Header.Get("Authorization"))
			w.Header().Set("WWW-Authenticate", `Bearer realm="http://192.0.2.30/nnrf-disc/v1"`)
			w.WriteHeader(http.StatusUnauthorized)
		})
		c := connect(t, Options{NRF: n.newNRF(nil), Type: "MB_SMF", Services: []string{"svc"}})

		for range 2 {
			_, err := c.Instances(t.Context())
			check.Contains(t, fmt.Sprint(err), "NRF: status 401")
		}

		const asked = "grant_type=client_credentials&nfInstanceId=" + ownID +
			"&nfType=MBSF&scope=nnrf-disc&targetNfType=NRF"
		want := []string{"GET ", asked, "GET Bearer same", asked, "GET Bearer same", asked}
		check.Equal(t, "the requests", seen, want)
	})
}

func TestAChallengeEndsIfNoTokenCanBeHad(t *testing.T) {
	for challenge, holds := range map[string]bool{"": false, `Bearer realm="http://192.0.2.31/svc/v1"`: true} {
		synctest.Test(t, func(t *testing.T) {
			n := newNetwork(t)
			n.serve("192.0.2.30:80", func(_ int, w http.ResponseWriter, r *http.Request) { http.NotFound(w, r) })
			n.serve("192.0.2.31:80", func(call int, w http.ResponseWriter, _ *http.Request) {
				if call == 1 {
					w.Header().Set("WWW-Authenticate", challenge)
					w.WriteHeader(http.StatusUnauthorized)
				}
			})
			c := connect(t, Options{URL: urlOf("http://192.0.2.31"), NRF: n.newNRF(nil), Dial: n.dial})
			isSent := func() bool {
				_, err := post(t.Context(), c)
				return !errors.Is(err, errNoToken)
			}

			check.Equal(t, "repeated without a token", isSent(), false)
			check.Equal(t, "the next is sent", isSent(), !holds)
			time.Sleep(challengeLifetime)
			isSent()
			check.Equal(t, "a later one is sent", isSent(), true)
		})
	}
}

func TestARefusedTokenIsNoVerdictOnTheRequest(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		c, calls := serveInMemory(t, func(_ int, w http.ResponseWriter, _ *http.Request) {
			w.Header().Set("WWW-Authenticate", `Bearer error="insufficient_scope"`)
			w.WriteHeader(http.StatusForbidden)
		})

		_, err := post(t.Context(), c)

		check.Is(t, "the error", err, ErrNotSent)
		check.Equal(t, "its status", ProblemIn(err).Status, 0)
		check.Equal(t, "requests", calls.Load(), 1)
	})
}

func TestNoProxyIsTakenFromTheEnvironment(t *testing.T) {
	t.Setenv("HTTP_PROXY", "http://127.0.0.1:3128")
	n := newNetwork(t)
	proxy := n.serve("127.0.0.1:3128", answerOK)
	n.serve("192.0.2.7:80", func(_ int, w http.ResponseWriter, _ *http.Request) { grant(w, "t") })
	producer := n.serve("192.0.2.31:80", answerOK)
	auth := &OAuth2{URL: urlOf("http://192.0.2.7/token")}

	check.Must(post(t.Context(), connect(t, Options{URL: urlOf("http://192.0.2.31"), OAuth2: auth, Dial: n.dial})))

	check.Equal(t, "requests at the producer", producer.Load(), 1)
	check.Equal(t, "requests at the proxy", proxy.Load(), 0)
}

func FuzzChallenge(f *testing.F) {
	f.Add(`Bearer realm="r", error="insufficient_scope", scope="svc svc:things other"`)
	f.Fuzz(func(t *testing.T, challenge string) {
		var c challenges
		c.add(http.MethodGet, Response{header: http.Header{"Www-Authenticate": {challenge}}})
		scope := c.scopeFor([]string{"svc"})
		check.Equal(t, scope+" is only of our service", ownScopes.MatchString(scope), true)
	})
}

var ownScopes = regexp.MustCompile(`^svc( svc:[\w:-]*)*$`)
