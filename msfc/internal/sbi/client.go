// Package sbi is the transport of the 5G service-based interfaces (TS 29.500): HTTP/2, redirection,
// overload, access tokens and the NRF. It knows nothing of MBS.
//
// Start with [Client.Do] in client.go, which decides whether a request is repeated. roundtrip.go
// sends one HTTP request, and decides whether one that failed can have reached the producer.
// connections.go decides when the producer may have restarted. instance.go orders what the NRF
// lists, and scp.go has all that differs with a proxy.
package sbi

import (
	"cmp"
	"context"
	"crypto/tls"
	"encoding/json"
	"errors"
	"fmt"
	"hash/maphash"
	"net"
	"net/http"
	"net/url"
	"sync/atomic"
	"time"

	"github.com/msf-gateway/msf/internal/certs"
	"github.com/msf-gateway/msf/internal/trace"
)

const (
	// MaxBody is the longest answer or notification that is read, in octets.
	MaxBody = 4 << 20
	// maxAttempts bounds the redirections and repeats of one request.
	maxAttempts = 5
	// userAgent is our NF type alone. TS 29.500 table 5.2.2.2-1 lets more follow, but the SCP of
	// Open5GS refuses a request that has more.
	userAgent = ownNFType
	ownNFType = "MBSF"
)

var (
	// ErrNotSent marks a request that the producer has certainly not carried out.
	ErrNotSent = errors.New("not sent")
	// ErrGenerationEnded is why a request that is bound to a [Generation] was not sent.
	ErrGenerationEnded = errors.New("the producer may have restarted")

	errNoInstance = errors.New("no producer has been chosen")
)

func notSent(why error) error { return fmt.Errorf("%w: %w", ErrNotSent, why) }

// Options configures a [Client].
type Options struct {
	// URL is the producer's apiRoot. Without one, the NRF finds the producer, or else the SCP does.
	URL *url.URL
	// SCP, if set, is the apiRoot of the proxy that takes every request. TLS is then for that proxy.
	SCP *url.URL
	TLS *tls.Config
	// Type and Services describe the producer to the NRF. Instance narrows the search.
	Type     string
	Services []string
	Instance string
	NRF      *NRF
	// OAuth2 has every request carry a token. Without it, the NRF is asked for one once the producer demands that.
	OAuth2 *OAuth2
	// OwnID is our NF instance ID.
	OwnID string
	// Priority is the message priority of TS 29.500 clause 6.8.
	Priority uint8
	// Confirm, if set, is called before each request. If it fails, the request is not sent.
	Confirm func(context.Context) error
	// NoteHandshake, if set, is told of each connection. [Client.Reconfigure] does not change it.
	NoteHandshake func(certs.Handshake)
	// Dial, if set, takes the place of the host's network. [Client.Reconfigure] does not change it.
	Dial func(ctx context.Context, network, address string) (net.Conn, error)
	// Tap, if set, gets the requests to the producer, and those for its tokens and its discovery.
	Tap *trace.Tap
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
	failed    failedRoots
	tokens    tokenCache
	overload  overloadPause
}

// NewClient returns a client that connects when it is first used.
func NewClient(options Options) *Client {
	c := &Client{
		Connections: newConnections(options.TLS),
		discovery:   discoveryCache{mu: newContextMutex(), ranker: ranker{seed: maphash.MakeSeed()}},
		failed:      failedRoots{at: map[string]time.Time{}},
		tokens:      tokenCache{fetching: newContextMutex()},
	}
	if options.Dial != nil {
		c.connect = options.Dial
	}
	if options.NoteHandshake != nil {
		c.noteHandshake = options.NoteHandshake
	}
	c.options.Store(&options)
	return c
}

// Reconfigure applies new options. While they name the same producer, the connection and the
// generation go on, and new certificates are used for the next connection.
func (c *Client) Reconfigure(options Options) {
	old := c.options.Swap(&options)
	c.tlsConfig.Store(options.TLS)
	c.tokens.challenges.clear()
	scpFindsAnother := options.SCP != nil && old.Instance != options.Instance
	if !sameURLAndSCP(old, &options) || scpFindsAnother {
		c.SuspectRestart()
		c.transport.CloseIdleConnections()
	}
}

// Request is one operation.
type Request struct {
	Method string
	// Service and Path name a resource under the apiRoot, unless URL does.
	Service, Path, URL string
	// Instance is the producer, if the options have it discovered.
	Instance *Instance
	// HasAlternative says that the caller has another instance to try, so this one is not waited for long.
	HasAlternative bool
	// Creates lowers the priority by one, since what exists goes first (TS 29.500 clause 6.8.4).
	Creates bool
	// Body is sent as JSON, or as a JSON Patch with PATCH.
	Body any
	// Generation, unless 0, keeps the request from being sent in any other generation.
	Generation Generation
	// GracePeriod is how long the answer is still awaited if the context ends after the
	// request has been sent.
	GracePeriod time.Duration

	// tap, if set, takes the place of the one in the options.
	tap *trace.Tap
}

