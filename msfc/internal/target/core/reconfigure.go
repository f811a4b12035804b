package core

import (
	"context"
	"encoding/hex"
	"slices"

	"github.com/google/uuid"
	"github.com/prometheus/client_golang/prometheus"

	"github.com/msf-gateway/msf/msfc/internal/area"
	"github.com/msf-gateway/msf/msfc/internal/sbi"
)

// settings are what a target goes by now.
type settings struct {
	TargetOptions
	areas area.Table
}

func (t *Target) o() *settings { return t.settings.Load() }

// registration is an NRF in use.
type registration struct {
	*sbi.NRF
	// leave ends the registration. It is nil if there is none.
	leave context.CancelFunc
	// left is closed when the last registration has ended. It is nil if there was none.
	left chan struct{}
}

// Reconfigure adds targets and changes the others in place, without a request to any core.
// Those that the options lack stay until [Cores.Forget]. An endpoint that is open takes only
// new certificates. If one cannot be opened, nothing changes. Calls must not overlap with
// each other, or with Start, Forget or Close.
func (c *Cores) Reconfigure(ctx context.Context, o Options) error {
	if c.listener == nil {
		if err := c.listen(ctx, o); err != nil {
			return err
		}
	}
	if o.Endpoint.TLS != nil {
		c.endpointTLS.Store(o.Endpoint.TLS)
	}
	c.useNRF(o)
	for _, options := range o.Targets {
		t := c.target(options.Name)
		if t != nil {
			t.apply(&settings{options, o.Areas})
		} else {
			c.add(c.newTarget(&settings{options, o.Areas}))
		}
	}
	return nil
}

func (c *Cores) useNRF(o Options) {
	o.NRF.Log = c.o.Log
	o.NRF.Confirm = c.o.Confirm
	if o.NRF.InstanceID == "" {
		id := uuid.UUID(c.derive("NF instance")[:16])
		id[6], id[8] = id[6]&0x0F|0x40, id[8]&0x3F|0x80 // TS 29.571 asks for version 4.
		o.NRF.InstanceID = id.String()
	}
	same := c.nrf.NRF != nil && c.nrf.Renew(o.NRF)
	if c.nrf.leave != nil && (!same || !o.Register) {
		c.nrf.leave()
		c.nrf.leave = nil
	}
	if old := c.nrf; !same {
		c.nrf.NRF = nil
		if o.NRF.URL != nil {
			c.nrf.NRF = sbi.NewNRF(o.NRF)
		}
		if old.NRF != nil {
			c.start(func() { old.await(); old.Close() })
		}
	}
	if c.nrf.NRF != nil && o.Register && c.nrf.leave == nil {
		ctx, leave := context.WithCancel(c.life)
		old := c.nrf
		now := registration{c.nrf.NRF, leave, make(chan struct{})}
		c.nrf = now
		c.start(func() {
			defer close(now.left)
			old.await()
			if c.awaitStart(ctx) {
				now.Register(ctx)
			}
		})
	}
}

func (r registration) await() {
	if r.left != nil {
		<-r.left
	}
}

// apply does not need t.mu.
func (t *Target) apply(s *settings) {
	root := t.cores.callbackRoot()
	api := apiOf(s.TargetOptions)
	if s.AFID != "" && root != "" {
		api.expiryURI = root + tmgisPath + hex.EncodeToString(t.cores.derive("TMGI expiry at " + s.Name)[:16])
	}
	s.Client.NRF = t.cores.nrf.NRF
	s.Client.Type = api.nfType
	s.Client.Services = []string{api.tmgiService, api.sessionService}
	s.Client.Confirm = t.cores.o.Confirm
	t.mu.Lock()
	defer t.mu.Unlock()
	t.api = api
	t.settings.Store(s)
	t.client.Reconfigure(s.Client)
	var moved []*session
	for _, session := range t.located {
		if t.hasMoved(session) {
			moved = append(moved, session)
		}
	}
	for _, session := range moved {
		delete(t.located, session.Location)
	}
	for _, session := range moved {
		t.move(session)
		t.locate(session, session.Location)
	}
}

// add makes a target known, and watches its core.
func (c *Cores) add(t *Target) {
	var ctx context.Context
	ctx, t.end = context.WithCancel(c.life)
	c.mu.Lock()
	c.targets = append(slices.Clip(c.targets), t)
	c.mu.Unlock()
	c.start(func() {
		if c.awaitStart(ctx) {
			(&watcher{Target: t}).run(ctx)
		}
	})
}

// Forget closes a target that the rules have no more use for, if it is one of these.
func (c *Cores) Forget(name string) {
	t := c.target(name)
	if t == nil {
		return
	}
	c.mu.Lock()
	c.targets = slices.DeleteFunc(slices.Clone(c.targets), func(other *Target) bool { return other == t })
	c.mu.Unlock()
	t.end()
	t.client.Close()
	c.metrics.orphans.DeleteLabelValues(name)
	c.metrics.requests.DeletePartialMatch(prometheus.Labels{"target": name})
}

func (c *Cores) list() []*Target {
	c.mu.Lock()
	defer c.mu.Unlock()
	return c.targets
}

func (c *Cores) target(name string) *Target {
	for _, t := range c.list() {
		if t.o().Name == name {
			return t
		}
	}
	return nil
}
