package apiserver

import (
	"cmp"
	"context"
	"time"

	"github.com/msf-gateway/msf/internal/api"
	"github.com/msf-gateway/msf/internal/config"
	"github.com/msf-gateway/msf/msfc/internal/model"
	"github.com/msf-gateway/msf/msfc/internal/target"
	"github.com/msf-gateway/msf/tmgimap"
)

// removed is the kind of a peer that is no longer configured, and still holds something.
const removed = "removed"

func (s *server) peers(r *request, t *Term) (api.Page[api.Peer], error) {
	state := parameter(r, "state", config.OneOf(api.Connected, api.ViaAgent, api.Disconnected), "")
	return byName(r, t.allPeers(), func(p api.Peer) []string { return []string{p.Host, p.Address, p.Kind} }, func(p api.Peer) bool { return passes(state, p.State) })
}

func (t *Term) allPeers() []api.Peer {
	peers := t.Peers()
	accounts := t.Rules.Accounts()
	configured := map[model.Owner]bool{}
	for _, p := range peers {
		configured[model.Owner(p.Host)] = true
	}
	for owner, a := range accounts {
		if a.TMGIs+a.Notices > 0 && !configured[owner] {
			peers = append(peers, api.Peer{Host: string(owner), Kind: removed, State: api.Disconnected})
		}
	}
	for i := range peers {
		p := &peers[i]
		a := accounts[model.Owner(peers[i].Host)]
		p.TMGIs = a.TMGIs
		p.Bearers = a.Bearers
		p.GuaranteedBitrate = a.Bitrate
		p.PendingNotifications = a.Notices
		p.Realm, p.LastHeard = cmp.Or(p.Realm, t.Realm(model.Owner(p.Host))), onTheClock(p.LastHeard)
	}
	return peers
}

func (s *server) targets(r *request, t *Term) (api.Page[api.Target], error) {
	health := r.health()
	v := s.view(r.Context(), t)
	var targets []api.Target
	if err := s.listing.do(r.Context(), func() { targets = v.targets() }); err != nil {
		return api.Page[api.Target]{}, err
	}
	return byName(r, targets, func(n api.Target) []string { return []string{n.Name, n.Type, n.Address} },
		func(n api.Target) bool { return passes(health, n.Health) })
}

// legTally is the legs of one target. why is that of the first that is not up.
type legTally struct {
	all, up int
	why     string
}

func (v *view) targets() (targets []api.Target) {
	tallies := map[string]legTally{}
	for b := range v.everyBearer(tmgimap.TMGI{}) {
		node := v.nodeOf(b.Bearer)
		for _, leg := range b.Legs {
			health, why := v.judgeLeg(b, node, leg, nil)
			if health != api.Idle {
				n := tallies[leg.Target]
				n.all, n.why = n.all+1, cmp.Or(n.why, why)
				if health.Carries() {
					n.up++
				}
				tallies[leg.Target] = n
			}
		}
	}
	for _, t := range v.Rules.Targets() {
		targets = append(targets, describeTarget(t, tallies[t.Name]))
	}
	return targets
}

func describeTarget(t target.Target, legs legTally) api.Target {
	n := api.Target{
		Name: t.Name, Type: t.Type, Address: t.Address, Network: networkOf(t), SAIs: t.SAIs,
		Health: api.Idle, Why: legs.why, Legs: legs.all, LegsUp: legs.up,
	}
	var status target.Status
	if t.Network != nil {
		status = t.Network.Status()
	}
	if status.Up {
		n.Health = api.Up
	} else if status.Why != "" {
		n.Health = api.Down
		n.Why = status.Why
	}
	switch {
	case t.Retired:
		n.Health = api.Idle
		n.Why = "it has been removed, and what it holds is being ended"
	case legs.all == 0:
	case legs.up == 0:
		n.Health = api.Down
	case n.Why != "":
		n.Health = api.Degraded
	default:
		n.Health = api.Up
	}
	return n
}

func (s *server) userPlanes(r *request, t *Term) (api.Page[api.UserPlane], error) {
	state := parameter(r, "state", config.OneOf(nodeUp, nodeRestoring, nodeDown), "")
	page, err := byName(r, t.UserPlanes.Nodes(), func(n api.UserPlane) []string { return []string{n.Name, n.Address.String(), n.Engine} },
		func(n api.UserPlane) bool { return passes(state, n.State) })
	if err == nil {
		s.addTotals(r.Context(), t, page.Items)
	}
	return page, err
}

func (s *server) addTotals(ctx context.Context, t *Term, nodes []api.UserPlane) {
	for i, err := range s.ask(ctx, len(nodes), countingTime, func(ctx context.Context, i int) error {
		n := &nodes[i]
		totals, err := t.UserPlanes.Totals(ctx, n.Name)
		if err == nil {
			n.Capacity, n.LegsDown, n.Counters = totals.Capacity, totals.LegsDown, counters(time.Now(), totals.Received, totals.Dropped)
			n.Counters.Sent = totals.Sent
		}
		return err
	}) {
		if err != nil {
			nodes[i].NoCounters = err.Error()
		}
	}
}