// Response is an answer with a 2xx status.
type Response struct {
	Status int
	// Location is absolute, or empty if the answer has none that can be used.
	Location string
	// Generation is the one in which the request was sent. It is also set with a [Problem].
	Generation Generation

	header  http.Header
	body    []byte
	bodyErr error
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

// outgoing is a request on its way to one apiRoot, which may take several attempts.
type outgoing struct {
	Request
	options *Options
	// root is the apiRoot that was chosen, if there was a choice.
	root    string
	to, scp *url.URL
	json    []byte
	// hasAlternative says that there is another apiRoot or instance to try.
	hasAlternative bool
	redirected     bool
	// token is the access token of the present attempt.
	token string
	// challenged is set by the first demand for a token, so that only one new token is tried.
	challenged bool
}

// Do sends a request, and follows 307, 308 and Retry-After while ctx allows. It tries the producer's next
// address only if the request has not reached the one before. An error is a [Problem], or wraps
// [ErrNotSent], or else leaves the outcome unknown.
func (c *Client) Do(ctx context.Context, request Request) (response Response, err error) {
	options := c.options.Load()
	var body []byte
	if request.Body != nil {
		body, err = json.Marshal(request.Body)
		if err != nil {
			return Response{}, notSent(err)
		}
	}

	roots, rest := c.locate(options, request)
	err = notSent(errNoInstance)
	for i, root := range roots {
		out := &outgoing{Request: request, options: options, root: root, scp: options.SCP, json: body}
		out.hasAlternative = request.HasAlternative || i < len(roots)-1
		out.to, err = url.Parse(root + rest)
		if err != nil {
			return Response{}, notSent(err)
		}
		response, err = c.exchange(ctx, out)
		if !IsUnreachable(err) || ctx.Err() != nil {
			break
		}
	}
	return response, err
}

// locate returns the apiRoots to try in turn, and the rest of a request's URL. Each address of an
// instance leads to the same resources (TS 29.500 clause 6.5.3.3).
func (c *Client) locate(options *Options, request Request) (roots []string, rest string) {
	if request.URL == "" {
		return c.rootsOf(options, request.Instance, request.Service), "/" + request.Service + "/v1" + request.Path
	}
	if request.Instance != nil {
		if roots, rest, found := request.Instance.split(request.URL); found {
			return c.failed.putLast(roots), rest
		}
	}
	return []string{""}, request.URL
}

func (c *Client) rootsOf(options *Options, instance *Instance, serviceName string) []string {
	switch {
	case instance != nil:
		return c.failed.putLast(instance.roots[serviceName])
	case options.URL != nil:
		return []string{options.URL.String()}
	case options.Discovers() || options.SCP == nil:
		return nil
	}
	return []string{options.SCP.String()}
}

// exchange sends a request until it has an answer that is final.
func (c *Client) exchange(ctx context.Context, out *outgoing) (response Response, err error) {
	for attempt := 1; ; attempt++ {
		if err := c.overload.wait(ctx, out.Request); err != nil {
			return Response{}, notSent(err)
		}
		previousToken := out.token
		out.token, err = c.accessToken(ctx, out.options, out.Method)
		if err != nil {
			return Response{}, notSent(err)
		}
		if wantsToken(response) && out.token == previousToken {
			return response, c.errorOf(out, response)
		}

		response, err = c.roundTrip(ctx, out)
		if err != nil || response.Status/100 == 2 {
			return response, err
		}
		retry := c.handleFailure(out, response)
		if !retry || attempt == maxAttempts {
			return response, c.errorOf(out, response)
		}
	}
}

// handleFailure acts on an answer that is no success, and reports whether to send the request again.
func (c *Client) handleFailure(out *outgoing, response Response) (retry bool) {
	if wantsToken(response) {
		c.tokens.challenges.add(out.Method, response)
		c.tokens.discard(out.token)
		retry = !out.challenged
		out.challenged = true
		return retry
	}
	switch response.Status {
	case http.StatusTemporaryRedirect, http.StatusPermanentRedirect:
		return out.redirect(response)
	case http.StatusTooManyRequests, http.StatusServiceUnavailable:
		paused := c.overload.begin(out.Request, response.header.Get("Retry-After"))
		return paused && !forbidsRetry(response.header)
	}
	return false
}

// redirect readdresses a request, and reports whether the answer has said where to.
func (out *outgoing) redirect(response Response) bool {
	if scp, redirected := nextSCP(out.scp, response); redirected {
		out.scp = cmp.Or(scp, out.scp)
		return scp != nil
	}
	to, err := url.Parse(response.Location)
	out.to = to
	out.redirected = true
	return err == nil && response.Location != ""
}

// errorOf returns the error for a final answer that is no success.
func (c *Client) errorOf(out *outgoing, response Response) error {
	problem := problemOf(response, out.token)
	var err error = problem
	if out.scp != nil {
		err = cmp.Or(errorOfSCP(problem, response.header), err)
	}

	switch {
	case IsUnreachable(err) || MayHaveHappened(err):
		// A proxy has lost the producer, and our connection to the proxy does not show it.
		c.SuspectRestart()
		c.noteFailure(out)
	case wantsToken(response) && response.Status == http.StatusForbidden:
		// It is no Problem, or it would be taken for a verdict on what the request asks.
		return notSent(fmt.Errorf("%w: %s", errTokenRefused, problem.Error()))
	case wantsToken(response) && out.token == "":
		return fmt.Errorf("%w; it wants an access token, so add nrf.url or oauth2", err)
	}
	return err
}

// noteFailure has the next request prefer another address, and ask the NRF again.
func (c *Client) noteFailure(out *outgoing) {
	c.failed.add(out.root)
	c.discovery.unreachable.Store(true)
}
