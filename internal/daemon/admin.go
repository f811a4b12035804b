package daemon

import (
	"context"
	"crypto/tls"
	"errors"
	"fmt"
	"io"
	stdlog "log"
	"log/slog"
	"net"
	"net/http"
	"strings"
	"sync"
	"sync/atomic"
	"time"

	"github.com/prometheus/client_golang/prometheus"
	"github.com/prometheus/client_golang/prometheus/collectors"
	"github.com/prometheus/client_golang/prometheus/promhttp"
	dto "github.com/prometheus/client_model/go"

	"github.com/msf-gateway/msf/internal/certs"
)

// Admin is a daemon's HTTP server. It serves /healthz, /readyz, /metrics, and the routes that the daemon
// adds.
type Admin struct {
	settings atomic.Pointer[AdminSettings]
	listener net.Listener
	mux      *http.ServeMux
	log      *slog.Logger
	server   *http.Server
	serving  sync.WaitGroup
	stop     context.CancelFunc
}

// ListenAdmin binds the address. Requests wait until [Admin.Serve].
func ListenAdmin(s AdminSettings) (*Admin, error) {
	listener, err := net.ListenTCP("tcp", net.TCPAddrFromAddrPort(s.Listen))
	if err != nil {
		return nil, fmt.Errorf("admin.listen: %w", err)
	}
	return newAdmin(listener, s), nil
}

func newAdmin(listener net.Listener, s AdminSettings) *Admin {
	a := &Admin{listener: newLimitListener(listener), mux: http.NewServeMux()}
	a.settings.Store(&s)
	if s.tls != nil {
		a.listener = tls.NewListener(a.listener, &tls.Config{GetConfigForClient: a.tlsConfigForClient})
	}
	return a
}

// Addr returns the address that is bound.
func (a *Admin) Addr() net.Addr { return a.listener.Addr() }

// tlsConfigForClient uses the settings that are in force at each handshake, so that a reload can replace the
// certificate. A client's certificate is only requested here, and is verified with each request.
func (a *Admin) tlsConfigForClient(*tls.ClientHelloInfo) (*tls.Config, error) {
	tlsConfig := certs.ForServer(a.settings.Load().tls)
	if tlsConfig.ClientCAs != nil {
		tlsConfig.ClientAuth = tls.RequestClientCert
	}
	return tlsConfig, nil
}

// Update puts a new certificate, certificate authority and list of users in force. If the settings need
// another listener it changes nothing, because users who are safe for that listener may not be safe for
// this one.
func (a *Admin) Update(s AdminSettings) error {
	old := a.settings.Load()
	switch {
	case s.Listen != old.Listen:
		return errors.New("admin.listen needs a restart, and until then nothing under admin changes")
	case (s.tls == nil) != (old.tls == nil):
		return errors.New("adding or removing admin.tls needs a restart, and until then nothing under admin changes")
	}
	a.settings.Store(&s)
	return nil
}

// Serve starts the server, and notifies systemd. ready returns why the daemon is not ready, or nil.
func (a *Admin) Serve(log *slog.Logger, ready func() error, metrics ...prometheus.Collector) {
	registry := prometheus.NewRegistry()
	registry.MustRegister(metrics...)
	registry.MustRegister(collectors.NewGoCollector())
	registry.MustRegister(collectors.NewProcessCollector(collectors.ProcessCollectorOpts{}))
	metricsHandler := promhttp.HandlerFor(serializeScrapes(registry), promhttp.HandlerOpts{})
	a.Handle("GET /metrics", Reader, metricsHandler.ServeHTTP)
	a.Handle("GET /healthz", Anyone, a.probe(func(*http.Request) error { return nil }))
	a.Handle("GET /readyz", Anyone, a.probe(readiness(ready)))

	a.log = log
	a.server = &http.Server{
		Handler:           http.HandlerFunc(a.guard),
		ErrorLog:          stdlog.New(httpErrorLog{log: log}, "", 0),
		MaxHeaderBytes:    16 << 10,
		ConnContext:       withConnection,
		ReadHeaderTimeout: 5 * time.Second,
		ReadTimeout:       10 * time.Second,
		WriteTimeout:      30 * time.Second,
		IdleTimeout:       2 * time.Minute,
	}
	a.serving.Go(func() {
		err := a.server.Serve(a.listener)
		if !errors.Is(err, http.ErrServerClosed) {
			log.Error("admin endpoint stopped", "error", err)
		}
	})

	ctx, stop := context.WithCancel(context.Background())
	a.stop = stop
	a.serving.Go(func() { notifySystemd(ctx.Done(), log, ready) })
}

// StoreError is why a daemon is not ready if its only fault is that it cannot write its state. It still
// accepts stops and refreshes, so a load balancer must keep sending to it.
type StoreError struct{ Err error }

func (e StoreError) Error() string { return e.Err.Error() }

// readiness ignores a [StoreError] for /readyz?exclude=store. The parameter is the one that Kubernetes
// uses.
func readiness(ready func() error) func(*http.Request) error {
	return func(r *http.Request) error {
		err := ready()
		_, onlyStore := errors.AsType[StoreError](err)
		if onlyStore && r.URL.Query().Get("exclude") == "store" {
			return nil
		}
		return err
	}
}

// serializeScrapes keeps any number of scrapes to one core, and leaves the other cores to health probes and
// to calls.
func serializeScrapes(registry prometheus.Gatherer) prometheus.GathererFunc {
	var mu sync.Mutex
	return func() ([]*dto.MetricFamily, error) {
		mu.Lock()
		defer mu.Unlock()
		return registry.Gather()
	}
}

// httpErrorLog logs all errors of net/http under one message, so that one rate limit covers them all.
type httpErrorLog struct{ log *slog.Logger }

func (l httpErrorLog) Write(line []byte) (int, error) {
	l.log.Warn("admin connection failed", "why", strings.TrimSpace(string(line)))
	return len(line), nil
}

// probe returns a handler that answers anyone, since a load balancer or a kubelet has no credentials. Only
// a user gets the reason for a failure, or may keep the connection.
func (a *Admin) probe(check func(*http.Request) error) http.HandlerFunc {
	return func(w http.ResponseWriter, r *http.Request) {
		_, authErr := a.Identify(r)
		isUser := authErr == nil
		if !isUser {
			w.Header().Set("Connection", "close")
		}
		err := check(r)
		switch {
		case err == nil:
			_, _ = io.WriteString(w, "ok\n") // The prober may have gone.
		case !isUser:
			http.Error(w, "not ready", http.StatusServiceUnavailable)
		default:
			http.Error(w, err.Error(), http.StatusServiceUnavailable)
		}
	}
}

// Close stops serving.
func (a *Admin) Close() error {
	if a.server == nil {
		return a.listener.Close()
	}
	defer a.serving.Wait()
	a.stop()
	return a.server.Close()
}
