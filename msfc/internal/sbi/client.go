// Package sbi is the transport of the 5G service-based interfaces (TS 29.500):
// HTTP/2, redirection, overload, access tokens and the NRF. It knows nothing of MBS.
package sbi

import (
	"bytes"
	"context"
	"crypto/tls"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"net"
	"net/http"
	"net/http/httptrace"
	"net/url"
	"sync/atomic"
	"time"
)

const (
	// MaxBody is the longest answer or notification that is read, in octets.
	MaxBody = 4 << 20
	// maxAttempts bounds the redirections and repeats of one request.
	maxAttempts = 5
	// userAgent starts with our NF type, as TS 29.500 clause 5.2.2.2 asks.
	userAgent = ownType + "-msfc"
	ownType   = "MBSF"
)

// Options configures a [Client].
type Options struct {
	// URL is the producer's apiRoot. Without one, NRF finds it.
	URL *url.URL
	TLS *tls.Config
	// Type and Services describe the producer to the NRF. Instance narrows the search.
	Type     string
	Services []string
	Instance string
	NRF      *NRF
	OAuth2   *OAuth2
	// Confirm, if set, is asked before each request leaves, and its error keeps it back.
	Confirm func(context.Context) error
	// Dial, if set, takes the place of the host's network. It cannot be changed.
	Dial func(ctx context.Context, network, address string) (net.Conn, error)
}

func (o *Options) confirm(ctx context.Context) error {
	if o.Confirm == nil {
		return nil
	}
	return o.Confirm(ctx)
}

// Client talks to one producer.
type Client struct {
	*Link
	o      atomic.Pointer[Options]
	finder finder
	tokens tokens
	pause  pause
}

// NewClient returns a client that connects when it is first used.
func NewClient(o Options) *Client {
	c := &Client{Link: newLink(o.TLS), finder: finder{turn: newTurn()}, tokens: tokens{turn: newTurn()}}
	if o.Dial != nil {
		c.connect = o.Dial
	}
	c.o.Store(&o)
	return c
}

// Reconfigure applies new options. While they name the same producer, the connection and the
// era go on, and new certificates are for the next connection.
func (c *Client) Reconfigure(o Options) {
	old := c.o.Swap(&o)
	c.config.Store(o.TLS)
	if fmt.Sprint(old.URL) != fmt.Sprint(o.URL) {
		c.Doubt()
		c.transport.CloseIdleConnections()
	}
}

// Request is one operation.
type Request struct {
	Method string
	// Service and Path name a resource under the apiRoot, unless URL does.
	Service, Path, URL string
	// Body is sent as JSON, or as a JSON Patch with PATCH.
	Body any
	// Era, unless 0, keeps the request from being sent in any other.
	Era Era
	// Linger is how long the answer is still awaited, if the context ends after the
	// request has left.
	Linger time.Duration
}

// Response is an answer with a 2xx status.
type Response struct {
	Status int
	// Location is absolute, or empty if the answer has none that can be used.
	Location string
	// Era is when the request was sent. It is also set with a [Problem].
	Era Era

	body   []byte
	broken error
}

// Decode reads the body, which may not have arrived whole.
func (r Response) Decode(into any) error {
	err := r.broken
	if err == nil {
		err = json.Unmarshal(r.body, into)
	}
	if err != nil {
		return fmt.Errorf("unreadable answer with status %d: %w", r.Status, err)
	}
	return nil
}

// Do sends a request, and follows 307, 308 and Retry-After while ctx allows. An error
// is a [Problem], or wraps [ErrNotSent], or else leaves the outcome unknown.
func (c *Client) Do(ctx context.Context, r Request) (Response, error) {
	to, body, err := c.prepare(ctx, r)
	if err != nil {
		return Response{}, notSent(err)
	}
	for attempt, renewed := 1, false; ; attempt++ {
		if err := c.pause.wait(ctx); err != nil {
			return Response{}, notSent(err)
		}
		token, err := c.token(ctx)
		if err != nil {
			return Response{}, notSent(err)
		}
		answer, header, err := c.exchange(ctx, r, to, body, token)
		if err != nil || answer.Status/100 == 2 {
			return answer, err
		}
		again := false
		switch answer.Status {
		case http.StatusTemporaryRedirect, http.StatusPermanentRedirect:
			to, err = url.Parse(answer.Location)
			again = err == nil && answer.Location != ""
		case http.StatusUnauthorized:
			c.tokens.reject(token)
			again = token != "" && !renewed
			renewed = true
		case http.StatusTooManyRequests, http.StatusServiceUnavailable:
			again = c.pause.begin(header.Get("Retry-After"))
		case http.StatusBadGateway, http.StatusGatewayTimeout:
			c.Doubt() // A proxy has lost the producer, and our connection does not show it.
		}
		if !again || attempt == maxAttempts {
			return answer, problemOf(answer, token)
		}
	}
}

