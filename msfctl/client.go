package msfctl

import (
	"context"
	"crypto/tls"
	"crypto/x509"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"maps"
	"net/http"
	"net/url"
	"strings"
	"syscall"
	"time"

	"github.com/msf-gateway/msf/internal/api"
)

// maxResponseBytes is several times the size of the largest page.
const maxResponseBytes = 64 << 20

// client calls the API of one msfc. It uses no proxy and follows no redirect, so that a token goes only to
// the server that the operator named.
type client struct {
	server    string
	token     string
	timeout   time.Duration
	transport *http.Transport
}

func (t *tool) newClient(server string) (*client, error) {
	serverURL, err := parseServerURL(server)
	if err != nil {
		return nil, err
	}
	tlsConfig, err := t.readTLS()
	if err != nil {
		return nil, err
	}
	token, err := t.readToken(serverURL)
	if err != nil {
		return nil, err
	}
	return &client{
		server:    strings.TrimRight(serverURL.String(), "/"),
		token:     token,
		timeout:   t.timeout,
		transport: &http.Transport{TLSClientConfig: tlsConfig},
	}, nil
}

var errBadServerURL = errors.New(
	"--server: want a URL such as http://127.0.0.1:9868 or https://msfc.example.net:9868, without a user name")

func parseServerURL(text string) (*url.URL, error) {
	if !strings.Contains(text, "://") {
		text = "http://" + text
	}
	parsed, err := url.Parse(text)
	if err != nil {
		return nil, errBadServerURL
	}
	isHTTP := parsed.Scheme == "http" || parsed.Scheme == "https"
	hasExtraParts := parsed.User != nil || strings.ContainsAny(text, "?#")
	if !isHTTP || parsed.Hostname() == "" || hasExtraParts {
		return nil, errBadServerURL
	}
	return parsed, nil
}

// send sends a request, and returns its response if that is a success.
func (c *client) send(ctx context.Context, method, path string, query url.Values) (*http.Response, error) {
	request, err := http.NewRequestWithContext(ctx, method, c.server+api.Root+path, nil)
	if err != nil {
		return nil, err
	}
	request.URL.RawQuery = query.Encode()
	if c.token != "" {
		request.Header.Set("Authorization", "Bearer "+c.token)
	}
	response, err := c.transport.RoundTrip(request)
	if err != nil {
		return nil, c.explainFailure(ctx, err)
	}
	if response.StatusCode/100 == 2 {
		return response, nil
	}
	defer response.Body.Close()
	return nil, c.responseError(response)
}

// explainFailure adds the server, and advice for the common causes, to the error of a request that got no
// usable response.
func (c *client) explainFailure(ctx context.Context, err error) error {
	_, untrusted := errors.AsType[x509.UnknownAuthorityError](err)
	_, notTLS := errors.AsType[tls.RecordHeaderError](err)
	var advice string
	switch {
	case ctx.Err() != nil:
		err = context.Cause(ctx)
	case errors.Is(err, syscall.ECONNREFUSED):
		advice = "; is msfc running, and is --server its admin.listen?"
	case untrusted:
		advice = "; name its authority with --ca"
	case notTLS:
		advice = "; try http://"
	}
	return fmt.Errorf("%s: %w%s", c.server, err, advice)
}

// responseError turns a response that is not a success into an error.
func (c *client) responseError(response *http.Response) error {
	// If the body cannot be read, the status is reported alone.
	body, _ := io.ReadAll(io.LimitReader(response.Body, 1<<16))
	if strings.Contains(string(body), "HTTP request to an HTTPS server") {
		return fmt.Errorf("%s: the server uses TLS; try https://", c.server)
	}
	var problem api.Problem
	err := json.Unmarshal(body, &problem)
	if err != nil || problem.Error == "" {
		return fmt.Errorf("%s: HTTP status %d, which is not from msfc's API; is --server its admin.listen?",
			c.server, response.StatusCode)
	}

	text := escapeControls(problem.Error)
	switch {
	case problem.Leader != "":
		return fmt.Errorf("%s; or give --server the URLs of all members, separated by commas", text)
	case response.StatusCode == http.StatusUnauthorized:
		return fmt.Errorf("%s; see --token-file, or --cert and --key", text)
	}
	return errors.New(text)
}

func (c *client) timeoutError() error {
	return fmt.Errorf("no answer within %s; see --timeout", c.timeout)
}

// call sends a request, and decodes the JSON of the response into the value that into points to.
func (c *client) call(ctx context.Context, method, path string, query url.Values, into any) error {
	ctx, cancel := context.WithTimeoutCause(ctx, c.timeout, c.timeoutError())
	defer cancel()
	response, err := c.send(ctx, method, path, query)
	if err != nil {
		return err
	}
	defer response.Body.Close()
	if err := json.NewDecoder(io.LimitReader(response.Body, maxResponseBytes)).Decode(into); err != nil {
		return c.explainFailure(ctx, fmt.Errorf("unreadable answer: %w", err))
	}
	return nil
}

func (c *client) get(ctx context.Context, path string, query url.Values, into any) error {
	return c.call(ctx, http.MethodGet, path, query, into)
}

// fetchAll reads the pages of a list. It returns every item, or only the first limit if that is not 0, and
// the number of items that match the filters.
func fetchAll[T any](ctx context.Context, c *client, path string, filters url.Values, limit int) ([]T, int, error) {
	items := []T{}
	query := url.Values{}
	maps.Copy(query, filters)
	for {
		pageSize := api.MaxLimit
		if limit > 0 {
			pageSize = min(pageSize, limit-len(items))
		}
		query.Set("limit", fmt.Sprint(pageSize))
		var page api.Page[T]
		if err := c.get(ctx, path, query, &page); err != nil {
			return nil, 0, err
		}
		items = append(items, page.Items...)

		switch {
		case page.Next == "":
			return items, len(items), nil
		case limit > 0 && len(items) >= limit:
			return items, page.Total, nil
		case page.Next == query.Get("after"):
			return nil, 0, fmt.Errorf("%s returned the same page again", c.server)
		}
		query.Set("after", page.Next)
	}
}
