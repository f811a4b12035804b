package tracehttp

import (
	"io"
	"net/http"
	"net/http/httptrace"
	"sync"
	"sync/atomic"
	"time"

	"github.com/msf-gateway/msf/internal/trace"
)

// Transport traces the requests that Base sends. It shows only a body that [http.Request.GetBody] gives.
type Transport struct {
	Base http.RoundTripper
	Tap  *trace.Tap
}

// RoundTrip implements [http.RoundTripper]. The response is traced when its body is closed.
func (t Transport) RoundTrip(r *http.Request) (*http.Response, error) {
	if !t.Tap.Wanted() {
		return t.Base.RoundTrip(r)
	}
	e := newExchange(t.Tap)
	request := e.request(r, r.URL.Scheme, bodyOf(r))

	// A request is traced once for each connection on which it is written, and so not at all if it never leaves.
	var connection atomic.Pointer[ends]
	var isRecorded atomic.Bool
	ctx := httptrace.WithClientTrace(r.Context(), &httptrace.ClientTrace{
		GotConn: func(info httptrace.GotConnInfo) {
			local := trace.AddrPortOf(info.Conn.LocalAddr())
			connection.Store(&ends{local: local, remote: trace.AddrPortOf(info.Conn.RemoteAddr())})
			isRecorded.Store(false)
		},
		WroteHeaderField: func(string, []string) {
			if !isRecorded.Swap(true) {
				request.record(t.Tap, time.Now(), *connection.Load(), true)
			}
		},
	})
	response, err := t.Base.RoundTrip(r.WithContext(ctx))
	if err != nil {
		return nil, err
	}

	arrived := time.Now()
	copied := &copiedBody{ReadCloser: response.Body}
	copied.onClose = sync.OnceFunc(func() {
		answer := e.response(response.StatusCode, response.Header, &copied.copy)
		answer.noteVersion(response.ProtoMajor)
		answer.record(t.Tap, arrived, *connection.Load(), false)
	})
	response.Body = copied
	return response, nil
}

func bodyOf(r *http.Request) *body {
	var content body
	if r.GetBody == nil {
		return &content
	}
	reader, err := r.GetBody()
	if err != nil {
		return &content
	}
	defer reader.Close()
	_, _ = io.Copy(&content, reader) // It is in memory.
	return &content
}

// copiedBody keeps what its reader reads.
type copiedBody struct {
	io.ReadCloser
	copy    body
	onClose func()
}

func (b *copiedBody) Read(p []byte) (int, error) {
	return io.TeeReader(b.ReadCloser, &b.copy).Read(p)
}

func (b *copiedBody) Close() error {
	b.onClose()
	return b.ReadCloser.Close()
}
