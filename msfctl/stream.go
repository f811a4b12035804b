package msfctl

import (
	"context"
	"io"
	"net/http"
	"net/url"
	"time"
)

// stream passes the body of a long response to read. The timeout applies to each wait for data, and not to
// the whole response.
func (c *client) stream(
	ctx context.Context, path string, query url.Values, read func(*http.Response, io.Reader) error,
) error {
	ctx, cancel := context.WithCancelCause(ctx)
	defer cancel(nil)
	idleTimer := time.AfterFunc(c.timeout, func() { cancel(c.timeoutError()) })
	defer idleTimer.Stop()

	response, err := c.send(ctx, http.MethodGet, path, query)
	if err != nil {
		return err
	}
	defer response.Body.Close()

	body := idleTimeoutReader{Reader: response.Body, timer: idleTimer, timeout: c.timeout}
	err = read(response, body)
	if err != nil && ctx.Err() != nil {
		return context.Cause(ctx)
	}
	return err
}

// idleTimeoutReader runs a timer while it waits for data, but not while its caller is busy.
type idleTimeoutReader struct {
	io.Reader
	timer   *time.Timer
	timeout time.Duration
}

func (r idleTimeoutReader) Read(b []byte) (int, error) {
	r.timer.Reset(r.timeout)
	defer r.timer.Stop()
	return r.Reader.Read(b)
}
