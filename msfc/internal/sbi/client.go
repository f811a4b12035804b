// Package sbi is the transport of the 5G service-based interfaces (TS 29.500): HTTP/2, redirection,
// overload, access tokens and the NRF. It knows nothing of MBS.
//
// Start with [Client.Do] in client.go, which decides whether a request is repeated. roundtrip.go
// sends one HTTP request, and decides whether one that failed can have reached the producer.
// connections.go decides when the producer may have restarted.
package sbi

import (
	"context"
	"crypto/tls"
	"encoding/json"
	"errors"
	"fmt"
	"net"
	"net/http"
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
	userAgent = ownNFType + "-msfc"
	ownNFType = "MBSF"
)

var (
	// ErrNotSent marks a request that the producer has certainly not carried out.
	ErrNotSent = errors.New("not sent")
	// ErrGenerationEnded is why a request that is bound to a [Generation] was not sent.
	ErrGenerationEnded = errors.New("the producer may have restarted")
)

func notSent(why error) error { return fmt.Errorf("%w: %w", ErrNotSent, why) }

// Options configures a [Client].
type Options struct {
	// URL is the producer's apiRoot. Without one, the NRF finds the producer.
	URL *url.URL
	TLS *tls.Config
	// Type and Services describe the producer to the NRF. Instance narrows the search.
	Type     string
	Services []string
	Instance string
	NRF      *NRF
	OAuth2   *OAuth2
	// Confirm, if set, is called before each request. If it fails, the request is not sent.
	Confirm func(context.Context) error
	// Dial, if set, takes the place of the host's network. [Client.Reconfigure] does not change it.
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
	*Connections
	options   atomic.Pointer[Options]
	discovery discoveryCache
	tokens    tokenCache
	overload  overloadPause
}

// NewClient returns a client that connects when it is first used.
func NewClient(options Options) *Client {
	c := &Client{
		Connections: newConnections(options.TLS),
		discovery:   discoveryCache{mu: newContextMutex()},
		tokens:      tokenCache{fetching: newContextMutex()},
	}
	if options.Dial != nil {
		c.connect = options.Dial
	}
	c.options.Store(&options)
	return c
}

// Reconfigure applies new options. While they name the same producer, the connection and the
// generation go on, and new certificates are used for the next connection.
func (c *Client) Reconfigure(options Options) {
	old := c.options.Swap(&options)
	c.tlsConfig.Store(options.TLS)
	if fmt.Sprint(old.URL) != fmt.Sprint(options.URL) {
		c.SuspectRestart()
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
	// Generation, unless 0, keeps the request from being sent in any other generation.
	Generation Generation
	// GracePeriod is how long the answer is still awaited if the context ends after the
	// request has been sent.
	GracePeriod time.Duration
}

// Response is an answer with a 2xx status.
type Response struct {
	Status int
	// Location is absolute, or empty if the answer has none that can be used.
	Location string
	// Generation is the one in which the request was sent. It is also set with a [Problem].
	Generation Generation

	retryAfter string
	body       []byte
	bodyErr    error
}

// Decode reads the body, which may not have arrived whole.
func (r Response) Decode(into any) error {
	err := r.bodyErr
	if err == nil {
		err = json.Unmarshal(r.body, into)
	}
	if err != nil {
		return fmt.Errorf("unreadable answer with status %d: %w", r.Status, err)
	}
	return nil
}

// outgoing is a request on its way, which may take several attempts.
type outgoing struct {
	Request
	to   *url.URL
	json []byte
	// token is the access token of the present attempt.
	token string
	// tokenRejected is set by the first 401, so that only one new token is tried.
	tokenRejected bool
}

// Do sends a request, and follows 307, 308 and Retry-After while ctx allows. An error
// is a [Problem], or wraps [ErrNotSent], or else leaves the outcome unknown.
func (c *Client) Do(ctx context.Context, request Request) (Response, error) {
	out, err := c.prepare(ctx, request)
	if err != nil {
		return Response{}, notSent(err)
	}

	for attempt := 1; ; attempt++ {
		if err := c.overload.wait(ctx); err != nil {
			return Response{}, notSent(err)
		}
		out.token, err = c.accessToken(ctx)
		if err != nil {
			return Response{}, notSent(err)
		}

		response, err := c.roundTrip(ctx, out)
		if err != nil || response.Status/100 == 2 {
			return response, err
		}
		retry := c.handleFailure(out, response)
		if !retry || attempt == maxAttempts {
			return response, problemOf(response, out.token)
		}
	}
}

// prepare finds the URL of a request, and encodes its body.
func (c *Client) prepare(ctx context.Context, request Request) (*outgoing, error) {
	if request.URL == "" {
		root, err := c.apiRoot(ctx, request.Service)
		if err != nil {
			return nil, err
		}
		request.URL = root + "/" + request.Service + "/v1" + request.Path
	}
	to, err := url.Parse(request.URL)
	if err != nil {
		return nil, err
	}

	out := &outgoing{Request: request, to: to}
	if request.Body != nil {
		out.json, err = json.Marshal(request.Body)
	}
	return out, err
}

// handleFailure acts on an answer that is no success, and reports whether to send the request again.
func (c *Client) handleFailure(out *outgoing, response Response) (retry bool) {
	switch response.Status {
	case http.StatusTemporaryRedirect, http.StatusPermanentRedirect:
		to, err := url.Parse(response.Location)
		out.to = to
		return err == nil && response.Location != ""
	case http.StatusUnauthorized:
		c.tokens.discard(out.token)
		retry = out.token != "" && !out.tokenRejected
		out.tokenRejected = true
		return retry
	case http.StatusTooManyRequests, http.StatusServiceUnavailable:
		return c.overload.begin(response.retryAfter)
	case http.StatusBadGateway, http.StatusGatewayTimeout:
		// A proxy has lost the producer, and our connection to the proxy does not show it.
		c.SuspectRestart()
	}
	return false
}
