package core

import (
	"cmp"
	"context"
	"crypto/tls"
	"errors"
	"fmt"
	"log/slog"
	"net"
	"net/http"
	"net/netip"
	"net/url"
	"time"

	"golang.org/x/net/netutil"

	"github.com/msf-gateway/msf/internal/certs"
	"github.com/msf-gateway/msf/msfc/internal/sbi"
)

const (
	defaultPort    = 9870
	maxConnections = 256
)

// Endpoint is where cores send notifications.
type Endpoint struct {
	Off bool
	// Listen defaults to our address toward the first core that is reached without TLS.
	Listen netip.AddrPort
	// URL is Listen as the cores know it.
	URL *url.URL
	// TLS demands a client certificate.
	TLS *tls.Config
}

// openEndpoint fails only if an address that was configured cannot be bound.
func (d *Driver) openEndpoint(ctx context.Context, options Options) error {
	endpoint := options.Endpoint
	if endpoint.Off || len(options.Targets) == 0 {
		return nil
	}
	if endpoint.Listen.IsValid() {
		listener, err := d.listen(endpoint.Listen)
		if err != nil {
			return fmt.Errorf("sbi.listen: %w", err)
		}
		d.startEndpoint(listener, endpoint)
		return nil
	}

	listener, err := d.listenByDefault(ctx, options)
	if err != nil {
		d.env.Log.Warn("cores cannot send notifications; set sbi.listen", "why", err)
		return nil
	}
	d.startEndpoint(listener, endpoint)
	return nil
}

func (d *Driver) listen(address netip.AddrPort) (net.Listener, error) {
	if d.env.Listen != nil {
		return d.env.Listen(address)
	}
	return net.ListenTCP("tcp", net.TCPAddrFromAddrPort(address))
}

// listenByDefault binds our address toward the first core that is reached without TLS.
func (d *Driver) listenByDefault(ctx context.Context, options Options) (net.Listener, error) {
	for _, t := range options.Targets {
		to := cmp.Or(t.Client.FirstHop(), options.NRF.SCP, options.NRF.URL)
		if to.Scheme != "http" || t.Client.TLS != nil {
			continue
		}
		self, err := sbi.AddrToward(ctx, to)
		if err != nil {
			return nil, err
		}
		listener, err := d.listen(netip.AddrPortFrom(self, defaultPort))
		if err != nil {
			d.env.Log.Warn("notifications come to a port that will change at a restart; set sbi.listen", "why", err)
			return d.listen(netip.AddrPortFrom(self, 0))
		}
		return listener, nil
	}
	return nil, errors.New("every core uses TLS, which the default endpoint lacks")
}

// startEndpoint serves on a listener from Start on.
func (d *Driver) startEndpoint(listener net.Listener, endpoint Endpoint) {
	d.listener = listener
	d.endpointTLS.Store(endpoint.TLS)
	d.spawn(func() {
		if d.waitForStart(d.lifetime) {
			d.serve(d.lifetime)
		}
	})

	d.mu.Lock()
	defer d.mu.Unlock()
	switch {
	case endpoint.URL != nil:
		d.callbacks = endpoint.URL.String()
	case endpoint.TLS != nil:
		d.callbacks = "https://" + listener.Addr().String()
	default:
		d.callbacks = "http://" + listener.Addr().String()
	}
	d.env.Log.Info("taking notifications from cores", "url", d.callbacks)
}

func (d *Driver) callbackRoot() string {
	d.mu.Lock()
	defer d.mu.Unlock()
	return d.callbacks
}

// serve answers until ctx is done.
func (d *Driver) serve(ctx context.Context) {
	server := &http.Server{
		Handler:           d.handler(),
		Protocols:         new(http.Protocols),
		ErrorLog:          slog.NewLogLogger(d.env.Log.Handler(), slog.LevelDebug),
		MaxHeaderBytes:    16 << 10,
		ReadHeaderTimeout: 5 * time.Second,
		ReadTimeout:       10 * time.Second,
		WriteTimeout:      15 * time.Second,
		IdleTimeout:       2 * time.Minute,
	}
	server.Protocols.SetHTTP1(true)
	server.Protocols.SetHTTP2(true)
	server.Protocols.SetUnencryptedHTTP2(true)
	listener := netutil.LimitListener(d.listener, maxConnections)
	if d.endpointTLS.Load() != nil {
		listener = tls.NewListener(listener, &tls.Config{GetConfigForClient: d.serverTLS})
	}

	stop := context.AfterFunc(ctx, func() { _ = server.Close() }) // Serve reports what matters.
	defer stop()
	err := server.Serve(listener)
	if !errors.Is(err, http.ErrServerClosed) {
		d.env.Log.Error("the notification endpoint has stopped", "error", err)
	}
}

// serverTLS gives each connection the certificates that are in force now.
func (d *Driver) serverTLS(*tls.ClientHelloInfo) (*tls.Config, error) {
	current := certs.ForServer(d.endpointTLS.Load())
	current.NextProtos = []string{"h2", "http/1.1"}
	return current, nil
}
