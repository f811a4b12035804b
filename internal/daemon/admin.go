package daemon

import (
	"errors"
	"fmt"
	"io"
	"log/slog"
	"net"
	"net/http"
	"net/netip"
	"sync"
	"time"

	"github.com/prometheus/client_golang/prometheus"
	"github.com/prometheus/client_golang/prometheus/collectors"
	"github.com/prometheus/client_golang/prometheus/promhttp"
	"golang.org/x/net/netutil"
)

const maxAdminConnections = 64

// Admin serves /healthz, /readyz and /metrics.
type Admin struct {
	listener net.Listener
	server   *http.Server
	serving  sync.WaitGroup
}

// ListenAdmin binds the address. Requests wait until [Admin.Serve].
func ListenAdmin(at netip.AddrPort) (*Admin, error) {
	listener, err := net.ListenTCP("tcp", net.TCPAddrFromAddrPort(at))
	if err != nil {
		return nil, fmt.Errorf("admin.listen: %w", err)
	}
	return &Admin{listener: netutil.LimitListener(listener, maxAdminConnections)}, nil
}

// Serve starts answering. ready returns why the daemon is not ready, or nil.
func (a *Admin) Serve(log *slog.Logger, ready func() error, metrics ...prometheus.Collector) {
	registry := prometheus.NewRegistry()
	registry.MustRegister(append(metrics, collectors.NewGoCollector(), collectors.NewProcessCollector(collectors.ProcessCollectorOpts{}))...)
	mux := http.NewServeMux()
	mux.Handle("GET /metrics", promhttp.HandlerFor(registry, promhttp.HandlerOpts{}))
	mux.Handle("GET /healthz", probe(func() error { return nil }))
	mux.Handle("GET /readyz", probe(ready))
	a.server = &http.Server{
		Handler: mux, ErrorLog: slog.NewLogLogger(log.Handler(), slog.LevelWarn), MaxHeaderBytes: 16 << 10,
		ReadHeaderTimeout: 5 * time.Second, ReadTimeout: 10 * time.Second, WriteTimeout: 30 * time.Second, IdleTimeout: 2 * time.Minute,
	}
	a.serving.Go(func() {
		if err := a.server.Serve(a.listener); !errors.Is(err, http.ErrServerClosed) {
			log.Error("admin endpoint stopped", "error", err)
		}
	})
}

func probe(check func() error) http.HandlerFunc {
	return func(w http.ResponseWriter, _ *http.Request) {
		if err := check(); err != nil {
			http.Error(w, err.Error(), http.StatusServiceUnavailable)
			return
		}
		_, _ = io.WriteString(w, "ok\n") // The prober may have gone.
	}
}

// Close stops serving.
func (a *Admin) Close() error {
	if a.server == nil {
		return a.listener.Close()
	}
	defer a.serving.Wait()
	return a.server.Close()
}
