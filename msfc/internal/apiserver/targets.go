package apiserver

import (
	"cmp"
	"errors"

	"github.com/msf-gateway/msf/internal/api"
	"github.com/msf-gateway/msf/msfc/internal/target"
)

func (s *server) listTargets(r *request, term *Term) (api.Page[api.Target], error) {
	health := r.health()
	v := s.view(r.Context(), term)
	var targets []api.Target
	if err := s.listing.do(r.Context(), func() { targets = v.describeTargets() }); err != nil {
		return api.Page[api.Target]{}, err
	}
	fields := func(t api.Target) []string { return []string{t.Name, t.Type, t.Address} }
	wanted := func(t api.Target) bool { return matchesFilter(health, t.Health) }
	return pageByName(r, targets, fields, wanted)
}

func (v *view) describeTargets() []api.Target {
	legs := v.countLegs()
	var targets []api.Target
	for _, t := range v.Rules.Targets() {
		targets = append(targets, describeTarget(t, legs[t.Name]))
	}
	return targets
}

// legCounts counts the legs of one target.
type legCounts struct {
	all int
	up  int
	// pending counts the delayed starts that await their answers, which say nothing of the target's health.
	pending int
	// why is the reason of the first other leg that is not up.
	why string
}

// countLegs returns the counts by the name of the target. It leaves out the legs that are being closed.
func (v *view) countLegs() map[string]legCounts {
	byTarget := map[string]legCounts{}
	for b := range v.allBearers() {
		node := v.nodeOf(b.Bearer)
		for _, leg := range b.Legs {
			health, why := v.legHealth(b, node, leg, nil)
			if health == api.Idle {
				continue
			}
			counts := byTarget[leg.Target]
			counts.all++
			if health.Carries() {
				counts.up++
			}
			isPending := !leg.Open && errors.Is(v.Rules.Failure(b.snapshot, b.Flow, leg), target.ErrPending)
			if isPending {
				counts.pending++
			} else {
				counts.why = cmp.Or(counts.why, why)
			}
			byTarget[leg.Target] = counts
		}
	}
	return byTarget
}

// describeTarget takes a target's health from its legs, or from its driver if it has no legs.
func describeTarget(t target.Target, legs legCounts) api.Target {
	described := api.Target{
		Name: t.Name, Type: t.Type, Address: t.Address, Network: networkOf(t), SAIs: t.SAIs,
		Health: api.Idle, Why: legs.why, Legs: legs.all, LegsUp: legs.up,
	}
	var status target.Status
	if t.Network != nil {
		status = t.Network.Status()
	}
	if status.Up {
		described.Health = api.Up
	} else if status.DownReason != "" {
		described.Health = api.Down
		described.Why = status.DownReason
	}

	switch {
	case t.Retired:
		described.Health = api.Idle
		described.Why = "it has been removed, and what it holds is being ended"
	case legs.all == legs.pending:
		// The driver's status stands.
	case legs.up == 0:
		described.Health = api.Down
	case described.Why != "":
		described.Health = api.Degraded
	default:
		described.Health = api.Up
	}
	return described
}
