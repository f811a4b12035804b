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
	"time"

	"github.com/msf-gateway/msf/test/check"
	"github.com/msf-gateway/msf/test/pki"
)

// producer speaks HTTP/2, with room for four requests on a connection.
type producer struct {
	*httptest.Server
	root  *url.URL
	calls atomic.Int32
}

func serve(t *testing.T, config *tls.Config, handle func(n int, w http.ResponseWriter, r *http.Request)) *producer {
	p := &producer{}
	p.Server = httptest.NewUnstartedServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) { handle(int(p.calls.Add(1)), w, r) }))
	p.Config.Protocols, p.Config.HTTP2, p.Config.ErrorLog = new(http.Protocols), &http.HTTP2Config{MaxConcurrentStreams: 4}, log.New(io.Discard, "", 0)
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

func connect(t *testing.T, o Options) *Client {
	c := NewClient(o)
	t.Cleanup(c.Close)
	return c
}

func post(ctx context.Context, c *Client) (Response, error) {
	return c.Do(ctx, Request{Method: http.MethodPost, Service: "svc", Path: "/things", Body: 7})
}

func ok(int, http.ResponseWriter, *http.Request) {}

func TestRedirection(t *testing.T) {
	last := serve(t, nil, func(_ int, w http.ResponseWriter, r *http.Request) {
		w.Header().Set("Location", "things/1")
		_, _ = fmt.Fprintf(w, `"%s %s %s %s"`, r.Proto, r.Method, check.Must(io.ReadAll(r.Body)), r.UserAgent())
	})
	first := serve(t, nil, func(n int, w http.ResponseWriter, r *http.Request) {
		http.Redirect(w, r, []string{"/moved", last.URL + "/v2/things"}[min(n-1, 1)], 307+min(n-1, 1))
	})
	answer := check.Must(post(t.Context(), connect(t, Options{URL: first.root})))
	text := ""
	check.OK(t, answer.Decode(&text))
	check.Equal(t, "the answer", []string{text, answer.Location}, []string{"HTTP/2.0 POST 7 MBSF-msfc", last.URL + "/v2/things/1"})

	loop := serve(t, nil, func(_ int, w http.ResponseWriter, r *http.Request) {
		http.Redirect(w, r, "/", http.StatusTemporaryRedirect)
	})
	_, err := post(t.Context(), connect(t, Options{URL: loop.root}))
	check.Equal(t, "a loop", []int{ProblemIn(err).Status, int(loop.calls.Load())}, []int{307, maxAttempts})
}

func TestTLS(t *testing.T) {
	authority := pki.NewAuthority()
	plain := serve(t, nil, ok)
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
	check.Equal(t, "a redirection out of TLS", []int{ProblemIn(err).Status, int(plain.calls.Load())}, []int{307, 0})
	_, err = post(t.Context(), connect(t, Options{URL: secure.root, TLS: pki.NewAuthority().Config("msfc")}))
	check.Is(t, "another authority", err, ErrNotSent)
	check.Contains(t, err.Error(), "unknown authority")
}

func TestRetryAfter(t *testing.T) {
	t.Parallel()
	var asked time.Time
	p := serve(t, nil, func(n int, w http.ResponseWriter, _ *http.Request) {
		if n == 2 {
			check.Equal(t, "the pause was kept", time.Since(asked) >= time.Second, true)
			return
		}
		asked = time.Now()
		w.Header().Set("Retry-After", map[int]string{1: "1", 3: "soon", 4: time.Now().Add(time.Hour).UTC().Format(http.TimeFormat)}[n])
		w.WriteHeader(map[bool]int{true: 503, false: 429}[n < 4])
	})
	c := connect(t, Options{URL: p.root})
	ctx, cancel := context.WithTimeout(t.Context(), check.Patience)
	defer cancel()
	check.Must(post(ctx, c))
	_, err := post(ctx, c)
	check.Equal(t, "without a time", ProblemIn(err).Status, 503)
	for range 2 {
		_, err = post(ctx, c)
		check.Is(t, "a pause beyond the deadline", err, ErrNotSent)
	}
	check.Equal(t, "requests", p.calls.Load(), 4)
	check.Equal(t, "the pause is bounded", time.Until(c.pause.until) <= maxPause, true)
}

