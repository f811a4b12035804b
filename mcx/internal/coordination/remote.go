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

// patience is how long a controller may take to answer, a renewal's wait included.
const patience = 3 * time.Second

// Remote is a server that has the bearer control role.
type Remote struct {
	Name string
	// URL is like https://host:port.
	URL string
	// Announces means that it announces its bearers to our users, and passes their reports on.
	Announces bool
}

func newTransport(config *tls.Config) *http.Transport {
	return &http.Transport{
		TLSClientConfig: config.Clone(), ForceAttemptHTTP2: true, TLSHandshakeTimeout: patience, IdleConnTimeout: 30 * time.Second,
		DialContext: (&net.Dialer{Timeout: patience}).DialContext,
		// A connection to a host that has died must not hold up those to its successor.
		HTTP2: &http.HTTP2Config{SendPingTimeout: patience, PingTimeout: patience},
	}
}

// call makes one request. A refusal comes back as a *problem.
func call[Out, In any](ctx context.Context, transport http.RoundTripper, limit time.Duration, method, url string, in In) (out Out, err error) {
	ctx, cancel := context.WithTimeout(ctx, limit)
	defer cancel()
	var data []byte
	if method != http.MethodDelete {
		if data, err = json.Marshal(in); err != nil {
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
	case http.StatusNoContent:
	default:
		p := &problem{}
		err = p
		if decoder.Decode(p) != nil || p.Cause.status() != response.StatusCode {
			err = fmt.Errorf("HTTP status %d", response.StatusCode)
		}
	}
	return out, err
}
