package core

import (
	"context"
	"crypto/hmac"
	"crypto/sha256"
	"crypto/tls"
	"net"
	"slices"
	"sync"
	"sync/atomic"

	"github.com/prometheus/client_golang/prometheus"

	"github.com/msf-gateway/msf/msfc/internal/area"
	"github.com/msf-gateway/msf/msfc/internal/sbi"
	"github.com/msf-gateway/msf/msfc/internal/target"
	"github.com/msf-gateway/msf/tmgimap"
)

// Options configures a [Driver].
type Options struct {
	Targets  []TargetOptions
	Endpoint Endpoint
	// NRF is absent without a URL. Register says whether we register with it.
	NRF      sbi.NRFOptions
	Register bool
	Areas    area.Table
	Mapping  tmgimap.Mapping
	target.Environment
}

// Driver is the [target.Driver] of all the cores, and holds what they share.
type Driver struct {
	env         target.Environment
	mapping     tmgimap.Mapping
	nrf         nrfRegistration
	metrics     metrics
	listener    net.Listener
	endpointTLS atomic.Pointer[tls.Config]

	// lifetime ends at Close.
	lifetime context.Context //nolint:containedctx // It is the lifetime of the goroutines.
	cancel   context.CancelFunc
	// started is closed once reports is set.
	started chan struct{}
	reports target.Reports

	mu         sync.Mutex
	goroutines sync.WaitGroup
	// targets is replaced, and never changed in place.
	targets []*Target
	// callbacks is the root of our notification URIs, or empty if we have none.
	callbacks string
	// ownID is our NF instance ID.
	ownID string
}

// Open binds the notification endpoint. It does not call any core.
func Open(ctx context.Context, options Options) (*Driver, error) {
	d := &Driver{
		env:     options.Environment,
		mapping: options.Mapping,
		metrics: newMetrics(),
		started: make(chan struct{}),
	}
	d.lifetime, d.cancel = context.WithCancel(context.WithoutCancel(ctx))
	if err := d.Reconfigure(ctx, options); err != nil {
		d.cancel()
		return nil, err
	}
	return d, nil
}

// deriveSecret returns a secret for one purpose, which is the same after a restart.
func (d *Driver) deriveSecret(purpose string) []byte {
	mac := hmac.New(sha256.New, d.env.Seed)
	mac.Write([]byte(purpose))
	return mac.Sum(nil)
}

// Attach implements [target.Driver].
func (d *Driver) Attach(configured *target.Target) {
	t := d.findTarget(configured.Name)
	if t != nil {
		configured.Network = t
		configured.Issuer = t
	}
}

// Start begins to watch the cores, and to report on them.
func (d *Driver) Start(reports target.Reports) {
	d.reports = reports
	close(d.started)
}

func (d *Driver) hasStarted() bool {
	select {
	case <-d.started:
		return true
	default:
		return false
	}
}

// waitForStart reports whether Start is called before ctx ends.
func (d *Driver) waitForStart(ctx context.Context) bool {
	select {
	case <-d.started:
		return true
	case <-ctx.Done():
		return false
	}
}

// Close stops all work. The sessions stay in the cores.
func (d *Driver) Close() {
	d.mu.Lock()
	d.cancel()
	d.mu.Unlock()
	for _, t := range d.allTargets() {
		t.client.Close()
	}
	d.goroutines.Wait()

	if d.nrf.NRF != nil {
		d.nrf.Close()
	}
	if d.listener != nil {
		_ = d.listener.Close() // The server may have done so.
	}
}

// spawn runs work in a goroutine that Close waits for. After Close it does not, and returns false.
func (d *Driver) spawn(work func()) bool {
	d.mu.Lock()
	defer d.mu.Unlock()
	if d.lifetime.Err() != nil {
		return false
	}
	d.goroutines.Go(work)
	return true
}

// addTarget makes a target known, and watches its core.
func (d *Driver) addTarget(t *Target) {
	ctx, cancel := context.WithCancel(d.lifetime)
	t.stopWatcher = cancel
	d.mu.Lock()
	d.targets = append(slices.Clip(d.targets), t)
	d.mu.Unlock()

	d.spawn(func() {
		if d.waitForStart(ctx) {
			w := watcher{Target: t}
			w.run(ctx)
		}
	})
	d.spawn(func() {
		if d.waitForStart(ctx) {
			t.watchLiveness(ctx)
		}
	})
}

// Forget closes a target that the rules have no more use for, if it is one of this driver's.
func (d *Driver) Forget(name string) {
	t := d.findTarget(name)
	if t == nil {
		return
	}
	d.mu.Lock()
	d.targets = slices.DeleteFunc(slices.Clone(d.targets), func(other *Target) bool { return other == t })
	d.mu.Unlock()

	t.stopWatcher()
	t.client.Close()
	d.metrics.orphans.DeleteLabelValues(name)
	d.metrics.requests.DeletePartialMatch(prometheus.Labels{"target": name})
}

func (d *Driver) allTargets() []*Target {
	d.mu.Lock()
	defer d.mu.Unlock()
	return d.targets
}

func (d *Driver) findTarget(name string) *Target {
	for _, t := range d.allTargets() {
		if t.settings().Name == name {
			return t
		}
	}
	return nil
}
