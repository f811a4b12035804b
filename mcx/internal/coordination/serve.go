package coordination

import (
	"context"
	"crypto/tls"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"log/slog"
	"net"
	"net/http"
	"net/netip"
	"slices"
	"strings"
	"time"
)

// Serve answers requesters until ctx is done. Their certificates must be of config.RootCAs.
func (c *Controller) Serve(ctx context.Context, listener net.Listener, config *tls.Config) error {
	if config.RootCAs == nil {
		return errors.Join(errors.New("coordination: no authority is given for the peers' certificates"), listener.Close())
	}
	server := &http.Server{
		Handler: c.handler(), TLSConfig: config.Clone(), ErrorLog: slog.NewLogLogger(c.o.Log.Handler(), slog.LevelWarn), MaxHeaderBytes: 16 << 10,
		ReadHeaderTimeout: 5 * time.Second, ReadTimeout: 30 * time.Second, WriteTimeout: time.Minute, IdleTimeout: time.Minute,
		BaseContext: func(net.Listener) context.Context { return ctx },
		ConnState:   c.connections.track,
	}
	server.TLSConfig.ClientAuth = tls.RequireAndVerifyClientCert
	server.TLSConfig.ClientCAs = config.RootCAs
	failed := make(chan error, 1)
	go func() { failed <- server.ServeTLS(listener, "", "") }()
	select {
	case err := <-failed:
		return err
	case <-ctx.Done():
		err := server.Close()
		unserved := <-failed
		if !errors.Is(unserved, http.ErrServerClosed) {
			return unserved
		}
		return err
	}
}

func (c *Controller) operations() map[string]http.Handler {
	return map[string]http.Handler{
		"POST /v1/discovery":                       operation(c, c.discover),
		"PUT /v1/reservations/{id}":                operation(c, c.reserve),
		"POST /v1/reservations/{id}/renewal":       operation(c, c.renew),
		"POST /v1/reservations/{id}/release":       operation(c, c.release),
		"POST /v1/reservations/{id}/announcements": operation(c, c.announce),
		"DELETE /v1/reservations/{id}": c.guard(func(w http.ResponseWriter, _ *http.Request, r request) error {
			c.cancel(r)
			w.WriteHeader(http.StatusNoContent)
			return nil
		}),
	}
}

func (c *Controller) handler() http.Handler {
	mux := http.NewServeMux()
	for pattern, handler := range c.operations() {
		mux.Handle(pattern, handler)
	}
	mux.Handle("/", c.guard(func(http.ResponseWriter, *http.Request, request) error {
		return refuse(causeUnknown, "there is no such operation")
	}))
	return mux
}

func operation[In, Out any](c *Controller, do func(context.Context, request, In) (Out, error)) http.Handler {
	return c.guard(func(w http.ResponseWriter, hr *http.Request, r request) error {
		var in In
		data, err := io.ReadAll(http.MaxBytesReader(w, hr.Body, maxBody))
		if err == nil {
			err = json.Unmarshal(data, &in)
		}
		if err != nil {
			return refuse(causeInvalid, fmt.Sprintf("the body must be JSON of up to %d octets: %.200s", maxBody, err))
		}
		out, err := do(hr.Context(), r, in)
		if err == nil {
			reply(w, http.StatusOK, out)
		}
		return err
	})
}

func reply[T any](w http.ResponseWriter, status int, value T) {
	w.Header().Set("Content-Type", "application/json")
	w.WriteHeader(status)
	_ = json.NewEncoder(w).Encode(value) // A peer that has gone will ask again.
}

// guard lets only peers in, and turns errors into answers.
func (c *Controller) guard(do func(http.ResponseWriter, *http.Request, request) error) http.HandlerFunc {
	return func(w http.ResponseWriter, hr *http.Request) {
		r, err := c.identify(hr)
		if err == nil {
			err = do(w, hr, r)
		}
		result := "ok"
		if err != nil {
			p, ok := errors.AsType[*problem](err)
			if !ok {
				p = refuse(causeUnavailable, err.Error())
			}
			reply(w, p.Cause.status(), p)
			result = string(p.Cause)
		}
		c.metrics.requests.WithLabelValues(result).Inc()
	}
}

func (c *Controller) identify(hr *http.Request) (request, error) {
	// Names are compared whole, since a wildcard would speak for several peers.
	leaf := hr.TLS.PeerCertificates[0]
	names := slices.Clone(leaf.DNSNames)
	for _, ip := range leaf.IPAddresses {
		names = append(names, ip.String())
	}
	i := slices.IndexFunc(c.o.Peers, func(p Peer) bool {
		return slices.ContainsFunc(names, func(name string) bool { return strings.EqualFold(name, p.Name) })
	})
	if i < 0 {
		return request{}, refuse(causeForbidden, "no name in the certificate is that of a peer")
	}
	id := hr.PathValue("id")
	if len(id) > 64 || strings.Trim(id, "ABCDEFGHIJKLMNOPQRSTUVWXYZabcdefghijklmnopqrstuvwxyz0123456789_-") != "" {
		return request{}, refuse(causeInvalid, "a reservation's ID has up to 64 letters, digits, _ and -")
	}
	from, err := netip.ParseAddrPort(hr.RemoteAddr)
	return request{c.o.Peers[i], from.Addr().Unmap(), id}, err
}