func (c *Client) prepare(ctx context.Context, r Request) (to *url.URL, body []byte, err error) {
	if r.URL == "" {
		root, err := c.root(ctx, r.Service)
		if err != nil {
			return nil, nil, err
		}
		r.URL = root + "/" + r.Service + "/v1" + r.Path
	}
	to, err = url.Parse(r.URL)
	if err == nil && r.Body != nil {
		body, err = json.Marshal(r.Body)
	}
	return to, body, err
}

// exchange sends one HTTP request.
func (c *Client) exchange(ctx context.Context, r Request, to *url.URL, body []byte, token string) (Response, http.Header, error) {
	if ctx.Err() != nil {
		return Response{}, nil, notSent(context.Cause(ctx))
	}
	if err := c.o.Load().confirm(ctx); err != nil {
		return Response{}, nil, notSent(err)
	}
	var sent atomic.Bool
	var era atomic.Int64
	var on atomic.Pointer[conn]
	own, cancel := context.WithCancelCause(context.WithoutCancel(ctx))
	defer cancel(nil)
	defer context.AfterFunc(ctx, func() {
		if sent.Load() {
			select {
			case <-time.After(r.Linger):
			case <-c.closed:
			case <-own.Done():
			}
		}
		cancel(context.Cause(ctx))
	})()
	traced := httptrace.WithClientTrace(own, &httptrace.ClientTrace{GotConn: func(info httptrace.GotConnInfo) {
		sent.Store(false) // The transport repeats only what the producer says that it has not read.
		on.Store(ours(info.Conn))
		now := c.use(on.Load())
		era.Store(int64(now))
		if r.Era != 0 && r.Era != now {
			cancel(ErrNewEra)
		}
	}, WroteHeaderField: func(string, []string) { sent.Store(true) }})
	request, err := http.NewRequestWithContext(traced, r.Method, to.String(), bytes.NewReader(body))
	if err != nil {
		return Response{}, nil, notSent(err)
	}
	setHeaders(request, body != nil, token)
	answer, err := c.transport.RoundTrip(request)
	if err != nil {
		if own.Err() != nil {
			err = context.Cause(own)
		} else if sent.Load() && !on.Load().heard.Load() {
			sent.Store(false) // A server speaks before it reads a request, so this was only a listener.
		}
		err = fmt.Errorf("%s: %w", to.Host, err)
		if !sent.Load() {
			c.finder.suspect.Store(true)
			err = notSent(err)
		}
		return Response{}, nil, err
	}
	defer answer.Body.Close()
	response := Response{Status: answer.StatusCode, Location: Resolve(to.String(), answer.Header.Get("Location")), Era: Era(era.Load())}
	response.body, response.broken = io.ReadAll(io.LimitReader(answer.Body, MaxBody+1))
	if len(response.body) > MaxBody {
		response.body, response.broken = nil, fmt.Errorf("longer than the limit of %d MiB", MaxBody>>20)
	}
	return response, answer.Header, nil
}

func setHeaders(r *http.Request, hasBody bool, token string) {
	r.Header.Set("User-Agent", userAgent)
	r.Header.Set("Accept", "application/json, application/problem+json")
	if hasBody && r.Method == http.MethodPatch {
		r.Header.Set("Content-Type", "application/json-patch+json")
	} else if hasBody {
		r.Header.Set("Content-Type", "application/json")
	}
	if token != "" {
		r.Header.Set("Authorization", "Bearer "+token)
	}
}

// Resolve makes a reference absolute. It returns "" for one that is not HTTP, is too
// long, or would leave TLS.
func Resolve(base, reference string) string {
	const maxLength = 2048
	from, err := url.Parse(base)
	if err != nil || reference == "" || len(reference) > maxLength {
		return ""
	}
	to, err := from.Parse(reference)
	if err != nil || to.Hostname() == "" || to.User != nil || to.Scheme != "https" && to.Scheme != from.Scheme {
		return ""
	}
	return to.String()
}

// turn is a lock whose wait ends with a context.
type turn chan struct{}

func newTurn() turn { return make(turn, 1) }

func (t turn) take(ctx context.Context) error {
	select {
	case t <- struct{}{}:
		return nil
	case <-ctx.Done():
		return context.Cause(ctx)
	}
}

func (t turn) give() { <-t }

var (
	// ErrNotSent marks a request that the producer has certainly not carried out.
	ErrNotSent = errors.New("not sent")
	// ErrNewEra is why a request that names an era was not sent.
	ErrNewEra = errors.New("the producer may have restarted")
)

func notSent(why error) error { return fmt.Errorf("%w: %w", ErrNotSent, why) }
