package sbi

import (
	"bytes"
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"net/http"
	"net/http/httptrace"
	"net/url"
	"sync/atomic"
	"time"

	"github.com/msf-gateway/msf/msfc/internal/tracehttp"
)

// maxConnectWait is how long a connection is waited for, if there is another address to try.
const maxConnectWait = time.Second

var errNoConnection = errors.New("no connection in time")

// progress is how far the transport has got with one HTTP request.
type progress struct {
	sent       atomic.Bool
	generation atomic.Int64
	conn       atomic.Pointer[conn]
	// waitEnded is set by the first of two: a connection, or the end of the time for one.
	waitEnded atomic.Bool
}

// roundTrip sends one HTTP request, and reads its answer.
func (c *Client) roundTrip(ctx context.Context, out *outgoing) (Response, error) {
	if ctx.Err() != nil {
		return Response{}, notSent(context.Cause(ctx))
	}
	if err := out.options.confirm(ctx); err != nil {
		return Response{}, notSent(err)
	}

	// The request has a context of its own, since it outlives ctx by the grace period once it is sent.
	var state progress
	requestCtx, cancel := context.WithCancelCause(context.WithoutCancel(ctx))
	defer cancel(nil)
	stop := context.AfterFunc(ctx, func() {
		if state.sent.Load() {
			c.waitForLateAnswer(requestCtx, out.GracePeriod)
		}
		cancel(context.Cause(ctx))
	})
	defer stop()
	// With an SCP, every alternative needs this same connection.
	if out.hasAlternative && out.scp == nil {
		timer := time.AfterFunc(connectWait(ctx), func() { state.giveUpUnlessConnected(cancel) })
		defer timer.Stop()
	}

	traced := c.withTrace(requestCtx, &state, out.Generation, cancel)
	request, err := http.NewRequestWithContext(traced, out.Method, out.to.String(), bytes.NewReader(out.json))
	if err != nil {
		return Response{}, notSent(err)
	}
	out.setHeaders(request)

	transport := tracehttp.Transport{Base: c.transport, Tap: cmp.Or(out.tap, out.options.Tap)}
	answer, err := transport.RoundTrip(request)
	if err != nil {
		return Response{}, c.transportError(requestCtx, &state, out, err)
	}
	defer answer.Body.Close()

	response := Response{
		Status:     answer.StatusCode,
		Location:   Resolve(out.base(), answer.Header.Get("Location")),
		Generation: Generation(state.generation.Load()),
		header:     answer.Header,
	}
	response.body, response.bodyErr = readBody(answer.Body)
	return response, nil
}

// base is the URL to which a Location is relative. Where the SCP finds the producer, TLS toward
// the SCP says nothing of the producer's scheme.
func (out *outgoing) base() string {
	base := *out.to
	if out.scp != nil && base.Host == out.options.SCP.Host {
		base.Scheme = "http"
	}
	return base.String()
}

// connectWait leaves at least half of the time for the addresses that follow.
func connectWait(ctx context.Context) time.Duration {
	if deadline, ok := ctx.Deadline(); ok {
		return min(maxConnectWait, time.Until(deadline)/2)
	}
	return maxConnectWait
}

func (p *progress) giveUpUnlessConnected(cancel context.CancelCauseFunc) {
	if !p.waitEnded.Swap(true) {
		cancel(errNoConnection)
	}
}

func (c *Client) waitForLateAnswer(requestCtx context.Context, gracePeriod time.Duration) {
	select {
	case <-time.After(gracePeriod):
	case <-c.closed:
	case <-requestCtx.Done():
	}
}

// withTrace records the progress of a request. It cancels one that is bound to a generation which has ended.
func (c *Client) withTrace(
	requestCtx context.Context, state *progress, bound Generation, cancel context.CancelCauseFunc,
) context.Context {
	return httptrace.WithClientTrace(requestCtx, &httptrace.ClientTrace{
		GotConn: func(info httptrace.GotConnInfo) {
			unwrapConn(info.Conn).awaitServer(requestCtx)
			isFirst := state.conn.Load() == nil
			if isFirst && state.waitEnded.Swap(true) {
				cancel(errNoConnection)
			}
			// The transport repeats a request only if the producer says that it has not read it.
			state.sent.Store(false)
			state.conn.Store(unwrapConn(info.Conn))
			generation := c.use(state.conn.Load())
			state.generation.Store(int64(generation))
			if bound != 0 && bound != generation {
				cancel(ErrGenerationEnded)
			}
		},
		WroteHeaderField: func(string, []string) { state.sent.Store(true) },
	})
}

// transportError describes a request that got no answer, and marks it if it cannot have reached the producer.
func (c *Client) transportError(requestCtx context.Context, state *progress, out *outgoing, err error) error {
	if requestCtx.Err() != nil {
		err = context.Cause(requestCtx)
	} else if state.sent.Load() && !state.conn.Load().received.Load() {
		// An HTTP/2 server sends its preface before it reads a request, so this was only a listening socket.
		state.sent.Store(false)
	}

	endedByUs := errors.Is(err, ErrGenerationEnded) || errors.Is(err, context.Canceled)
	blamesProducer := out.scp == nil && !endedByUs
	if out.scp != nil {
		err = fmt.Errorf("through the SCP %s: %w", out.scp.Host, err)
	} else {
		err = fmt.Errorf("%s: %w", out.to.Host, err)
	}

	switch {
	case state.sent.Load():
		if !endedByUs {
			c.noteFailure(out)
		}
		return err
	case blamesProducer:
		c.noteFailure(out)
		return notSent(unreachable(err))
	}
	return notSent(err)
}

func readBody(body io.Reader) ([]byte, error) {
	content, err := io.ReadAll(io.LimitReader(body, MaxBody+1))
	if len(content) > MaxBody {
		return nil, fmt.Errorf("longer than the limit of %d MiB", MaxBody>>20)
	}
	return content, err
}

// Resolve makes a reference absolute. It returns "" for one that is not HTTP, is too
// long, or would leave TLS.
func Resolve(base, reference string) string {
	const maxLength = 2048
	from, err := url.Parse(base)
	if err != nil || reference == "" || len(reference) > maxLength {
		return ""
	}
	to, err := from.Parse(reference)
	if err != nil || to.Hostname() == "" || to.User != nil {
		return ""
	}
	if to.Scheme != "https" && to.Scheme != from.Scheme {
		return ""
	}
	return to.String()
}
