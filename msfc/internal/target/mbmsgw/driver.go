package mbmsgw

import (
	"crypto/tls"
	"maps"
	"net/netip"
	"slices"
	"sync"
	"time"

	"github.com/msf-gateway/msf/internal/diameter"
	"github.com/msf-gateway/msf/msfc/internal/area"
	"github.com/msf-gateway/msf/msfc/internal/model"
	"github.com/msf-gateway/msf/msfc/internal/target"
)

// Options configures a [Driver].
type Options struct {
	Targets []TargetOptions
	Areas   area.Table
	// Watchdog and TLS are for the connections that are made from now on.
	Watchdog time.Duration
	TLS      *tls.Config
	// Origin and Environment cannot be changed.
	Origin diameter.Identity
	target.Environment
}

// TargetOptions configures one MBMS-GW.
type TargetOptions struct {
	Name    string
	Address diameter.Endpoint
	Peer    diameter.Identity
	MMEs    []netip.Addr
	// Exit is that of each leg, without the tunnel that the gateway gives.
	Exit model.Exit
	// Timeout is how long an answer may take.
	Timeout time.Duration
	// DelayedStart means that the gateway answers a start only once an MME has.
	DelayedStart bool
	// ListsSAI0 means that the target's sais name the whole PLMN, which a request with only cells may then get.
	ListsSAI0 bool
	// Heartbeat is the time between two heartbeats, or 0 for none.
	Heartbeat time.Duration
	// PathFailure is how long sessions are kept while the path is down, or 0 for no limit.
	PathFailure time.Duration
}

// Driver is the [target.Driver] of all the gateways, and holds what they share.
type Driver struct {
	local   *diameter.Local
	env     target.Environment
	metrics metrics

	mu sync.Mutex
	// reports is nil until Start.
	reports  target.Reports
	gateways map[string]*gateway
}

// Open returns a driver. It does not call any gateway.
func Open(options Options) *Driver {
	d := &Driver{
		local:    diameter.NewLocal(options.Origin, sgmbApplication, options.Epoch),
		env:      options.Environment,
		metrics:  newMetrics(),
		gateways: map[string]*gateway{},
	}
	d.local.Stateful = true
	d.Reconfigure(options)
	return d
}

// Reconfigure adds the new targets and changes the others in place. Only another address
// or host ends a connection. Targets that are not listed stay until [Driver.Forget].
func (d *Driver) Reconfigure(options Options) {
	d.mu.Lock()
	defer d.mu.Unlock()
	for _, targetOptions := range options.Targets {
		next := &settings{
			TargetOptions: targetOptions,
			areas:         options.Areas,
			watchdog:      options.Watchdog,
			tls:           options.TLS,
		}
		if g, ok := d.gateways[next.Name]; ok {
			g.applySettings(next)
			continue
		}
		g := d.newGateway(next)
		d.gateways[next.Name] = g
		if d.reports != nil {
			g.start(d.reports)
		}
	}
}

// Attach implements [target.Driver].
func (d *Driver) Attach(t *target.Target) {
	g := d.findGateway(t.Name)
	if g != nil {
		t.Network = g
	}
}

func (d *Driver) findGateway(name string) *gateway {
	d.mu.Lock()
	defer d.mu.Unlock()
	return d.gateways[name]
}

func (d *Driver) allGateways() []*gateway {
	d.mu.Lock()
	defer d.mu.Unlock()
	return slices.Collect(maps.Values(d.gateways))
}

// Start begins to connect to the gateways, and to report on them.
func (d *Driver) Start(reports target.Reports) {
	d.mu.Lock()
	defer d.mu.Unlock()
	d.reports = reports
	for _, g := range d.gateways {
		g.start(reports)
	}
}

// Forget disconnects from one target, if there is one of that name.
func (d *Driver) Forget(name string) {
	d.mu.Lock()
	g := d.gateways[name]
	delete(d.gateways, name)
	d.mu.Unlock()
	if g != nil {
		g.close()
		d.metrics.forget(name)
	}
}

// Close disconnects from all gateways. The sessions stay in them.
func (d *Driver) Close() {
	var closing sync.WaitGroup
	for _, g := range d.allGateways() {
		closing.Go(g.close)
	}
	closing.Wait()
}
