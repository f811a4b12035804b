package msfc

import (
	"context"
	"fmt"
	"sync"

	"github.com/msf-gateway/msf/msfc/internal/bearer"
	"github.com/msf-gateway/msf/msfc/internal/mb2server"
	"github.com/msf-gateway/msf/msfc/internal/model"
	"github.com/msf-gateway/msf/msfc/internal/outbox"
	"github.com/msf-gateway/msf/msfc/internal/store"
	"github.com/msf-gateway/msf/msfc/internal/target"
	"github.com/msf-gateway/msf/msfc/internal/userplane"
)

// term is the parts that run while this msfc leads. Taking over is the same as
// starting: they are built anew from the stored state.
type term struct {
	state     *store.Store
	drivers   *drivers
	peers     *mb2server.Peers
	roster    *roster
	userPlane *userplane.Pool
	rules     *bearer.Service

	stop   context.CancelFunc
	parts  sync.WaitGroup
	resign func()
}

// begin starts a term, and makes it the current one. It goes on after ctx, until [gateway.end].
func (g *gateway) begin(ctx context.Context, state *store.Store) (_ *term, err error) {
	g.changing.Lock()
	defer g.changing.Unlock()
	c := g.config.Load()
	t := &term{state: state}

	stored, err := state.Load()
	if err != nil {
		return nil, fmt.Errorf("state: %w", err)
	}
	t.drivers, err = openDrivers(ctx, c, target.Environment{Seed: state.Seed(), Epoch: state.Epoch(), Confirm: state.Confirm, Log: g.log})
	if err != nil {
		return nil, err
	}
	userPlaneOptions := c.userPlane
	userPlaneOptions.State = state
	userPlaneOptions.Log = g.log
	if t.userPlane, err = userplane.Listen(userPlaneOptions); err != nil {
		t.drivers.close()
		return nil, fmt.Errorf("pfcp.listen: %w", err)
	}
	if state.HadOutage() {
		g.log.Warn("the state could not be written a short while ago, and may lack refreshes; every TMGI is given tmgi.lifetime from now")
	}
	notices := outbox.New(state, stored.Notices)
	t.rules = bearer.New(bearer.Options{
		Settings: t.drivers.attach(c.rules), State: stored, RefreshesLost: state.HadOutage(),
		Outbox: notices, UserPlane: t.userPlane, Observer: g.events.Observe, Log: g.log,
	})
	t.peers = mb2server.NewPeers(stored.Peers, t.rules, notices, g.log)
	t.drivers.start(t.rules.Reports())

	ctx, t.stop = context.WithCancel(context.WithoutCancel(ctx))
	t.parts.Go(func() { t.userPlane.Run(ctx, t.rules.Restore) })
	t.parts.Go(func() { t.rules.Run(ctx) })
	t.parts.Go(func() { state.Watch(ctx, g.log) })
	t.roster = newRoster(ctx, c)
	t.parts.Go(t.keepRetiring)
	t.resign = g.server.Load().Lead(&mb2server.Term{Rules: t.rules, Outbox: notices, Peers: t.peers, Confirm: state.Confirm})
	g.term.Store(t)
	g.terms.Add(1)

	census := t.rules.Census()
	g.log.Info("leading", "term", state.Term(), "tmgis", census.TMGIs, "bearers", census.Bearers[model.Active], "event", "leading")
	for h := range t.rules.Holdings() {
		if h.Source == "" && h.TMGI.PLMN() != c.rules.Local.PLMN {
			g.log.Warn("the state has TMGIs of another network than plmn; they last as long as they are refreshed", "plmn", h.TMGI.PLMN())
			break
		}
	}
	return t, nil
}

// end stops the parts. Bearers and sessions go on.
func (g *gateway) end(t *term) error {
	t.roster.end()
	g.changing.Lock()
	defer g.changing.Unlock()
	g.term.Store(nil)
	t.resign()
	t.stop()
	err := t.userPlane.Close()
	t.parts.Wait()
	t.drivers.close()
	return err
}
