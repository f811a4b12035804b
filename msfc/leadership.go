package msfc

import (
	"context"
	"fmt"
	"log/slog"
	"sync"
	"time"

	"github.com/msf-gateway/msf/internal/daemon"
	"github.com/msf-gateway/msf/msfc/internal/bearer"
	"github.com/msf-gateway/msf/msfc/internal/health"
	"github.com/msf-gateway/msf/msfc/internal/mb2server"
	"github.com/msf-gateway/msf/msfc/internal/model"
	"github.com/msf-gateway/msf/msfc/internal/outbox"
	"github.com/msf-gateway/msf/msfc/internal/store"
	"github.com/msf-gateway/msf/msfc/internal/target"
	"github.com/msf-gateway/msf/msfc/internal/userplane"
	"github.com/msf-gateway/msf/tmgimap"
)

// leadership holds the parts that run while this msfc leads. Taking over is the same as
// starting: they are built anew from the stored state.
type leadership struct {
	state     *store.Store
	drivers   *drivers
	peers     *mb2server.Peers
	targets   *targetSet
	userPlane *userplane.Pool
	notices   *outbox.Outbox
	rules     *bearer.Service
	health    *health.Monitor

	// cancel ends the goroutines of the parts.
	cancel     context.CancelFunc
	goroutines sync.WaitGroup
	// resign makes the Diameter server stand by again.
	resign func()
}

// startLeading builds and starts the parts of a leader. They outlive ctx, and run until [gateway.stopLeading].
func (g *gateway) startLeading(ctx context.Context, state *store.Store) (*leadership, error) {
	g.changeMu.Lock()
	defer g.changeMu.Unlock()
	c := g.config.Load()

	l, err := g.newLeadership(ctx, c, state)
	if err != nil {
		return nil, err
	}
	g.records.Lead(l.liveBearers())
	ctx, l.cancel = context.WithCancel(context.WithoutCancel(ctx))
	l.start(ctx, c, g.log)
	l.goroutines.Go(func() { g.monitorLeader(ctx, l) })
	l.resign = g.server.Load().Lead(&mb2server.Term{
		Rules:   l.rules,
		Outbox:  l.notices,
		Peers:   l.peers,
		Confirm: state.Confirm,
	})
	g.leadership.Store(l)
	g.timesLed.Add(1)

	counts := l.rules.Counts()
	g.log.Info("leading: this msfc now serves the requests",
		"term", state.Term(), "tmgis", counts.TMGIs, "bearers", counts.Bearers[model.Active], "event", "leading")
	l.warnOfOtherPLMN(c.rules.Local.PLMN, g.log)
	return l, nil
}

// newLeadership builds the parts from the stored state.
func (g *gateway) newLeadership(ctx context.Context, c *Config, state *store.Store) (*leadership, error) {
	stored, err := state.Load()
	if err != nil {
		return nil, fmt.Errorf("state: %w", err)
	}
	l := &leadership{state: state, health: g.newHealthMonitor()}

	environment := target.Environment{Seed: state.Seed(), Epoch: state.Epoch(), Confirm: state.Confirm, Log: g.log}
	environment.Absence = time.Since(g.lastLed).Abs() // The clock may have been set back.
	environment.Tap = g.tracer.Tap()
	environment.Certificates = &g.certificates
	l.drivers, err = openDrivers(ctx, c, environment)
	if err != nil {
		return nil, err
	}

	userPlaneOptions := c.userPlane
	userPlaneOptions.State = state
	userPlaneOptions.Log = g.log
	userPlaneOptions.OnUsage = g.records.AddUsage
	userPlaneOptions.OnRun = g.records.SetRun
	userPlaneOptions.Tap = g.tracer.Tap()
	userPlaneOptions.OnEvidence = l.health.EvidenceChanged
	l.userPlane, err = userplane.Listen(userPlaneOptions)
	if err != nil {
		l.drivers.close()
		return nil, fmt.Errorf("pfcp.listen: %w", err)
	}

	if state.HadOutage() {
		g.log.Warn("the state could not be written a short while ago, and may lack refreshes; " +
			"every TMGI is given tmgi.lifetime from now")
	}
	l.notices = outbox.New(state, stored.Notices)
	// Health comes last, so that the records know a bearer before they are told of its health.
	observe := func(transition bearer.Transition) {
		g.observe(transition)
		l.health.Observe(transition)
	}
	l.rules = bearer.New(bearer.Options{
		Settings:      l.drivers.attach(c.rules),
		State:         stored,
		RefreshesLost: state.HadOutage(),
		Outbox:        l.notices,
		UserPlane:     l.userPlane,
		Observer:      observe,
		Published:     l.health.TMGIChanged,
		LegFaults:     l.health.LegFaults,
		Log:           g.log,
	})
	l.health.Attach(l.rules, l.userPlane)
	l.peers = mb2server.NewPeers(stored.Peers, l.rules, l.notices, g.log)
	return l, nil
}

// observe passes on each change of a TMGI or a bearer.
func (g *gateway) observe(transition bearer.Transition) {
	g.records.Observe(transition)
	g.events.Observe(transition)
	g.monitor.Observe(transition)
}

func (l *leadership) start(ctx context.Context, c *Config, log *slog.Logger) {
	l.drivers.start(l.rules.Reports())

	l.goroutines.Go(func() { l.userPlane.Run(ctx, l.rules.Restore) })
	l.goroutines.Go(func() { l.rules.Run(ctx) })
	l.goroutines.Go(func() { l.health.Run(ctx) })
	l.goroutines.Go(func() { l.state.Watch(ctx, log) })
	if !c.clustered() {
		l.goroutines.Go(func() { store.KeepMarkingUse(ctx, c.stateDir) })
	}
	l.targets = newTargetSet(ctx, c)
	l.goroutines.Go(l.keepRemovingRetiredTargets)
}

// warnOfOtherPLMN logs once if the state has local TMGIs of another PLMN than the configured one.
func (l *leadership) warnOfOtherPLMN(configured tmgimap.PLMN, log *slog.Logger) {
	for snapshot := range l.rules.Snapshots() {
		isLocal := snapshot.Source == ""
		if isLocal && snapshot.TMGI.PLMN() != configured {
			log.Warn("the state has TMGIs of another network than plmn; they last as long as they are refreshed",
				"plmn", snapshot.TMGI.PLMN())
			return
		}
	}
}

// ready says why the leader cannot take every request now, or returns nil.
func (l *leadership) ready() error {
	if err := l.userPlane.Ready(); err != nil {
		return err
	}
	if err := l.state.Writable(); err != nil {
		return daemon.StoreError{Err: err}
	}
	return nil
}

// stopLeading stops the parts. Bearers and sessions go on.
func (g *gateway) stopLeading(l *leadership) error {
	// This comes before the lock, since it makes a reload that holds the lock return soon.
	l.targets.cancel()
	g.changeMu.Lock()
	defer g.changeMu.Unlock()

	g.leadership.Store(nil)
	g.lastLed = time.Now()
	l.resign()
	l.cancel()
	err := l.userPlane.Close()
	l.goroutines.Wait()
	g.records.StandDown()
	g.records.HandOver(l.state.Context())
	l.drivers.close()
	return err
}
