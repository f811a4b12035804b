package msfc

import (
	"context"
	"errors"
	"sync"
	"time"

	"github.com/msf-gateway/msf/internal/certs"
	"github.com/msf-gateway/msf/internal/config"
	"github.com/msf-gateway/msf/msfc/internal/delivery"
	"github.com/msf-gateway/msf/msfc/internal/monitor"
	"github.com/msf-gateway/msf/msfc/internal/store"
)

// readMonitor reads the thresholds in the section alarms.
func (c *Config) readMonitor(s *config.Section) {
	const day = 24 * time.Hour
	c.monitor.HighPriority = config.Value(s.Get("high_priority"), config.Number[uint8](0, 15), delivery.EmergencyLevel)
	c.monitor.NearlyFull = config.Value(s.Get("nearly_full_percent"), config.Number[uint8](1, 100), 80)
	c.monitor.CertificateNotice = config.Value(s.Get("certificate_notice"), durationOrOff(time.Minute, 365*day), 14*day)
}

// completeMonitor gives the monitor what the other sections say. It comes after all of them.
func (c *Config) completeMonitor() {
	c.monitor.Policies = c.rules.Policies
	c.monitor.Files = c.source.CertificateFiles()

	parties := map[certs.Party]bool{certs.TheNRF(): true}
	for _, peer := range c.mb2.Peers {
		parties[certs.Party{Kind: certs.Peer, Name: peer.Host}] = true
	}
	for _, t := range c.rules.Targets {
		parties[certs.Party{Kind: certs.Target, Name: t.Name}] = true
	}
	for _, endpoint := range c.etcd.Endpoints {
		parties[certs.Party{Kind: certs.Etcd, Name: endpoint}] = true
	}
	c.monitor.Parties = parties
}

func (g *gateway) newMonitor() *monitor.Monitor {
	return monitor.New(monitor.Options{
		Alarms:   g.alarms,
		Settings: func() *monitor.Settings { return &g.config.Load().monitor },
		Store:    g.storeHealth,
		Seen:     &g.certificates,
	})
}

// startMonitor watches the store, the clock and our certificates, until ctx is done or stop is called.
func (g *gateway) startMonitor(ctx context.Context) (stop func()) {
	ctx, cancel := context.WithCancel(ctx)
	var running sync.WaitGroup
	running.Go(func() { g.monitor.RunLocal(ctx) })
	return func() {
		cancel()
		running.Wait()
	}
}

// monitorLeader watches the peers and the limits until ctx is done.
func (g *gateway) monitorLeader(ctx context.Context, l *leadership) {
	g.monitor.RunLeader(ctx, monitor.Leader{
		Peers:      g.server.Load().ProbeExpected,
		Usage:      l.rules.UsageByOwner,
		LocalTMGIs: l.rules.LocalTMGIs,
		Targets:    l.rules.Targets,
		UserPlanes: l.userPlane.Nodes,
	})
}

func (g *gateway) storeHealth() monitor.StoreHealth {
	health := monitor.StoreHealth{IsEtcd: g.cluster != nil, Unreachable: g.etcdError()}
	l := g.leadership.Load()
	switch {
	case l != nil:
		health.Space = l.state.Space()
		health.Unwritable = l.state.Writable()
	case g.cluster != nil:
		health.Space, health.Unwritable = g.cluster.StandbySpace()
	}
	if errors.Is(health.Unwritable, store.ErrDeposed) {
		health.Unwritable = nil
	}
	return health
}
