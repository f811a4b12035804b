package sbi

import (
	"cmp"
	"context"
	"crypto/tls"
	"errors"
	"log/slog"
	"net"
	"net/http"
	"net/netip"
	"net/url"
	"time"

	"github.com/msf-gateway/msf/internal/backoff"
	"github.com/msf-gateway/msf/internal/certs"
	"github.com/msf-gateway/msf/internal/trace"
	"github.com/msf-gateway/msf/tmgimap"
)

const (
	nrfTimeout       = 3 * time.Second
	defaultHeartbeat = 10 * time.Second
	// nrfRetryPause is the longest pause after a registration or a heartbeat has failed.
	nrfRetryPause = 2 * time.Second
	// shutdownTimeout is how long a shutdown waits for each request to the NRF.
	shutdownTimeout = time.Second

	managementService = "nnrf-nfm"
	discoveryService  = "nnrf-disc"
)

// NRFName is the peer under which a trace has the requests to the NRF.
const NRFName = "nrf"

// NRFOptions configures an [NRF].
type NRFOptions struct {
	URL *url.URL
	// SCP is as in [Options].
	SCP *url.URL
	TLS *tls.Config
	// NoteHandshake is as in [Options].
	NoteHandshake func(certs.Handshake)
	// InstanceID is our UUID.
	InstanceID string
	PLMN       tmgimap.PLMN
	Confirm    func(context.Context) error
	Dial       func(ctx context.Context, network, address string) (net.Conn, error)
	Tap        *trace.Tap
	Log        *slog.Logger
}

// NRF is the core's repository of network functions (TS 29.510).
type NRF struct {
	options NRFOptions
	// Each service has a client, since each has its own scope of tokens (clauses 6.1.8 and 6.2.8).
	management, discovery *Client
}

// NewNRF returns an NRF that has not been called yet.
func NewNRF(options NRFOptions) *NRF {
	n := &NRF{options: options}
	n.management = NewClient(n.clientOptions(options, managementService))
	n.discovery = NewClient(n.clientOptions(options, discoveryService))
	return n
}

func (n *NRF) clientOptions(options NRFOptions, serviceName string) Options {
	return Options{
		URL:           options.URL,
		SCP:           options.SCP,
		TLS:           options.TLS,
		Type:          "NRF",
		Services:      []string{serviceName},
		NRF:           n,
		OwnID:         options.InstanceID,
		Priority:      DefaultPriority,
		Confirm:       options.Confirm,
		Dial:          options.Dial,
		NoteHandshake: options.NoteHandshake,
		Tap:           options.Tap.For(NRFName),
	}
}

// Reconfigure takes the certificates and the SCP of new options, if those name the same NRF and the
// same instance of ours. It reports whether they do.
func (n *NRF) Reconfigure(options NRFOptions) (same bool) {
	sameURL := options.URL != nil && options.URL.String() == n.options.URL.String()
	if !sameURL || options.InstanceID != n.options.InstanceID {
		return false
	}
	n.management.Reconfigure(n.clientOptions(options, managementService))
	n.discovery.Reconfigure(n.clientOptions(options, discoveryService))
	return true
}

// Close ends the connections.
func (n *NRF) Close() {
	n.management.Close()
	n.discovery.Close()
}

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

// sendHeartbeat also notices that the NRF has forgotten us. One that has may refuse us a token.
func (r *registration) sendHeartbeat(ctx context.Context) error {
	err := r.send(ctx, http.MethodPatch, []Patch{{Op: "replace", Path: "/nfStatus", Value: statusRegistered}})
	r.registered = ProblemIn(err).Status != http.StatusNotFound && !errors.Is(err, errNoToken)
	return err
}

func (r *registration) register(ctx context.Context) error {
	options := r.nrf.options
	self, err := AddrToward(ctx, cmp.Or(r.nrf.management.options.Load().SCP, options.URL))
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
	request := Request{Method: method, Service: managementService, Path: path, Body: body}
	response, err := r.nrf.management.Do(ctx, request)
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
