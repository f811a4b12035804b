package sbi

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"net"
	"net/http"
	"net/url"
	"strconv"
)

// clientPreface opens an HTTP/2 connection, with an empty SETTINGS frame (RFC 9113 clause 3.4).
const clientPreface = "PRI * HTTP/2.0\r\n\r\nSM\r\n\r\n" + "\x00\x00\x00\x04\x00\x00\x00\x00\x00"

// Reach does all that comes before a request to an instance, which may be nil as in a [Request].
// It sends the producer no request, since its APIs have none that is without effect.
func (c *Client) Reach(ctx context.Context, instance *Instance) error {
	options := c.options.Load()
	if err := options.confirm(ctx); err != nil {
		return notSent(err)
	}
	if _, err := c.accessToken(ctx, options, http.MethodPost); err != nil {
		return notSent(err)
	}

	roots := c.rootsOf(options, instance, options.Services[0])
	if options.SCP != nil {
		roots = []string{options.SCP.String()}
	}
	err := errNoInstance
	for _, root := range roots {
		err = c.greet(ctx, root)
		if err == nil {
			return nil
		}
	}
	if options.SCP != nil {
		return notSent(fmt.Errorf("through the SCP %w", err))
	}
	return notSent(unreachable(err))
}

// PrecedesRequest reports whether an error is of a step that [Client.Reach] takes too.
func PrecedesRequest(err error) bool {
	wasAnswered := errors.Is(err, errFromSCP) || errors.Is(err, errTokenRefused) || errors.Is(err, errOverloaded)
	return errors.Is(err, ErrNotSent) && !wasAnswered
}

// hostOf returns the host and port of an apiRoot, for an error.
func hostOf(root string) string {
	to, err := url.Parse(root)
	if err != nil {
		return root
	}
	return to.Host
}

// dialRoot opens a connection that the transport does not know of.
func (c *Client) dialRoot(ctx context.Context, root string) (net.Conn, error) {
	to, err := url.Parse(root)
	if err != nil {
		return nil, err
	}
	port := to.Port()
	if port == "" {
		port = strconv.Itoa(int(defaultPorts[to.Scheme]))
	}
	dial := c.dial
	if to.Scheme == "https" {
		dial = c.dialTLS
	}
	connection, err := dial(ctx, "tcp", net.JoinHostPort(to.Hostname(), port))
	if err != nil {
		return nil, fmt.Errorf("%s: %w", to.Host, err)
	}
	return connection, nil
}

// greet opens a connection, and closes it once the server has spoken.
func (c *Client) greet(ctx context.Context, root string) error {
	connection, err := c.dialRoot(ctx, root)
	if err != nil {
		return err
	}
	defer connection.Close()
	stop := context.AfterFunc(ctx, func() { _ = connection.Close() }) // That ends the wait below.
	defer stop()

	_, _ = io.WriteString(connection, clientPreface) // If this fails, so does the read.
	if _, err := connection.Read(make([]byte, 1)); err != nil {
		return fmt.Errorf("%s: %w", hostOf(root), cmp.Or(context.Cause(ctx), err))
	}
	return nil
}
