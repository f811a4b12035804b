// Package mbmsgw makes bearers into MBMS sessions in LTE, as a BM-SC does through an
// MBMS-GW (TS 29.061 clause 20). docs/lte.md says how it deals with a gateway that is
// slow, restarts, or ends a session.
package mbmsgw

import (
	"crypto/tls"
	"net/netip"
	"sync"
	"time"

	"github.com/msf-gateway/msf/internal/diameter"
	"github.com/msf-gateway/msf/msfc/internal/area"
	"github.com/msf-gateway/msf/msfc/internal/model"
	"github.com/msf-gateway/msf/msfc/internal/target"
)

// Options configures [Gateways].
type Options struct {
	Targets []TargetOptions
	Areas   area.Table
	// Watchdog and TLS are for the connections that are made from now on.
	Watchdog time.Duration
	TLS      *tls.Config
	// The rest cannot be changed.
	Origin diameter.Identity
	target.Environment
}

// TargetOptions configures one MBMS-GW.
type TargetOptions struct {
	Name    string
	Address diameter.Endpoint
	Peer    diameter.Identity
	MMEs    []netip.Addr
	// Exit is that of each leg, less the tunnel that the gateway gives.
	Exit model.Exit
	// Timeout is how long an answer may take. Heartbeat is the time between two, and
	// PathFailure how long sessions outlast the path. Either may be 0, for never.
	Timeout, Heartbeat, PathFailure time.Duration
}

// Gateways is the [target.Driver] of all the targets, and what they share.
type Gateways struct {
	local   *diameter.Local
	env     target.Environment
	metrics metrics

	mu      sync.Mutex
	reports target.Reports
	targets map[string]*gateway
}

// Open returns the targets. It does not call any of them.
func Open(o Options) *Gateways {
	all := &Gateways{
		local: diameter.NewLocal(o.Origin, application, o.Epoch), env: o.Environment,
		metrics: newMetrics(), targets: map[string]*gateway{},
	}
	all.local.Stateful = true
	all.Reconfigure(o)
	return all
}

// Reconfigure adds the new targets and changes the others in place. Only another address
// or host ends a connection. Targets that are not listed stay until [Gateways.Forget].
func (all *Gateways) Reconfigure(o Options) {
	all.mu.Lock()
	defer all.mu.Unlock()
	for _, options := range o.Targets {
		s := &settings{TargetOptions: options, areas: o.Areas, watchdog: o.Watchdog, tls: o.TLS}
		if g := all.targets[options.Name]; g != nil {
			g.configure(s)
			continue
		}
		g := all.newGateway(s)
		all.targets[options.Name] = g
		if all.reports != nil {
			g.start(all.reports)
		}
	}
}

// Attach implements [target.Driver].
func (all *Gateways) Attach(t *target.Target) {
	g := all.named(t.Name)
	if g != nil {
		t.Network = g
	}
}

func (all *Gateways) named(name string) *gateway {
	all.mu.Lock()
	defer all.mu.Unlock()
	return all.targets[name]
}

func (all *Gateways) list() (gateways []*gateway) {
	all.mu.Lock()
	defer all.mu.Unlock()
	for _, g := range all.targets {
		gateways = append(gateways, g)
	}
	return gateways
}

// Start begins to connect, and to pass the gateways' news on.
func (all *Gateways) Start(reports target.Reports) {
	all.mu.Lock()
	defer all.mu.Unlock()
	all.reports = reports
	for _, g := range all.targets {
		g.start(reports)
	}
}

// Forget disconnects from one target, if there is one of that name.
func (all *Gateways) Forget(name string) {
	all.mu.Lock()
	g := all.targets[name]
	delete(all.targets, name)
	all.mu.Unlock()
	if g != nil {
		g.close()
		all.metrics.forget(name)
	}
}

// Close disconnects from all. The sessions stay in the gateways.
func (all *Gateways) Close() {
	var group sync.WaitGroup
	for _, g := range all.list() {
		group.Go(g.close)
	}
	group.Wait()
}
