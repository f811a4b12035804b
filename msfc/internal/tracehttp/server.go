package tracehttp

import (
	"io"
	"net"
	"net/http"
	"net/netip"
	"time"

	"github.com/msf-gateway/msf/internal/trace"
)

// Handler traces the requests that next serves. It shows as much of a body as next reads.
func Handler(tap *trace.Tap, next http.Handler) http.Handler {
	return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		if !tap.On() {
			next.ServeHTTP(w, r)
			return
		}
		arrived := time.Now()
		received := &copiedBody{ReadCloser: r.Body, onClose: func() {}}
		served := r.WithContext(r.Context())
		served.Body = received
		written := &copiedResponse{ResponseWriter: w, tap: tap, status: http.StatusOK}
		next.ServeHTTP(written, served)
		if written.tap.Wanted() {
			written.record(r, &received.copy, arrived)
		}
	})
}

// NamePeer says whose request a handler is answering, once it knows that.
func NamePeer(w http.ResponseWriter, peer string) {
	if written, ok := w.(*copiedResponse); ok {
		written.tap = written.tap.For(peer)
	}
}

// copiedResponse keeps what a handler writes.
type copiedResponse struct {
	http.ResponseWriter
	tap    *trace.Tap
	status int
	copy   body
}

func (w *copiedResponse) WriteHeader(status int) {
	w.status = status
	w.ResponseWriter.WriteHeader(status)
}

func (w *copiedResponse) Write(p []byte) (int, error) {
	return io.MultiWriter(w.ResponseWriter, &w.copy).Write(p)
}

// Unwrap is for [http.ResponseController].
func (w *copiedResponse) Unwrap() http.ResponseWriter { return w.ResponseWriter }

func (w *copiedResponse) record(r *http.Request, received *body, arrived time.Time) {
	answered := time.Now()
	local, _ := r.Context().Value(http.LocalAddrContextKey).(net.Addr)
	remote, _ := netip.ParseAddrPort(r.RemoteAddr) // Without an address, the packet has none.
	connection := ends{local: trace.AddrPortOf(local), remote: remote}
	scheme := "http"
	if r.TLS != nil {
		scheme = "https"
	}

	e := newExchange(w.tap)
	request := e.request(r, scheme, received)
	if received.length == 0 && r.ContentLength != 0 {
		request.comment = "the body was not read"
	}
	request.noteVersion(r.ProtoMajor)
	request.record(w.tap, arrived, connection, false)
	response := e.response(w.status, w.Header(), &w.copy)
	response.record(w.tap, answered, connection, true)
}
