package sbi

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"net/http"
	"net/url"
	"strings"
	"sync/atomic"
	"time"

	"golang.org/x/oauth2"
	"golang.org/x/oauth2/clientcredentials"
)

// OAuth2 says where access tokens come from (RFC 6749 clause 4.4).
type OAuth2 struct {
	// URL is the token endpoint. Without one it is the NRF's (TS 29.510 clause 5.4).
	URL              *url.URL
	ClientID, Secret string
	// Scope replaces the names of the producer's services.
	Scope string
}

type tokens struct {
	turn    turn
	current atomic.Pointer[token]
}

type token struct {
	text string
	// renew is when a new one is asked for. This one serves until expires, if that fails.
	renew, expires time.Time
}

func (t *tokens) reject(text string) {
	if current := t.current.Load(); current != nil && current.text == text {
		t.current.CompareAndSwap(current, nil)
	}
}

// token returns an access token, or "" if the producer needs none.
func (c *Client) token(ctx context.Context) (string, error) {
	if c.o.OAuth2 == nil {
		return "", nil
	}
	if t := c.tokens.current.Load(); t != nil && time.Now().Before(t.renew) {
		return t.text, nil
	}
	if err := c.tokens.turn.take(ctx); err != nil {
		return "", fmt.Errorf("access token: %w", err)
	}
	defer c.tokens.turn.give()
	old := c.tokens.current.Load()
	usable := old != nil && time.Now().Before(old.expires)
	if usable && time.Now().Before(old.renew) {
		return old.text, nil
	} else if usable {
		var cancel context.CancelFunc
		ctx, cancel = context.WithTimeout(ctx, renewTime)
		defer cancel()
	}
	fresh, err := c.fetchToken(ctx)
	if err != nil && !usable {
		return "", fmt.Errorf("access token: %w", err)
	} else if err != nil {
		fresh = &token{old.text, time.Now().Add(min(renewPause, time.Until(old.expires))), old.expires}
	}
	c.tokens.current.Store(fresh)
	return fresh.text, nil
}

const (
	// renewTime is how long a request waits for a better token or address than the
	// one that we have, and renewPause how long it is until another does.
	renewTime  = 500 * time.Millisecond
	renewPause = 5 * time.Second
)

func (c *Client) fetchToken(ctx context.Context) (*token, error) {
	o := c.o.OAuth2
	config := clientcredentials.Config{
		ClientID: o.ClientID, ClientSecret: o.Secret, AuthStyle: oauth2.AuthStyleInParams,
		Scopes: []string{cmp.Or(o.Scope, strings.Join(c.o.Services, " "))},
	}
	if o.Secret != "" {
		config.AuthStyle = oauth2.AuthStyleInHeader
	}
	// An authorization server outside the core may know only HTTP/1.1.
	transport := &http.Transport{TLSClientConfig: c.o.TLS.Clone(), ForceAttemptHTTP2: true, DisableKeepAlives: true}
	if o.URL != nil {
		config.TokenURL = o.URL.String()
	} else {
		transport, config.TokenURL = c.o.NRF.client.transport, c.o.NRF.o.URL.String()+"/oauth2/token"
		config.EndpointParams = url.Values{"nfInstanceId": {c.o.NRF.o.InstanceID}, "nfType": {ownType}, "targetNfType": {c.o.Type}}
	}
	client := &http.Client{Transport: transport, CheckRedirect: func(next *http.Request, via []*http.Request) error {
		if len(via) == maxAttempts || Resolve(config.TokenURL, next.URL.String()) == "" {
			return errors.New("bad redirection")
		}
		return nil
	}}
	got, err := config.Token(context.WithValue(ctx, oauth2.HTTPClient, client))
	if refusal, ok := errors.AsType[*oauth2.RetrieveError](err); ok {
		return nil, fmt.Errorf("status %d, error %.64q", refusal.Response.StatusCode, refusal.ErrorCode)
	} else if err != nil {
		return nil, err
	}
	life := time.Hour
	if !got.Expiry.IsZero() {
		life = time.Until(got.Expiry)
	}
	return &token{got.AccessToken, time.Now().Add(life / 4 * 3), time.Now().Add(life)}, nil
}
