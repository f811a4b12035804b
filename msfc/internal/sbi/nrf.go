package sbi

import (
	"context"
	"crypto/tls"
	"log/slog"
	"net"
	"net/http"
	"net/netip"
	"net/url"
	"time"

	"github.com/msf-gateway/msf/internal/backoff"
	"github.com/msf-gateway/msf/tmgimap"
)

const (
	nrfTimeout       = 3 * time.Second
	defaultHeartbeat = 10 * time.Second
	// nrfRetryPause is the longest pause after a registration or a heartbeat has failed.
	nrfRetryPause = 2 * time.Second
	// shutdownTimeout is how long a shutdown waits for each request to the NRF.
	shutdownTimeout = time.Second
)

// NRFOptions configures an [NRF].
type NRFOptions struct {
	URL *url.URL
	TLS *tls.Config
	// InstanceID is our UUID.
	InstanceID string
	PLMN       tmgimap.PLMN
	Confirm    func(context.Context) error
	Log        *slog.Logger
}

func (o NRFOptions) clientOptions() Options {
	return Options{URL: o.URL, TLS: o.TLS, Confirm: o.Confirm}
}

// NRF is the core's repository of network functions (TS 29.510).
type NRF struct {
	options NRFOptions
	client  *Client
}

// NewNRF returns an NRF that has not been called yet.
func NewNRF(options NRFOptions) *NRF {
	return &NRF{options: options, client: NewClient(options.clientOptions())}
}

// Reconfigure takes the certificates of new options, if those name the same NRF and the
// same instance of ours. It reports whether they do.
func (n *NRF) Reconfigure(options NRFOptions) (same bool) {
	sameURL := options.URL != nil && options.URL.String() == n.options.URL.String()
	if !sameURL || options.InstanceID != n.options.InstanceID {
		return false
	}
	n.client.Reconfigure(options.clientOptions())
	return true
}

// Close ends the connection.
func (n *NRF) Close() { n.client.Close() }

// registration is the state of one call of [NRF.Register].
type registration struct {
	nrf        *NRF
	registered bool
	heartbeat  time.Duration
}

// Register keeps us registered as an MBSF until ctx is done. Nothing else depends on it.
func (n *NRF) Register(ctx context.Context) {
	// A registration that is under way gets a moment to end, or we would not know to undo it.
	graceCtx, abort := context.WithCancel(context.WithoutCancel(ctx))
	defer abort()
	stop := context.AfterFunc(ctx, func() { time.AfterFunc(shutdownTimeout, abort) })
	defer stop()

	r := registration{nrf: n, heartbeat: defaultHeartbeat}
	var failing bool
	for ctx.Err() == nil {
		var err error
		if r.registered {
			err = r.sendHeartbeat(ctx)
		}
		if !r.registered {
			err = r.register(graceCtx)
		}

		pause := r.heartbeat / 4 * 3
		if err != nil {
			pause = min(pause, nrfRetryPause)
		}
		if err != nil && !failing && ctx.Err() == nil {
			n.options.Log.Warn("the NRF does not take our registration; will try again", "why", err)
		}
		failing = err != nil
		backoff.Sleep(ctx, pause)
	}

	if r.registered {
		deregisterCtx, cancel := context.WithTimeout(context.WithoutCancel(ctx), shutdownTimeout)
		defer cancel()
		_ = r.send(deregisterCtx, http.MethodDelete, nil) // If this fails, the NRF misses the heartbeat.
	}
}

// sendHeartbeat also notices that the NRF has forgotten us.
func (r *registration) sendHeartbeat(ctx context.Context) error {
	err := r.send(ctx, http.MethodPatch, []Patch{{Op: "replace", Path: "/nfStatus", Value: statusRegistered}})
	r.registered = ProblemIn(err).Status != http.StatusNotFound
	return err
}

func (r *registration) register(ctx context.Context) error {
	options := r.nrf.options
	self, err := AddrToward(ctx, options.URL)
	if err != nil {
		return err
	}
	own := profile{
		ID:        options.InstanceID,
		Type:      ownNFType,
		Status:    statusRegistered,
		Heartbeat: int(defaultHeartbeat.Seconds()),
		PLMNs:     []PLMN{PLMNOf(options.PLMN)},
	}
	self = self.WithZone("")
	if self.Is4() {
		own.IPv4 = []string{self.String()}
	} else {
		own.IPv6 = []string{self.String()}
	}

	if err := r.send(ctx, http.MethodPut, own); err != nil {
		return err
	}
	r.registered = true
	options.Log.Info("registered with the NRF", "instance", options.InstanceID)
	return nil
}

// send makes a request on our profile. The NRF may answer with another heartbeat period.
func (r *registration) send(ctx context.Context, method string, body any) error {
	ctx, cancel := context.WithTimeout(ctx, nrfTimeout)
	defer cancel()
	path := "/nf-instances/" + r.nrf.options.InstanceID
	response, err := r.nrf.client.Do(ctx, Request{Method: method, Service: "nnrf-nfm", Path: path, Body: body})
	if err != nil {
		return err
	}

	var stored profile
	if response.Decode(&stored) == nil && stored.Heartbeat > 0 {
		r.heartbeat = time.Duration(min(stored.Heartbeat, 3600)) * time.Second
	}
	return nil
}

// AddrToward returns the address that this host has toward a URL. It sends nothing there.
func AddrToward(ctx context.Context, to *url.URL) (netip.Addr, error) {
	dialer := net.Dialer{Timeout: nrfTimeout}
	socket, err := dialer.DialContext(ctx, "udp", net.JoinHostPort(to.Hostname(), "9"))
	if err != nil {
		return netip.Addr{}, err
	}
	defer socket.Close()
	self, err := netip.ParseAddrPort(socket.LocalAddr().String())
	return self.Addr().Unmap(), err
}
