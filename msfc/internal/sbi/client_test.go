package sbi

import (
	"context"
	"crypto/tls"
	"fmt"
	"io"
	"log"
	"net/http"
	"net/http/httptest"
	"net/url"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"github.com/msf-gateway/msf/internal/backoff"
	"github.com/msf-gateway/msf/test/check"
	"github.com/msf-gateway/msf/test/pki"
)

// producer speaks HTTP/2, with room for four requests on a connection.
type producer struct {
	*httptest.Server
	root  *url.URL
	calls atomic.Int32
}

// handler answers a producer's nth request, counted from 1.
type handler func(n int, w http.ResponseWriter, r *http.Request)

func serve(t *testing.T, config *tls.Config, handle handler) *producer {
	p := &producer{}
	p.Server = httptest.NewUnstartedServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		handle(int(p.calls.Add(1)), w, r)
	}))
	p.Config.HTTP2 = &http.HTTP2Config{MaxConcurrentStreams: 4}
	p.Config.ErrorLog = log.New(io.Discard, "", 0)
	p.Config.Protocols = new(http.Protocols)
	p.Config.Protocols.SetUnencryptedHTTP2(true)
	p.Config.Protocols.SetHTTP2(true)
	p.TLS = config
	p.EnableHTTP2 = true
	if config != nil {
		p.StartTLS()
	} else {
		p.Start()
	}
	t.Cleanup(p.Close)
	p.root = check.Must(url.Parse(p.URL))
	return p
}

// serveInMemory returns a client of a producer on which a test under synctest can wait.
func serveInMemory(t *testing.T, handle handler) (client *Client, calls *atomic.Int32) {
	n := newNetwork(t)
	calls = n.serve("producer:80", handle)
	return connect(t, Options{URL: urlOf("http://producer"), Dial: n.dial}), calls
}

func connect(t *testing.T, options Options) *Client {
	c := NewClient(options)
	t.Cleanup(c.Close)
	return c
}

func post(ctx context.Context, c *Client) (Response, error) {
	return c.Do(ctx, Request{Method: http.MethodPost, Service: "svc", Path: "/things", Body: 7})
}

func answerOK(int, http.ResponseWriter, *http.Request) {}

func TestRedirection(t *testing.T) {
	last := serve(t, nil, func(_ int, w http.ResponseWriter, r *http.Request) {
		w.Header().Set("Location", "things/1")
		_, _ = fmt.Fprintf(w, `"%s %s %s %s"`, r.Proto, r.Method, check.Must(io.ReadAll(r.Body)), r.UserAgent())
	})
	first := serve(t, nil, func(n int, w http.ResponseWriter, r *http.Request) {
		if n == 1 {
			http.Redirect(w, r, "/moved", http.StatusTemporaryRedirect)
		} else {
			http.Redirect(w, r, last.URL+"/v2/things", http.StatusPermanentRedirect)
		}
	})
	c := connect(t, Options{URL: first.root})

	answer := check.Must(post(t.Context(), c))
	var text string
	check.OK(t, answer.Decode(&text))
	check.Equal(t, "the request that arrived", text, "HTTP/2.0 POST 7 MBSF")
	check.Equal(t, "the Location", answer.Location, last.URL+"/v2/things/1")

	loop := serve(t, nil, func(_ int, w http.ResponseWriter, r *http.Request) {
		http.Redirect(w, r, "/", http.StatusTemporaryRedirect)
	})
	_, err := post(t.Context(), connect(t, Options{URL: loop.root}))
	check.Equal(t, "the status of a loop", ProblemIn(err).Status, http.StatusTemporaryRedirect)
	check.Equal(t, "its requests", loop.calls.Load(), maxAttempts)
}

func TestTLS(t *testing.T) {
	authority := pki.NewAuthority()
	plain := serve(t, nil, answerOK)
	config := authority.Config("127.0.0.1")
	config.ClientAuth = tls.RequireAndVerifyClientCert
	secure := serve(t, config, func(n int, w http.ResponseWriter, r *http.Request) {
		if n > 1 {
			http.Redirect(w, r, plain.URL, http.StatusTemporaryRedirect)
		}
	})
	c := connect(t, Options{URL: secure.root, TLS: authority.Config("msfc")})

	check.Must(post(t.Context(), c))
	_, err := post(t.Context(), c)
	check.Equal(t, "a redirection out of TLS", ProblemIn(err).Status, http.StatusTemporaryRedirect)
	check.Equal(t, "requests without TLS", plain.calls.Load(), 0)

	untrusting := connect(t, Options{URL: secure.root, TLS: pki.NewAuthority().Config("msfc")})
	_, err = post(t.Context(), untrusting)
	check.Is(t, "another authority", err, ErrNotSent)
	check.Contains(t, err.Error(), "unknown authority")
}

func TestRetryAfter(t *testing.T) {
	synctest.Test(t, testRetryAfter)
}

