package sbi

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"net/http"
	"net/url"
	"reflect"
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
	// under is the options that it was fetched with.
	under *Options
	text  string
	// renew is when a new one is asked for. This one serves until expires, if that fails.
	renew, expires time.Time
}

// fits reports whether there is a token, and the options would ask for the same.
func (t *token) fits(o *Options) bool {
	return t != nil && (t.under == o || reflect.DeepEqual(t.under.OAuth2, o.OAuth2) && (o.OAuth2.URL != nil || t.under.NRF == o.NRF))
}

func (t *tokens) reject(text string) {
	current := t.current.Load()
	if current != nil && current.text == text {
		t.current.CompareAndSwap(current, nil)
	}
}

// token returns an access token, or "" if the producer needs none.
func (c *Client) token(ctx context.Context) (string, error) {
	o := c.o.Load()
	if o.OAuth2 == nil {
		return "", nil
	}
	t := c.tokens.current.Load()
	if t.fits(o) && time.Now().Before(t.renew) {
		return t.text, nil
	}
	if err := c.tokens.turn.take(ctx); err != nil {
		return "", fmt.Errorf("access token: %w", err)
	}
	defer c.tokens.turn.give()
	old := c.tokens.current.Load()
	usable := old.fits(o) && time.Now().Before(old.expires)
	if usable && time.Now().Before(old.renew) {
		return old.text, nil
	} else if usable {
		var cancel context.CancelFunc
		ctx, cancel = context.WithTimeout(ctx, renewTime)
		defer cancel()
	}
	fresh, err := fetchToken(ctx, o)
	if err != nil && !usable {
		return "", fmt.Errorf("access token: %w", err)
	} else if err != nil {
		fresh = &token{o, old.text, time.Now().Add(min(renewPause, time.Until(old.expires))), old.expires}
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

func fetchToken(ctx context.Context, producer *Options) (*token, error) {
	if err := producer.confirm(ctx); err != nil {
		return nil, err
	}
	o := producer.OAuth2
	config := clientcredentials.Config{
		ClientID: o.ClientID, ClientSecret: o.Secret, AuthStyle: oauth2.AuthStyleInParams,
		Scopes: []string{cmp.Or(o.Scope, strings.Join(producer.Services, " "))},
	}
	if o.Secret != "" {
		config.AuthStyle = oauth2.AuthStyleInHeader
	}
	// An authorization server outside the core may know only HTTP/1.1.
	transport := &http.Transport{TLSClientConfig: producer.TLS.Clone(), ForceAttemptHTTP2: true, DisableKeepAlives: true}
	if o.URL != nil {
		config.TokenURL = o.URL.String()
	} else {
		transport, config.TokenURL = producer.NRF.client.transport, producer.NRF.o.URL.String()+"/oauth2/token"
		config.EndpointParams = url.Values{"nfInstanceId": {producer.NRF.o.InstanceID}, "nfType": {ownType}, "targetNfType": {producer.Type}}
	}
	client := &http.Client{Transport: transport, CheckRedirect: func(next *http.Request, via []*http.Request) error {
		if len(via) == maxAttempts || Resolve(config.TokenURL, next.URL.String()) == "" {
			return errors.New("bad redirection")
		}
		return nil
	}}
	got, err := config.Token(context.WithValue(ctx, oauth2.HTTPClient, client))
	if refusal, ok := errors.AsType[*oauth2.RetrieveError](err); ok {
		return nil, fmt.Errorf("status %d, error %.64q", refusal.Response.StatusCode, without(refusal.ErrorCode, o.Secret))
	} else if err != nil {
		return nil, err
	}
	life := time.Hour
	if !got.Expiry.IsZero() {
		life = time.Until(got.Expiry)
	}
	return &token{producer, got.AccessToken, time.Now().Add(life / 4 * 3), time.Now().Add(life)}, nil
}
