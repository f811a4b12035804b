package msfctl

import (
	"context"
	"crypto/tls"
	"crypto/x509"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"maps"
	"net/http"
	"net/netip"
	"net/url"
	"strings"
	"syscall"
	"time"

	"github.com/msf-gateway/msf/internal/api"
	"github.com/msf-gateway/msf/internal/config"
	"github.com/msf-gateway/msf/internal/daemon"
)

const (
	// maxAnswer is several times the largest page.
	maxAnswer      = 64 << 20
	completionTime = 2 * time.Second
)

// client calls the API. It takes no proxy and follows no redirect, so a token goes
// only where it was told to.
type client struct {
	server    string
	token     string
	timeout   time.Duration
	transport *http.Transport
}

func (t *tool) newClient(server string) (*client, error) {
	if !strings.Contains(server, "://") {
		server = "http://" + server
	}
	u, err := url.Parse(server)
	if err != nil || u.Scheme != "http" && u.Scheme != "https" || u.Hostname() == "" || u.User != nil || strings.ContainsAny(server, "?#") {
		return nil, errors.New("--server: want a URL such as http://127.0.0.1:9868 or https://msfc.example.net:9868, without a user name")
	}
	c := &client{server: strings.TrimRight(u.String(), "/"), timeout: t.timeout, transport: &http.Transport{}}
	c.transport.TLSClientConfig, err = t.readTLS()
	if err != nil || t.tokenFile == "" {
		return c, err
	}
	addr, _ := netip.ParseAddr(u.Hostname())
	if u.Scheme == "http" && !addr.IsLoopback() && !strings.EqualFold(u.Hostname(), "localhost") {
		return nil, errors.New("--server: a token is sent to another host only over https")
	}
	text, err := config.ReadText(t.tokenFile)
	if err == nil {
		c.token, err = daemon.ParseToken(string(text))
	} else if errors.Is(err, fs.ErrNotExist) {
		err = errors.New("no such file") // Its name may be the token, given by mistake.
	}
	if err != nil {
		return nil, fmt.Errorf("--token-file: %w", err)
	}
	return c, nil
}

func (t *tool) readTLS() (*tls.Config, error) {
	c := &tls.Config{MinVersion: tls.VersionTLS12}
	if t.ca != "" {
		authorities, err := config.ReadText(t.ca)
		if err != nil {
			return nil, fmt.Errorf("--ca: %w", err)
		}
		c.RootCAs = x509.NewCertPool()
		if !c.RootCAs.AppendCertsFromPEM(authorities) {
			return nil, fmt.Errorf("--ca: %s holds no PEM certificate", t.ca)
		}
	}
	if (t.cert == "") != (t.key == "") {
		return nil, errors.New("--cert and --key go together")
	} else if t.cert == "" {
		return c, nil
	}
	cert, noCert := config.ReadText(t.cert)
	key, noKey := config.ReadText(t.key)
	pair, err := tls.X509KeyPair(cert, key)
	unread := errors.Join(noCert, noKey)
	if unread != nil {
		err = unread
	}
	if err != nil {
		return nil, fmt.Errorf("--cert and --key: %w", err)
	}
	// The server explains a certificate that it does not trust, but only if it is shown it.
	c.GetClientCertificate = func(*tls.CertificateRequestInfo) (*tls.Certificate, error) { return &pair, nil }
	return c, nil
}

// open sends a request, and returns its response if that is a success.
func (c *client) open(ctx context.Context, method, path string, query url.Values) (*http.Response, error) {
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
		return nil, c.unreachable(ctx, err)
	}
	if response.StatusCode/100 == 2 {
		return response, nil
	}
	defer response.Body.Close()
	return nil, c.refusal(response)
}

func (c *client) unreachable(ctx context.Context, err error) error {
	_, untrusted := errors.AsType[x509.UnknownAuthorityError](err)
	_, notTLS := errors.AsType[tls.RecordHeaderError](err)
	advice := ""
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

func (c *client) refusal(response *http.Response) error {
	body, _ := io.ReadAll(io.LimitReader(response.Body, 1<<16)) // The status must do.
	var p api.Problem
	switch {
	case strings.Contains(string(body), "HTTP request to an HTTPS server"):
		return fmt.Errorf("%s: the server has TLS; try https://", c.server)
	case json.Unmarshal(body, &p) != nil || p.Error == "":
		return fmt.Errorf("%s: status %d, and not from msfc's API; is --server its admin.listen?", c.server, response.StatusCode)
	case p.Leader != "":
		return fmt.Errorf("%s; or give --server the URLs of all, with commas between", plain(p.Error))
	case response.StatusCode == http.StatusUnauthorized:
		return fmt.Errorf("%s; see --token-file, or --cert and --key", plain(p.Error))
	}
	return errors.New(plain(p.Error))
}

func (c *client) late() error { return fmt.Errorf("no answer within %s; see --timeout", c.timeout) }

// call reads the answer to a request into what a pointer leads to.
func (c *client) call(ctx context.Context, method, path string, query url.Values, into any) error {
	ctx, cancel := context.WithTimeoutCause(ctx, c.timeout, c.late())
	defer cancel()
	response, err := c.open(ctx, method, path, query)
	if err != nil {
		return err
	}
	defer response.Body.Close()
	if err := json.NewDecoder(io.LimitReader(response.Body, maxAnswer)).Decode(into); err != nil {
		return c.unreachable(ctx, fmt.Errorf("unreadable answer: %w", err))
	}
	return nil
}

func (c *client) get(ctx context.Context, path string, query url.Values, into any) error {
	return c.call(ctx, http.MethodGet, path, query, into)
}

// all returns the items of every page, or the first limit if that is not 0, and how many there are.
func all[T any](ctx context.Context, c *client, path string, filters url.Values, limit int) (items []T, total int, err error) {
	items = []T{}
	query := url.Values{}
	for maps.Copy(query, filters); ; {
		size := api.MaxLimit
		if limit > 0 {
			size = min(size, limit-len(items))
		}
		query.Set("limit", fmt.Sprint(size))
		var page api.Page[T]
		if err := c.get(ctx, path, query, &page); err != nil {
			return nil, 0, err
		}
		items = append(items, page.Items...)
		if page.Next == "" {
			return items, len(items), nil
		}
		if limit > 0 && len(items) >= limit {
			return items, page.Total, nil
		}
		if page.Next == query.Get("after") {
			return nil, 0, fmt.Errorf("%s gives the same page again", c.server)
		}
		query.Set("after", page.Next)
	}
}