func TestTheProducersWordsStayText(t *testing.T) {
	p := serve(t, nil, func(_ int, w http.ResponseWriter, _ *http.Request) {
		w.WriteHeader(http.StatusForbidden)
		_, _ = io.WriteString(w, `{"status":200,"cause":"A\nB","detail":"`+strings.Repeat("x", 9999)+`"}`)
	})
	_, err := post(t.Context(), connect(t, Options{URL: p.root}))
	check.Equal(t, "the error", err.Error(), `status 403, cause "A\nB": "`+strings.Repeat("x", 200)+`"`)
	check.Equal(t, "may have happened", MayHaveHappened(err), false)
}

func TestEras(t *testing.T) {
	p := serve(t, nil, ok)
	c := connect(t, Options{URL: p.root})
	era := c.Era()
	guarded := Request{Method: http.MethodDelete, URL: p.URL, Era: era}
	for range 2 {
		check.Equal(t, "the era", check.Must(c.Do(t.Context(), guarded)).Era, era)
	}
	p.CloseClientConnections()
	<-c.Doubted()
	for range 100 {
		_, err := c.Do(t.Context(), guarded)
		check.Is(t, "in the next era", err, ErrNewEra)
		check.Equal(t, "may have happened", MayHaveHappened(err), false)
	}
	check.Equal(t, "requests", p.calls.Load(), 2)
}

func TestLinger(t *testing.T) {
	for _, linger := range []time.Duration{0, time.Hour} {
		ctx, cancel := context.WithCancel(t.Context())
		p := serve(t, nil, func(_ int, _ http.ResponseWriter, r *http.Request) {
			cancel()
			if linger == 0 {
				<-r.Context().Done()
			}
			time.Sleep(10 * time.Millisecond)
		})
		_, err := connect(t, Options{URL: p.root}).Do(ctx, Request{Method: http.MethodPost, URL: p.URL, Linger: linger})
		check.Equal(t, "the answer is missed", err != nil && MayHaveHappened(err), linger == 0)
	}
}

func TestMoreRequestsThanAConnectionTakes(t *testing.T) {
	p := serve(t, nil, func(int, http.ResponseWriter, *http.Request) { time.Sleep(5 * time.Millisecond) })
	c := connect(t, Options{URL: p.root})
	check.Must(post(t.Context(), c))
	ctx, cancel := context.WithTimeout(t.Context(), check.Patience)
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
		_, _ = fmt.Fprintf(w, `{"access_token":"%s.%s.%s.%s","expires_in":3600}`, id, secret, r.FormValue("grant_type"), r.FormValue("scope"))
	}))
	defer server.Close()
	p := serve(t, nil, func(n int, w http.ResponseWriter, r *http.Request) {
		if r.Header.Get("Authorization") != "Bearer af.s3.client_credentials.mbs" || n > 2 {
			w.WriteHeader(http.StatusUnauthorized)
		}
	})
	c := connect(t, Options{URL: p.root, OAuth2: &OAuth2{URL: check.Must(url.Parse(server.URL)), ClientID: "af", Secret: "s3", Scope: "mbs"}})
	check.Must(post(t.Context(), c))
	// A token that is due serves while no other can be had.
	status.Store(http.StatusBadRequest)
	c.tokens.current.Load().renew = time.Now()
	check.Must(post(t.Context(), c))
	_, err := post(t.Context(), c)
	check.Is(t, "without a token", err, ErrNotSent)
	check.Contains(t, err.Error(), `access token: status 400, error "invalid_client"`)
}
