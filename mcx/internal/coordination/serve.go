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

	"github.com/msf-gateway/msf/internal/certs"
)

// Serve answers requesters until ctx is done. It asks currentTLS for each new connection, whose
// certificate must be of the RootCAs in that.
func (c *Controller) Serve(ctx context.Context, listener net.Listener, currentTLS func() *tls.Config) error {
	configForClient := func(*tls.ClientHelloInfo) (*tls.Config, error) {
		config := certs.ForServer(currentTLS())
		if config.ClientCAs == nil {
			return nil, errors.New("no authority is given for the peers' certificates")
		}
		config.NextProtos = httpVersions()
		return config, nil
	}
	server := &http.Server{
		Handler:           c.handler(),
		TLSConfig:         &tls.Config{GetConfigForClient: configForClient},
		ErrorLog:          slog.NewLogLogger(c.options.Log.Handler(), slog.LevelWarn),
		MaxHeaderBytes:    16 << 10,
		ReadHeaderTimeout: 5 * time.Second,
		ReadTimeout:       30 * time.Second,
		WriteTimeout:      time.Minute,
		IdleTimeout:       time.Minute,
		BaseContext:       func(net.Listener) context.Context { return ctx },
		ConnState:         c.connections.track,
	}

	failed := make(chan error, 1)
	go func() { failed <- server.ServeTLS(listener, "", "") }()
	select {
	case err := <-failed:
		return err
	case <-ctx.Done():
		closeErr := server.Close()
		serveErr := <-failed
		if !errors.Is(serveErr, http.ErrServerClosed) {
			return serveErr
		}
		return closeErr
	}
}

func (c *Controller) operations() map[string]http.Handler {
	return map[string]http.Handler{
		"POST /v1/discovery":                       operation(c, c.discover),
		"PUT /v1/reservations/{id}":                operation(c, c.reserve),
		"POST /v1/reservations/{id}/renewal":       operation(c, c.renew),
		"POST /v1/reservations/{id}/release":       operation(c, c.release),
		"POST /v1/reservations/{id}/announcements": operation(c, c.announce),
		"DELETE /v1/reservations/{id}":             c.authenticated(c.handleDelete),
	}
}

func (c *Controller) handleDelete(w http.ResponseWriter, _ *http.Request, r peerRequest) error {
	c.cancel(r)
	w.WriteHeader(http.StatusNoContent)
	return nil
}

func (c *Controller) handler() http.Handler {
	mux := http.NewServeMux()
	for pattern, handler := range c.operations() {
		mux.Handle(pattern, handler)
	}
	mux.Handle("/", c.authenticated(func(http.ResponseWriter, *http.Request, peerRequest) error {
		return refuse(causeUnknown, "there is no such operation")
	}))
	return mux
}

// operation returns a handler that reads JSON from a peer, calls do, and answers in JSON.
func operation[In, Out any](c *Controller, do func(context.Context, peerRequest, In) (Out, error)) http.Handler {
	return c.authenticated(func(w http.ResponseWriter, request *http.Request, r peerRequest) error {
		var in In
		if err := readJSON(w, request, &in); err != nil {
			return refuse(causeInvalid, fmt.Sprintf("the body must be JSON of up to %d octets: %.200s", maxBody, err))
		}
		out, err := do(request.Context(), r, in)
		if err != nil {
			return err
		}
		reply(w, http.StatusOK, out)
		return nil
	})
}

func readJSON[T any](w http.ResponseWriter, request *http.Request, into *T) error {
	data, err := io.ReadAll(http.MaxBytesReader(w, request.Body, maxBody))
	if err != nil {
		return err
	}
	return json.Unmarshal(data, into)
}

func reply[T any](w http.ResponseWriter, status int, value T) {
	w.Header().Set("Content-Type", "application/json")
	w.WriteHeader(status)
	_ = json.NewEncoder(w).Encode(value) // A peer that has gone will ask again.
}

// authenticated lets only peers in, and turns errors into answers.
func (c *Controller) authenticated(do func(http.ResponseWriter, *http.Request, peerRequest) error) http.HandlerFunc {
	return func(w http.ResponseWriter, request *http.Request) {
		r, err := c.identify(request)
		if err == nil {
			err = do(w, request, r)
		}
		if err == nil {
			c.metrics.requests.WithLabelValues("ok").Inc()
			return
		}

		refused, ok := errors.AsType[*problem](err)
		if !ok {
			refused = refuse(causeUnavailable, err.Error())
		}
		reply(w, refused.Cause.status(), refused)
		c.metrics.requests.WithLabelValues(string(refused.Cause)).Inc()
	}
}

// identify finds the peer that the client's certificate names.
func (c *Controller) identify(request *http.Request) (peerRequest, error) {
	// Names are compared whole, since a wildcard would speak for several peers.
	leaf := request.TLS.PeerCertificates[0]
	names := slices.Clone(leaf.DNSNames)
	for _, ip := range leaf.IPAddresses {
		names = append(names, ip.String())
	}
	i := slices.IndexFunc(c.options.Peers, func(p Peer) bool {
		return slices.ContainsFunc(names, func(name string) bool { return strings.EqualFold(name, p.Name) })
	})
	if i < 0 {
		return peerRequest{}, refuse(causeForbidden, "no name in the certificate is that of a peer")
	}

	const idCharacters = "ABCDEFGHIJKLMNOPQRSTUVWXYZabcdefghijklmnopqrstuvwxyz0123456789_-"
	id := request.PathValue("id")
	if len(id) > 64 || strings.Trim(id, idCharacters) != "" {
		return peerRequest{}, refuse(causeInvalid, "a reservation's ID has up to 64 letters, digits, _ and -")
	}
	from, err := netip.ParseAddrPort(request.RemoteAddr)
	return peerRequest{peer: c.options.Peers[i], from: from.Addr().Unmap(), id: id}, err
}
