package coordination

import (
	"bytes"
	"context"
	"crypto/tls"
	"encoding/json"
	"fmt"
	"io"
	"net"
	"net/http"
	"time"
)

// requestTimeout is how long a controller may take to answer, a renewal's wait included.
const requestTimeout = 3 * time.Second

// Remote is a server that has the bearer control role.
type Remote struct {
	Name string
	// URL is like https://host:port.
	URL string
	// Announces means that it announces its bearers to our users, and passes their reports on.
	Announces bool
}

// newTransport gives each new connection the certificates that are in force. The timeout covers the handshake too.
func newTransport(currentTLS func() *tls.Config, dialTimeout time.Duration) *http.Transport {
	dial := func(ctx context.Context, network, address string) (net.Conn, error) {
		config := currentTLS().Clone()
		config.NextProtos = httpVersions()
		dialer := tls.Dialer{NetDialer: &net.Dialer{Timeout: dialTimeout}, Config: config}
		return dialer.DialContext(ctx, network, address)
	}
	return &http.Transport{
		DialTLSContext:    dial,
		IdleConnTimeout:   30 * time.Second,
		ForceAttemptHTTP2: true,
		// A connection to a host that has died must not hold up those to its successor.
		HTTP2: &http.HTTP2Config{SendPingTimeout: requestTimeout, PingTimeout: requestTimeout},
	}
}

// httpVersions returns the protocols that both sides offer in the handshake (RFC 7301).
func httpVersions() []string { return []string{"h2", "http/1.1"} }

// call makes one request. A refusal comes back as a *problem.
func call[Out, In any](
	ctx context.Context, transport http.RoundTripper, timeout time.Duration, method, url string, in In,
) (out Out, err error) {
	ctx, cancel := context.WithTimeout(ctx, timeout)
	defer cancel()
	var data []byte
	if method != http.MethodDelete {
		data, err = json.Marshal(in)
		if err != nil {
			return out, err
		}
	}
	request, err := http.NewRequestWithContext(ctx, method, url, bytes.NewReader(data))
	if err != nil {
		return out, err
	}
	request.Header.Set("Content-Type", "application/json")

	response, err := transport.RoundTrip(request)
	if err != nil {
		return out, err
	}
	defer response.Body.Close()

	decoder := json.NewDecoder(io.LimitReader(response.Body, maxAnswer))
	switch response.StatusCode {
	case http.StatusOK:
		err = decoder.Decode(&out)
		return out, err
	case http.StatusNoContent:
		return out, nil
	}
	refused := &problem{}
	err = decoder.Decode(refused)
	if err != nil || refused.Cause.status() != response.StatusCode {
		return out, fmt.Errorf("HTTP status %d", response.StatusCode)
	}
	return out, refused
}
