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
)

// Admin serves /healthz, /readyz, /metrics, and the routes that a daemon adds.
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
	a := &Admin{listener: newConnections(listener), mux: http.NewServeMux()}
	a.settings.Store(&s)
	if s.tls != nil {
		a.listener = tls.NewListener(a.listener, &tls.Config{GetConfigForClient: a.handshake})
	}
	return a
}

// Addr returns the address that is bound.
func (a *Admin) Addr() net.Addr { return a.listener.Addr() }

func (a *Admin) handshake(*tls.ClientHelloInfo) (*tls.Config, error) {
	c := a.settings.Load().tls.Clone()
	if c.RootCAs != nil {
		c.ClientAuth = tls.RequestClientCert
		c.ClientCAs = c.RootCAs
	}
	return c, nil
}

// Update puts a new certificate, authority and users in force. If the settings need
// another listener it changes nothing, since their users may not be fit for this one.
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

// Serve starts answering, and tells systemd so. ready returns why the daemon is not ready, or nil.
func (a *Admin) Serve(log *slog.Logger, ready func() error, metrics ...prometheus.Collector) {
	registry := prometheus.NewRegistry()
	registry.MustRegister(append(metrics, collectors.NewGoCollector(), collectors.NewProcessCollector(collectors.ProcessCollectorOpts{}))...)
	a.Handle("GET /metrics", Reader, promhttp.HandlerFor(oneAtATime(registry), promhttp.HandlerOpts{}).ServeHTTP)
	a.Handle("GET /healthz", Anyone, a.probe(func(*http.Request) error { return nil }))
	a.Handle("GET /readyz", Anyone, a.probe(readiness(ready)))
	a.log, a.server = log, &http.Server{
		Handler: http.HandlerFunc(a.guard), ErrorLog: stdlog.New(complaints{log}, "", 0), MaxHeaderBytes: 16 << 10, ConnContext: withConnection,
		ReadHeaderTimeout: 5 * time.Second, ReadTimeout: 10 * time.Second, WriteTimeout: 30 * time.Second, IdleTimeout: 2 * time.Minute,
	}
	a.serving.Go(func() {
		err := a.server.Serve(a.listener)
		if !errors.Is(err, http.ErrServerClosed) {
			log.Error("admin endpoint stopped", "error", err)
		}
	})
	ctx, stop := context.WithCancel(context.Background())
	a.stop = stop
	a.serving.Go(func() { tellManager(ctx.Done(), log, ready) })
}

// StoreError is the reason of a daemon that would be ready if it could write its state. It still
// takes stops and refreshes, so a load balancer must go on sending to it.
type StoreError struct{ Err error }

func (e StoreError) Error() string { return e.Err.Error() }

// readiness overlooks a [StoreError] for /readyz?exclude=store, as Kubernetes spells that.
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

// oneAtATime keeps any number of scrapes to one core, and leaves the others to the probes and the calls.
func oneAtATime(registry prometheus.Gatherer) prometheus.GathererFunc {
	var mu sync.Mutex
	return func() ([]*dto.MetricFamily, error) {
		mu.Lock()
		defer mu.Unlock()
		return registry.Gather()
	}
}

// complaints gives all that net/http logs one message, so that a flood of it is limited as one.
type complaints struct{ log *slog.Logger }

func (c complaints) Write(line []byte) (int, error) {
	c.log.Warn("admin connection failed", "why", strings.TrimSpace(string(line)))
	return len(line), nil
}

// probe answers anyone, since a load balancer or a kubelet has no credentials. Only a
// user is told the reason.
func (a *Admin) probe(check func(*http.Request) error) http.HandlerFunc {
	return func(w http.ResponseWriter, r *http.Request) {
		_, stranger := a.Identify(r)
		if stranger != nil {
			w.Header().Set("Connection", "close")
		}
		err := check(r)
		switch {
		case err == nil:
			_, _ = io.WriteString(w, "ok\n") // The prober may have gone.
		case stranger != nil:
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
