package msfctl

import (
	"context"
	"io"
	"net/http"
	"net/url"
	"time"
)

// stream hands a long answer to read. The timeout is for each silence, and not for the whole.
func (c *client) stream(ctx context.Context, path string, query url.Values, read func(*http.Response, io.Reader) error) error {
	ctx, cancel := context.WithCancelCause(ctx)
	defer cancel(nil)
	watch := time.AfterFunc(c.timeout, func() { cancel(c.late()) })
	defer watch.Stop()
	response, err := c.open(ctx, http.MethodGet, path, query)
	if err != nil {
		return err
	}
	defer response.Body.Close()
	err = read(response, watched{response.Body, watch, c.timeout})
	if err != nil && ctx.Err() != nil {
		return context.Cause(ctx)
	}
	return err
}

// watched runs a timer while it waits, and not while its reader is busy.
type watched struct {
	io.Reader
	timer   *time.Timer
	timeout time.Duration
}

func (w watched) Read(b []byte) (int, error) {
	w.timer.Reset(w.timeout)
	defer w.timer.Stop()
	return w.Reader.Read(b)
}
