package sbi

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"net/http"
	"net/url"
	"reflect"
	"sync/atomic"
	"time"

	"golang.org/x/oauth2"
	"golang.org/x/oauth2/clientcredentials"

	"github.com/msf-gateway/msf/internal/certs"
	"github.com/msf-gateway/msf/internal/trace"
	"github.com/msf-gateway/msf/msfc/internal/tracehttp"
)

const (
	// renewTimeout is how long a request waits for a newer token or address, while the one
	// that we have is still usable. After a failure, no request waits again for renewPause.
	renewTimeout = 500 * time.Millisecond
	renewPause   = 5 * time.Second
)

var (
	errNoToken      = errors.New("access token")
	errTokenRefused = errors.New("the access token is refused")
)

// OAuth2 says where access tokens come from (RFC 6749 clause 4.4).
type OAuth2 struct {
	// URL is the token endpoint. Without one it is the NRF's (TS 29.510 clause 5.4).
	URL              *url.URL
	ClientID, Secret string
	// Scope replaces the names of the producer's services.
	Scope string
}

type tokenCache struct {
	// fetching is held while a token is fetched, so that only one request does that.
	fetching   contextMutex
	current    atomic.Pointer[token]
	challenges challenges
}

type token struct {
	fetchedWith *Options
	text        string
	// renewAt is when a new token is asked for. If that fails, this one serves until it expires.
	renewAt, expires time.Time
}

// matches reports whether there is a token, and the options would ask for the same one.
func (t *token) matches(options *Options) bool {
	if t == nil {
		return false
	}
	if t.fetchedWith == options {
		return true
	}
	sameServer := options.auth().URL != nil || t.fetchedWith.NRF == options.NRF
	return sameServer && reflect.DeepEqual(t.fetchedWith.OAuth2, options.OAuth2)
}

// auth returns where tokens come from, whether they are configured or demanded.
func (o *Options) auth() *OAuth2 { return cmp.Or(o.OAuth2, &OAuth2{}) }

// discard drops a token that the producer has rejected, unless a newer one has replaced it.
func (c *tokenCache) discard(text string) {
	current := c.current.Load()
	if current != nil && current.text == text {
		c.current.CompareAndSwap(current, nil)
	}
}

// accessToken returns "" if the producer needs no token.
func (c *Client) accessToken(ctx context.Context, options *Options, method string) (string, error) {
	demanded := options.NRF != nil && c.tokens.challenges.has(method)
	if options.OAuth2 == nil && !demanded {
		return "", nil
	}
	cached := c.tokens.current.Load()
	if cached.matches(options) && time.Now().Before(cached.renewAt) {
		return cached.text, nil
	}

	text, err := c.tokens.renew(ctx, options)
	if err != nil {
		c.tokens.challenges.dropExpired()
		return "", fmt.Errorf("%w: %w", errNoToken, err)
	}
	return text, nil
}

// renew fetches a token, unless another request has just done so. If that fails, it returns
// the old token for as long as that is valid.
func (c *tokenCache) renew(ctx context.Context, options *Options) (string, error) {
	if err := c.fetching.lock(ctx); err != nil {
		return "", err
	}
	defer c.fetching.unlock()

	old := c.current.Load()
	oldIsUsable := old.matches(options) && time.Now().Before(old.expires)
	if oldIsUsable {
		if time.Now().Before(old.renewAt) {
			return old.text, nil
		}
		var cancel context.CancelFunc
		ctx, cancel = context.WithTimeout(ctx, renewTimeout)
		defer cancel()
	}

	scope := cmp.Or(options.auth().Scope, c.challenges.scopeFor(options.Services))
	next, err := fetchToken(ctx, options, scope)
	if err != nil {
		if !oldIsUsable {
			return "", err
		}
		pause := min(renewPause, time.Until(old.expires))
		next = &token{fetchedWith: options, text: old.text, renewAt: time.Now().Add(pause), expires: old.expires}
	}
	c.current.Store(next)
	return next.text, nil
}

func fetchToken(ctx context.Context, producer *Options, scope string) (*token, error) {
	if err := producer.confirm(ctx); err != nil {
		return nil, err
	}

	request, client := tokenRequest(producer, scope)
	granted, err := request.Token(context.WithValue(ctx, oauth2.HTTPClient, client))
	if refusal, ok := errors.AsType[*oauth2.RetrieveError](err); ok {
		code := redact(refusal.ErrorCode, producer.auth().Secret)
		return nil, fmt.Errorf("status %d, error %.64q", refusal.Response.StatusCode, code)
	}
	if err != nil {
		return nil, err
	}

	lifetime := time.Hour
	if !granted.Expiry.IsZero() {
		lifetime = time.Until(granted.Expiry)
	}
	return &token{
		fetchedWith: producer,
		text:        granted.AccessToken,
		renewAt:     time.Now().Add(lifetime / 4 * 3),
		expires:     time.Now().Add(lifetime),
	}, nil
}

// tokenRequest returns the request for a token to a producer, and the client that sends it.
func tokenRequest(producer *Options, scope string) (*clientcredentials.Config, *http.Client) {
	auth := producer.auth()
	request := &clientcredentials.Config{
		ClientID:     auth.ClientID,
		ClientSecret: auth.Secret,
		AuthStyle:    oauth2.AuthStyleInParams,
		Scopes:       []string{scope},
	}
	if auth.Secret != "" {
		request.AuthStyle = oauth2.AuthStyleInHeader
	}

	client := &http.Client{CheckRedirect: func(next *http.Request, via []*http.Request) error {
		if len(via) == maxAttempts || Resolve(request.TokenURL, next.URL.String()) == "" {
			return errors.New("bad redirection")
		}
		return nil
	}}
	if auth.URL != nil {
		request.TokenURL = auth.URL.String()
		tlsConfig := producer.TLS.Clone()
		hop := producer.FirstHop()
		if hop == nil || hop.Hostname() != auth.URL.Hostname() {
			tlsConfig = certs.WithoutServerName(producer.TLS)
		}
		// An authorization server outside the core may know only HTTP/1.1. No proxy is taken from the environment.
		transport := &http.Transport{
			DialContext:       producer.Dial,
			TLSClientConfig:   tlsConfig,
			ForceAttemptHTTP2: true,
			DisableKeepAlives: true,
		}
		client.Transport = tracehttp.Transport{Base: transport, Tap: producer.Tap}
		return request, client
	}

	nrf := producer.NRF
	request.TokenURL = nrf.options.URL.String() + tokenPath
	request.EndpointParams = url.Values{
		"nfInstanceId": {nrf.options.InstanceID},
		"nfType":       {ownNFType},
		"targetNfType": {producer.Type},
	}
	client.Transport = tokenTransport{nrf: nrf.discovery, tap: producer.Tap.For(NRFName)}
	return request, client
}

// tokenTransport sends a request for a token the way that other requests go to the NRF.
type tokenTransport struct {
	nrf *Client
	tap *trace.Tap
}

func (t tokenTransport) RoundTrip(original *http.Request) (*http.Response, error) {
	options := t.nrf.options.Load()
	out := outgoing{options: options, scp: options.SCP}
	request := original.Clone(original.Context())
	out.setHeaders(request)
	return tracehttp.Transport{Base: t.nrf.transport, Tap: t.tap}.RoundTrip(request)
}
