package apiserver

import (
	"cmp"
	"context"
	"slices"

	"github.com/msf-gateway/msf/internal/api"
	"github.com/msf-gateway/msf/msfc/internal/area"
	"github.com/msf-gateway/msf/msfc/internal/model"
	"github.com/msf-gateway/msf/msfc/internal/target"
)

// The states of a user plane.
const (
	nodeUp        = "up"
	nodeRestoring = "restoring"
	nodeDown      = "down"
)

// view is what one request knows of the things that many bearers share.
type view struct {
	*Term
	networks map[string]api.Network
	nodes    map[string]string
	down     map[path]string
}

func (s *server) view(ctx context.Context, t *Term) *view {
	v := t.plainView()
	v.down = s.downPaths(ctx, t)
	return v
}

// plainView asks no user plane.
func (t *Term) plainView() *view {
	v := &view{Term: t, networks: map[string]api.Network{}, nodes: map[string]string{}}
	for _, target := range t.Rules.Targets() {
		v.networks[target.Name] = networkOf(target)
	}
	for _, n := range t.UserPlanes.Nodes() {
		v.nodes[n.Name] = n.State
	}
	return v
}

func networkOf(t target.Target) api.Network {
	if t.Radio == area.LTE {
		return api.LTE
	}
	return api.FiveG
}

// nodeOf returns "" for a bearer that skips the user plane.
func (t *Term) nodeOf(b model.Bearer) string {
	if b.Node == "" {
		return ""
	}
	return cmp.Or(t.UserPlanes.NodeOf(b), b.Node)
}

type judgement struct {
	health    api.Health
	why, node string
	networks  []api.Network
}

// runsOn returns "" for a bearer that reaches no radio.
func (j judgement) runsOn() api.Network {
	switch len(j.networks) {
	case 0:
		return ""
	case 1:
		return j.networks[0]
	}
	return api.Both
}

// judge says how a bearer stands. r may be nil.
func (v *view) judge(b held, r *reading) judgement {
	j := judgement{health: api.Up, node: v.nodeOf(b.Bearer)}
	switch {
	case b.State != model.Active:
		j.health = api.Idle
		return j
	case j.node == "" || v.nodes[j.node] == nodeUp:
	case v.nodes[j.node] == nodeRestoring:
		j.health = api.Degraded
		j.why = "its user plane is being restored"
	default:
		j.health = api.Down
		j.why = "its user plane is not associated"
		return j
	}
	for _, leg := range b.Legs {
		health, why := v.judgeLeg(b, j.node, leg, r)
		network := v.networks[leg.Target]
		if health.Carries() && network != "" && !slices.Contains(j.networks, network) {
			j.networks = append(j.networks, network)
		}
		if j.health == api.Up && (health == api.Down || health == api.Degraded) {
			j.health = api.Degraded
			j.why = leg.Target + ": " + why
		}
	}
	slices.Sort(j.networks)
	if len(j.networks) == 0 {
		j.health, j.why = api.Down, cmp.Or(j.why, "it has no leg")
	}
	return j
}

func (v *view) judgeLeg(b held, node string, leg model.Leg, r *reading) (api.Health, string) {
	failure := cmp.Or(v.Rules.Failure(b.holding, b.Flow, leg), faultText(leg))
	down := v.down[pathOf(node, b.Bearer, leg)]
	if used, found := r.leg(leg.Target); found {
		down = used.Down
	}
	switch {
	case leg.State() == model.Dropped:
		return api.Idle, cmp.Or(failure, "it is being closed")
	case !leg.Carries():
		return api.Down, cmp.Or(failure, "it is not open yet")
	case down != "":
		return api.Down, down
	case leg.State() == model.Stale && failure != "":
		return api.Degraded, failure
	}
	return api.Up, ""
}
