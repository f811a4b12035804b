package sbi

import (
	"fmt"
	"io"
	"net/http"
	"testing"
	"testing/synctest"

	"github.com/msf-gateway/msf/test/check"
)

// throughSCP returns a client of the producer at 192.0.2.31, with an SCP that handle plays.
func throughSCP(t *testing.T, n *network, handle handler) *Client {
	n.serve("scp.example.net:80", handle)
	return connect(t, Options{
		URL:      urlOf("http://192.0.2.31:8000/a/b/c"),
		SCP:      urlOf("http://scp.example.net/1/2/3"),
		Services: []string{"svc"},
		OwnID:    ownID,
		Priority: 7,
		Dial:     n.dial,
	})
}

// TS 29.500 clause 6.10.2.4, example 1, and clauses 6.10.2.5 and 6.10.4.
func TestRoutingThroughAnSCP(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		var seen []string
		c := throughSCP(t, newNetwork(t), func(_ int, w http.ResponseWriter, r *http.Request) {
			seen = append(seen, fmt.Sprint(r.Host, r.URL.RequestURI(), " ", r.Header.Get("3gpp-Sbi-Target-apiRoot"),
				" ", r.Header.Get("3gpp-Sbi-Message-Priority")))
			check.Equal(t, "the peers", r.Header.Get("3gpp-Sbi-NF-Peer-Info"),
				"srcinst="+ownID+"; dstscp=SCP-scp.example.net")
			w.Header().Set("Location", "https://other.example.net/d/svc/v1/things/a%2Fb")
		})

		create := Request{Method: http.MethodPost, Service: "svc", Path: "/things?x=1", Creates: true}
		created := check.Must(c.Do(t.Context(), create))
		check.Must(c.Do(t.Context(), Request{Method: http.MethodDelete, URL: created.Location}))

		check.Equal(t, "the requests", seen, []string{
			"scp.example.net/1/2/3/svc/v1/things?x=1 http://192.0.2.31:8000/a/b/c 8",
			"scp.example.net/1/2/3/svc/v1/things/a%2Fb https://other.example.net/d 7",
		})
	})
}

// TS 29.500 clause 6.10.9.1: the Location of such an answer is ignored.
func TestRedirectionToAnotherSCP(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		n := newNetwork(t)
		var seen string
		n.serve("192.0.2.41:80", func(_ int, _ http.ResponseWriter, r *http.Request) {
			seen = r.URL.Path + " " + r.Header.Get("3gpp-Sbi-Target-apiRoot")
		})
		c := throughSCP(t, n, func(_ int, w http.ResponseWriter, _ *http.Request) {
			w.Header().Set("Location", "http://192.0.2.99/elsewhere")
			w.WriteHeader(http.StatusTemporaryRedirect)
			_, _ = io.WriteString(w, `{"cause":"SCP_REDIRECTION","targetScp":"http://192.0.2.41"}`)
		})

		check.Must(post(t.Context(), c))

		check.Equal(t, "the request", seen, "/svc/v1/things http://192.0.2.31:8000/a/b/c")
	})
}

// TS 29.500 clause 6.10.8, and table 5.2.7.4-1.
func TestErrorsOfTheSCPItself(t *testing.T) {
	own := http.Header{"Server": {"SCP-scp1.operator.com"}}
	relayed := http.Header{"Via": {"2.0 SCP-scp1.operator.com"}}
	cases := []struct {
		problem Problem
		header  http.Header
		want    string
	}{
		{Problem{Status: 504, Cause: "TARGET_NF_NOT_REACHABLE"}, own, "unreachable"},
		{Problem{Status: 504, Cause: "TIMED_OUT_REQUEST"}, own, "unknown"},
		{Problem{Status: 500, Cause: "INSUFFICIENT_RESOURCES"}, own, "unknown"},
		{Problem{Status: 500, Cause: "INSUFFICIENT_RESOURCES"}, relayed, "the producer's"},
		{Problem{Status: 500}, nil, "unknown"},
		{Problem{Status: 500}, relayed, "the producer's"},
		{Problem{Status: 400, Cause: "NF_DISCOVERY_FAILURE"}, nil, "not sent"},
		{Problem{Status: 404}, own, "not sent"},
		{Problem{Status: 404}, nil, "the producer's"},
	}
	for _, c := range cases {
		err := errorOfSCP(&c.problem, c.header)
		got := "not sent"
		switch {
		case err == nil:
			got = "the producer's"
		case IsUnreachable(err):
			got = "unreachable"
		case MayHaveHappened(err):
			got = "unknown"
		}
		check.Equal(t, fmt.Sprint(c.problem, c.header), got, c.want)
	}
}
