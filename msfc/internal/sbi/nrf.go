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

	"github.com/msf-gateway/msf/tmgimap"
)

const (
	nrfTime          = 3 * time.Second
	defaultHeartbeat = 10 * time.Second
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

// NRF is the core's repository of network functions (TS 29.510).
type NRF struct {
	o      NRFOptions
	client *Client
}

// NewNRF returns an NRF that has not been called yet.
func NewNRF(o NRFOptions) *NRF {
	return &NRF{o, NewClient(Options{URL: o.URL, TLS: o.TLS, Confirm: o.Confirm})}
}

// Renew takes the certificates of new options, and reports whether the rest is as it was.
func (n *NRF) Renew(o NRFOptions) (same bool) {
	same = o.URL != nil && o.URL.String() == n.o.URL.String() && o.InstanceID == n.o.InstanceID
	if same {
		n.client.Reconfigure(Options{URL: o.URL, TLS: o.TLS, Confirm: o.Confirm})
	}
	return same
}

// Close ends the connection.
func (n *NRF) Close() { n.client.Close() }

// PLMN is a PlmnId of TS 29.571.
type PLMN struct {
	MCC string `json:"mcc"`
	MNC string `json:"mnc"`
}

// PLMNOf converts a PLMN.
func PLMNOf(p tmgimap.PLMN) PLMN { return PLMN{p.MCC(), p.MNC()} }

// Patch is one step of a JSON Patch (RFC 6902).
type Patch struct {
	Op    string `json:"op"`
	Path  string `json:"path"`
	Value any    `json:"value,omitempty"`
}

// profile is an NFProfile.
type profile struct {
	ID        string   `json:"nfInstanceId"`
	Type      string   `json:"nfType"`
	Status    string   `json:"nfStatus"`
	Heartbeat int      `json:"heartBeatTimer,omitempty"`
	PLMNs     []PLMN   `json:"plmnList,omitempty"`
	FQDN      string   `json:"fqdn,omitempty"`
	IPv4      []string `json:"ipv4Addresses,omitempty"`
	IPv6      []string `json:"ipv6Addresses,omitempty"`
	Priority  int      `json:"priority,omitempty"`
	// Release 16 replaced the list by the map.
	ServiceList []service          `json:"nfServices,omitempty"`
	ServiceMap  map[string]service `json:"nfServiceList,omitempty"`
}

const registered = "REGISTERED"

// Register keeps us registered as an MBSF until ctx is done. Nothing else depends on it.
func (n *NRF) Register(ctx context.Context) {
	// A registration that is under way gets a moment to end, or we would not know to undo it.
	lasting, abort := context.WithCancel(context.WithoutCancel(ctx))
	defer abort()
	defer context.AfterFunc(ctx, func() { time.AfterFunc(time.Second, abort) })()
	known := false
	complained := false
	period := defaultHeartbeat
	for ctx.Err() == nil {
		var err error
		if known {
			err = n.manage(ctx, http.MethodPatch, []Patch{{"replace", "/nfStatus", registered}}, &period)
			known = ProblemIn(err).Status != http.StatusNotFound
		}
		if !known {
			if err = n.register(lasting, &period); err == nil {
				known = true
				n.o.Log.Info("registered with the NRF", "instance", n.o.InstanceID)
			}
		}
		wait := period / 4 * 3
		if err != nil {
			wait = min(wait, 2*time.Second)
			if !complained && ctx.Err() == nil {
				n.o.Log.Warn("the NRF does not take our registration; will try again", "why", err)
			}
		}
		complained = err != nil
		select {
		case <-time.After(wait):
		case <-ctx.Done():
		}
	}
	if known {
		brief, cancel := context.WithTimeout(context.WithoutCancel(ctx), time.Second)
		defer cancel()
		_ = n.manage(brief, http.MethodDelete, nil, &period) // It notices the missing heartbeat.
	}
}

func (n *NRF) register(ctx context.Context, period *time.Duration) error {
	self, err := AddrToward(ctx, n.o.URL)
	if err != nil {
		return err
	}
	p := profile{ID: n.o.InstanceID, Type: ownType, Status: registered, Heartbeat: int(defaultHeartbeat.Seconds()), PLMNs: []PLMN{PLMNOf(n.o.PLMN)}}
	self = self.WithZone("")
	if self.Is4() {
		p.IPv4 = []string{self.String()}
	} else {
		p.IPv6 = []string{self.String()}
	}
	return n.manage(ctx, http.MethodPut, p, period)
}

// manage works on our profile. The NRF may answer with another heartbeat period.
func (n *NRF) manage(ctx context.Context, method string, body any, period *time.Duration) error {
	ctx, cancel := context.WithTimeout(ctx, nrfTime)
	defer cancel()
	answer, err := n.client.Do(ctx, Request{Method: method, Service: "nnrf-nfm", Path: "/nf-instances/" + n.o.InstanceID, Body: body})
	p := (profile{})
	if err == nil && answer.Decode(&p) == nil && p.Heartbeat > 0 {
		*period = time.Duration(min(p.Heartbeat, 3600)) * time.Second
	}
	return err
}

// AddrToward returns the address that this host has toward a URL. It sends nothing there.
func AddrToward(ctx context.Context, to *url.URL) (netip.Addr, error) {
	conn, err := (&net.Dialer{Timeout: nrfTime}).DialContext(ctx, "udp", net.JoinHostPort(to.Hostname(), "9"))
	if err != nil {
		return netip.Addr{}, err
	}
	defer conn.Close()
	self, err := netip.ParseAddrPort(conn.LocalAddr().String())
	return self.Addr().Unmap(), err
}
