// Package core makes bearers into MBS sessions in 5G cores, through an MB-SMF
// (TS 29.532) or a NEF (TS 29.522), and takes TMGIs from them. docs/core.md says how it
// deals with a core that is slow, restarts, or does not do what it answers.
package core

import (
	"context"
	"crypto/hmac"
	"crypto/sha256"
	"encoding/hex"
	"log/slog"
	"net"
	"sync"
	"time"

	"github.com/google/uuid"

	"github.com/msf-gateway/msf/msfc/internal/area"
	"github.com/msf-gateway/msf/msfc/internal/bearer"
	"github.com/msf-gateway/msf/msfc/internal/sbi"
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
	// Seed is a secret that outlives the process. Our identity is derived from it.
	Seed []byte
	Log  *slog.Logger
}

// Rules is where news from a core goes.
type Rules interface {
	Amend(ctx context.Context, id bearer.ID, target string, amend func(*bearer.Leg) bearer.Verdict) error
	Expire(ctx context.Context, tmgi tmgimap.TMGI, lost func() bool) error
}

// Cores is all the targets, and what they share.
type Cores struct {
	o        Options
	targets  []*Target
	nrf      *sbi.NRF
	metrics  metrics
	listener net.Listener
	// callbacks is the root of our URIs, or empty.
	callbacks string

	// life ends at Close. running is closed once rules is set.
	life    context.Context //nolint:containedctx // It is the lifetime of the goroutines.
	end     context.CancelFunc
	running chan struct{}
	rules   Rules

	mu         sync.Mutex
	goroutines sync.WaitGroup
}

// Open binds the notification endpoint. It does not call any core.
func Open(ctx context.Context, o Options) (*Cores, error) {
	c := &Cores{o: o, metrics: newMetrics(), running: make(chan struct{})}
	if err := c.listen(ctx); err != nil {
		return nil, err
	}
	c.life, c.end = context.WithCancel(context.WithoutCancel(ctx))
	if o.NRF.URL != nil {
		if o.NRF.Log = o.Log; o.NRF.InstanceID == "" {
			id := uuid.UUID(c.derive("NF instance")[:16])
			id[6], id[8] = id[6]&0x0F|0x40, id[8]&0x3F|0x80 // TS 29.571 asks for version 4.
			o.NRF.InstanceID = id.String()
		}
		c.nrf = sbi.NewNRF(o.NRF)
	}
	for _, options := range o.Targets {
		c.targets = append(c.targets, c.newTarget(options))
	}
	return c, nil
}

func (c *Cores) derive(purpose string) []byte {
	mac := hmac.New(sha256.New, c.o.Seed)
	mac.Write([]byte(purpose))
	return mac.Sum(nil)
}

func (c *Cores) newTarget(o TargetOptions) *Target {
	t := &Target{
		o: o, cores: c, api: apiOf(o), log: c.o.Log.With("target", o.Name), wake: make(chan struct{}, 1),
		lines: map[tmgimap.TMGI]map[uint16]*line{}, byToken: map[string]*session{}, located: map[string]*session{},
		grants: map[tmgimap.TMGI]*grant{}, strays: map[tmgimap.TMGI]*stray{}, repeats: map[string]time.Time{}, rereleases: map[tmgimap.TMGI]time.Time{},
	}
	if o.AFID != "" && c.callbacks != "" {
		t.api.expiryURI = c.callbacks + tmgisPath + hex.EncodeToString(c.derive("TMGI expiry at " + o.Name)[:16])
	}
	o.Client.NRF, o.Client.Type, o.Client.Services = c.nrf, t.api.nfType, []string{t.api.tmgiService, t.api.sessionService}
	t.client = sbi.NewClient(o.Client)
	t.belief.first = t.client.Era()
	c.metrics.orphans.WithLabelValues(o.Name)
	return t
}

// Attach returns targets in which those that are cores have their network and issuer.
func (c *Cores) Attach(targets []bearer.Target) (attached []bearer.Target) {
	for _, target := range targets {
		for _, t := range c.targets {
			if t.o.Name == target.Name {
				target.Network, target.Issuer = t, t
			}
		}
		attached = append(attached, target)
	}
	return attached
}

// Start begins to watch the cores, and to pass their news to the rules.
func (c *Cores) Start(rules Rules) {
	c.rules = rules
	close(c.running)
	if c.listener != nil {
		c.start(func() { c.serve(c.life) })
	}
	if c.nrf != nil && c.o.Register {
		c.start(func() { c.nrf.Register(c.life) })
	}
	for _, t := range c.targets {
		c.start(func() { (&watcher{Target: t}).run(c.life) })
	}
}

// Close stops all work. The sessions stay in the cores.
func (c *Cores) Close() {
	c.mu.Lock()
	c.end()
	c.mu.Unlock()
	for _, t := range c.targets {
		t.client.Close()
	}
	c.goroutines.Wait()
	if c.nrf != nil {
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

// report calls the rules in the background, once there are some.
func (c *Cores) report(work func(context.Context, Rules)) {
	c.start(func() {
		select {
		case <-c.running:
			work(c.life, c.rules)
		case <-c.life.Done():
		}
	})
}

// outlast returns a context for work that goes on when its caller has left.
func (c *Cores) outlast() (context.Context, context.CancelFunc) {
	return context.WithTimeout(c.life, linger)
}