func testRetryAfter(t *testing.T) {
	var refusedAt time.Time
	c, calls := serveInMemory(t, func(n int, w http.ResponseWriter, _ *http.Request) {
		switch n {
		case 1:
			refusedAt = time.Now()
			w.Header().Set("Retry-After", "1")
			w.WriteHeader(http.StatusServiceUnavailable)
		case 2:
			check.Equal(t, "the pause was kept", time.Since(refusedAt) >= time.Second, true)
		case 3:
			w.Header().Set("Retry-After", "soon")
			w.WriteHeader(http.StatusServiceUnavailable)
		default:
			w.Header().Set("Retry-After", time.Now().Add(time.Hour).UTC().Format(http.TimeFormat))
			w.WriteHeader(http.StatusTooManyRequests)
		}
	})
	ctx, cancel := context.WithTimeout(t.Context(), check.Timeout)
	defer cancel()

	check.Must(post(ctx, c))

	_, err := post(ctx, c)
	check.Equal(t, "without a time", ProblemIn(err).Status, http.StatusServiceUnavailable)

	for range 2 {
		_, err = post(ctx, c)
		check.Is(t, "a pause beyond the deadline", err, ErrNotSent)
	}
	check.Equal(t, "requests", calls.Load(), 4)
	check.Equal(t, "the pause is bounded", time.Until(c.overload.until) <= maxPause, true)
}

func TestAProblemIsQuotedAndShortened(t *testing.T) {
	p := serve(t, nil, func(_ int, w http.ResponseWriter, _ *http.Request) {
		w.WriteHeader(http.StatusForbidden)
		_, _ = io.WriteString(w, `{"status":200,"cause":"A\nB","detail":"`+strings.Repeat("x", 9999)+`"}`)
	})

	_, err := post(t.Context(), connect(t, Options{URL: p.root}))

	check.Equal(t, "the error", err.Error(), `status 403, cause "A\nB": "`+strings.Repeat("x", 200)+`"`)
	check.Equal(t, "may have happened", MayHaveHappened(err), false)
}

func TestGenerations(t *testing.T) {
	p := serve(t, nil, answerOK)
	c := connect(t, Options{URL: p.root})
	generation := c.Generation()
	guarded := Request{Method: http.MethodDelete, URL: p.URL, Generation: generation}

	for range 2 {
		response := check.Must(c.Do(t.Context(), guarded))
		check.Equal(t, "the generation", response.Generation, generation)
	}

	p.CloseClientConnections()
	<-c.RestartSuspected()
	for range 100 {
		_, err := c.Do(t.Context(), guarded)
		check.Is(t, "in the next generation", err, ErrGenerationEnded)
		check.Equal(t, "may have happened", MayHaveHappened(err), false)
	}
	check.Equal(t, "requests", p.calls.Load(), 2)
}

func TestGracePeriod(t *testing.T) {
	for _, gracePeriod := range []time.Duration{0, time.Hour} {
		synctest.Test(t, func(t *testing.T) {
			ctx, cancel := context.WithCancel(t.Context())
			c, _ := serveInMemory(t, func(_ int, _ http.ResponseWriter, r *http.Request) {
				cancel()
				backoff.Sleep(r.Context(), time.Minute)
			})

			_, err := c.Do(ctx, Request{Method: http.MethodPost, Service: "svc", GracePeriod: gracePeriod})
			check.Equal(t, "the answer is missed", err != nil && MayHaveHappened(err), gracePeriod == 0)
		})
	}
}

func TestMoreRequestsThanAConnectionTakes(t *testing.T) {
	p := serve(t, nil, func(int, http.ResponseWriter, *http.Request) { time.Sleep(5 * time.Millisecond) })
	c := connect(t, Options{URL: p.root})
	check.Must(post(t.Context(), c))
	ctx, cancel := context.WithTimeout(t.Context(), check.Timeout)
	defer cancel()

	var group sync.WaitGroup
	for range 100 {
		group.Go(func() {
			if _, err := post(ctx, c); err != nil {
				t.Error(err)
			}
		})
	}
	group.Wait()
}

func TestATokenServerOutsideTheCore(t *testing.T) {
	var status atomic.Int32
	status.Store(http.StatusOK)
	server := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		id, secret, _ := r.BasicAuth()
		w.Header().Set("Content-Type", "application/json")
		w.WriteHeader(int(status.Load()))
		if status.Load() != http.StatusOK {
			_, _ = io.WriteString(w, `{"error":"invalid_client"}`)
			return
		}
		token := strings.Join([]string{id, secret, r.FormValue("grant_type"), r.FormValue("scope")}, ".")
		_, _ = fmt.Fprintf(w, `{"access_token":%q,"expires_in":3600}`, token)
	}))
	defer server.Close()

	p := serve(t, nil, func(n int, w http.ResponseWriter, r *http.Request) {
		if r.Header.Get("Authorization") != "Bearer af.s3.client_credentials.mbs" || n > 2 {
			w.WriteHeader(http.StatusUnauthorized)
		}
	})
	auth := &OAuth2{URL: check.Must(url.Parse(server.URL)), ClientID: "af", Secret: "s3", Scope: "mbs"}
	c := connect(t, Options{URL: p.root, OAuth2: auth})
	check.Must(post(t.Context(), c))

	// A token that is due for renewal serves while no other can be had.
	status.Store(http.StatusBadRequest)
	c.tokens.current.Load().renewAt = time.Now()
	check.Must(post(t.Context(), c))

	_, err := post(t.Context(), c)
	check.Is(t, "without a token", err, ErrNotSent)
	check.Contains(t, err.Error(), `access token: status 400, error "invalid_client"`)
}
