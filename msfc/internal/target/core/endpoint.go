package core

import (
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

// listen opens the endpoint. It is an error only if one that was configured cannot be had.
func (c *Cores) listen(ctx context.Context, o Options) (err error) {
	e := o.Endpoint
	var listener net.Listener
	switch {
	case e.Off || len(o.Targets) == 0:
		return nil
	case e.Listen.IsValid():
		if listener, err = net.ListenTCP("tcp", net.TCPAddrFromAddrPort(e.Listen)); err != nil {
			return fmt.Errorf("sbi.listen: %w", err)
		}
	default:
		if listener, err = c.listenByDefault(ctx, o); err != nil {
			c.o.Log.Warn("cores cannot send notifications; set sbi.listen", "why", err)
			return nil
		}
	}
	c.listener = listener
	c.endpointTLS.Store(e.TLS)
	c.start(func() {
		if c.awaitStart(c.life) {
			c.serve(c.life)
		}
	})
	c.mu.Lock()
	defer c.mu.Unlock()
	switch {
	case e.URL != nil:
		c.callbacks = e.URL.String()
	case e.TLS != nil:
		c.callbacks = "https://" + c.listener.Addr().String()
	default:
		c.callbacks = "http://" + c.listener.Addr().String()
	}
	c.o.Log.Info("taking notifications from cores", "url", c.callbacks)
	return nil
}

func (c *Cores) callbackRoot() string {
	c.mu.Lock()
	defer c.mu.Unlock()
	return c.callbacks
}

func (c *Cores) listenByDefault(ctx context.Context, o Options) (net.Listener, error) {
	for _, t := range o.Targets {
		to := t.Client.URL
		if to == nil {
			to = o.NRF.URL
		}
		if to.Scheme != "http" || t.Client.TLS != nil {
			continue
		}
		self, err := sbi.AddrToward(ctx, to)
		if err != nil {
			return nil, err
		}
		listener, err := net.ListenTCP("tcp", net.TCPAddrFromAddrPort(netip.AddrPortFrom(self, defaultPort)))
		if err != nil {
			c.o.Log.Warn("notifications come to a port that will change at a restart; set sbi.listen", "why", err)
			return new(net.ListenConfig).Listen(ctx, "tcp", netip.AddrPortFrom(self, 0).String())
		}
		return listener, nil
	}
	return nil, errors.New("every core uses TLS, which the default endpoint lacks")
}

// serve answers until ctx is done.
func (c *Cores) serve(ctx context.Context) {
	server := &http.Server{
		Handler: c.handler(), Protocols: new(http.Protocols), ErrorLog: slog.NewLogLogger(c.o.Log.Handler(), slog.LevelDebug), MaxHeaderBytes: 16 << 10,
		ReadHeaderTimeout: 5 * time.Second, ReadTimeout: 10 * time.Second, WriteTimeout: 15 * time.Second, IdleTimeout: 2 * time.Minute,
	}
	server.Protocols.SetHTTP1(true)
	server.Protocols.SetHTTP2(true)
	server.Protocols.SetUnencryptedHTTP2(true)
	listener := netutil.LimitListener(c.listener, maxConnections)
	if c.endpointTLS.Load() != nil {
		// Without tickets, no client can resume under an authority that has been removed.
		listener = tls.NewListener(listener, &tls.Config{GetConfigForClient: func(*tls.ClientHelloInfo) (*tls.Config, error) {
			config := c.endpointTLS.Load().Clone()
			config.ClientCAs = config.RootCAs
			config.ClientAuth = tls.RequireAndVerifyClientCert
			config.NextProtos = []string{"h2", "http/1.1"}
			config.SessionTicketsDisabled = true
			return config, nil
		}})
	}
	defer context.AfterFunc(ctx, func() { _ = server.Close() })() // Serve reports what matters.
	err := server.Serve(listener)
	if !errors.Is(err, http.ErrServerClosed) {
		c.o.Log.Error("the notification endpoint has stopped", "error", err)
	}
}
