// Package core makes bearers into MBS sessions in 5G cores, through an MB-SMF
// (TS 29.532) or a NEF (TS 29.522), and takes TMGIs from them. docs/core.md says how it
// deals with a core that is slow, restarts, or does not do what it answers.
package core

import (
	"context"
	"crypto/hmac"
	"crypto/sha256"
	"crypto/tls"
	"net"
	"sync"
	"sync/atomic"
	"time"

	"github.com/msf-gateway/msf/msfc/internal/area"
	"github.com/msf-gateway/msf/msfc/internal/model"
	"github.com/msf-gateway/msf/msfc/internal/sbi"
	"github.com/msf-gateway/msf/msfc/internal/target"
	"github.com/msf-gateway/msf/tmgimap"
)

// Options configures [Cores].
type Options struct {
	Targets  []TargetOptions
	Endpoint Endpoint
	// NRF is absent without a URL. Register says whether it is told of us.
	NRF      sbi.NRFOptions
	Register bool
	Areas    area.Table
	Mapping  tmgimap.Mapping
	target.Environment
}

// Cores is the [target.Driver] of all the targets, and what they share.
type Cores struct {
	// Of o, only Mapping and Environment stay in force.
	o           Options
	nrf         registration
	metrics     metrics
	listener    net.Listener
	endpointTLS atomic.Pointer[tls.Config]

	// life ends at Close. running is closed once reports is set.
	life    context.Context //nolint:containedctx // It is the lifetime of the goroutines.
	end     context.CancelFunc
	running chan struct{}
	reports target.Reports

	mu         sync.Mutex
	goroutines sync.WaitGroup
	// targets is replaced, and never changed.
	targets []*Target
	// callbacks is the root of our URIs, or empty.
	callbacks string
}

// Open binds the notification endpoint. It does not call any core.
func Open(ctx context.Context, o Options) (*Cores, error) {
	c := &Cores{o: o, metrics: newMetrics(), running: make(chan struct{})}
	c.life, c.end = context.WithCancel(context.WithoutCancel(ctx))
	if err := c.Reconfigure(ctx, o); err != nil {
		c.end()
		return nil, err
	}
	return c, nil
}

func (c *Cores) derive(purpose string) []byte {
	mac := hmac.New(sha256.New, c.o.Seed)
	mac.Write([]byte(purpose))
	return mac.Sum(nil)
}

func (c *Cores) newTarget(o *settings) *Target {
	o.Client.Dial = c.o.Dial
	t := &Target{
		cores: c, client: sbi.NewClient(o.Client), log: c.o.Log.With("target", o.Name), wake: make(chan struct{}, 1),
		lines: map[tmgimap.TMGI]map[uint16]*line{}, byToken: map[string]*session{}, located: map[string]*session{},
		grants: map[tmgimap.TMGI]*grant{}, strays: map[tmgimap.TMGI]*stray{}, repeats: map[string]time.Time{}, rereleases: map[tmgimap.TMGI]time.Time{},
	}
	t.apply(o)
	t.belief.first = t.client.Era()
	c.metrics.orphans.WithLabelValues(o.Name)
	return t
}

// Attach implements [target.Driver].
func (c *Cores) Attach(configured *target.Target) {
	t := c.target(configured.Name)
	if t != nil {
		configured.Network = t
		configured.Issuer = t
	}
}

// Start begins to watch the cores, and to pass their news on.
func (c *Cores) Start(reports target.Reports) {
	c.reports = reports
	close(c.running)
}

func (c *Cores) started() bool {
	select {
	case <-c.running:
		return true
	default:
		return false
	}
}

// changed has a leg observed. Before Start that is needless, since every stored leg is observed then.
func (t *Target) changed(id model.ID) {
	if t.cores.started() {
		t.cores.reports.Changed(t.o().Name, id)
	}
}

// awaitStart reports whether Start is called before ctx ends.
func (c *Cores) awaitStart(ctx context.Context) bool {
	select {
	case <-c.running:
		return true
	case <-ctx.Done():
		return false
	}
}

// Close stops all work. The sessions stay in the cores.
func (c *Cores) Close() {
	c.mu.Lock()
	c.end()
	c.mu.Unlock()
	for _, t := range c.list() {
		t.client.Close()
	}
	c.goroutines.Wait()
	if c.nrf.NRF != nil {
		c.nrf.Close()
	}
	if c.listener != nil {
		_ = c.listener.Close() // The server may have done so.
	}
}

// start runs work in a goroutine that Close waits for, unless that has been called.
func (c *Cores) start(work func()) bool {
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.life.Err() == nil {
		c.goroutines.Go(work)
	}
	return c.life.Err() == nil
}

// outlast returns a context for work that goes on when its caller has left.
func (c *Cores) outlast() (context.Context, context.CancelFunc) {
	return context.WithTimeout(c.life, linger)
}
