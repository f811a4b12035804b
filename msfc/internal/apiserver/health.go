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

// view is one request's snapshot of the things that many bearers share.
type view struct {
	*Term
	// networks is by the name of a target, and nodeStates by the name of a user plane.
	networks   map[string]api.Network
	nodeStates map[string]string
	pathFaults map[path]string
}

// view returns a view that includes the state of the paths, for which it may ask the user planes.
func (s *server) view(ctx context.Context, term *Term) *view {
	v := term.localView()
	v.pathFaults = s.pathFaults(ctx, term)
	return v
}

// localView returns a view without the state of the paths, and so asks no user plane.
func (t *Term) localView() *view {
	v := &view{Term: t, networks: map[string]api.Network{}, nodeStates: map[string]string{}}
	for _, target := range t.Rules.Targets() {
		v.networks[target.Name] = networkOf(target)
	}
	for _, node := range t.UserPlanes.Nodes() {
		v.nodeStates[node.Name] = node.State
	}
	return v
}

func networkOf(t target.Target) api.Network {
	if t.Radio == area.LTE {
		return api.LTE
	}
	return api.FiveG
}

// nodeOf names the user plane of a bearer. It returns "" if the AS sends straight to the target.
func (t *Term) nodeOf(b model.Bearer) string {
	if b.Node == "" {
		return ""
	}
	return cmp.Or(t.UserPlanes.NodeOf(b), b.Node)
}

// healthReport says whether a bearer carries media, and where.
type healthReport struct {
	health api.Health
	why    string
	node   string
	// networks lists the radios that its working legs reach.
	networks []api.Network
}

// runsOn returns LTE, 5G or both, or "" for a bearer that reaches no radio.
func (h healthReport) runsOn() api.Network {
	switch len(h.networks) {
	case 0:
		return ""
	case 1:
		return h.networks[0]
	}
	return api.Both
}

// bearerHealth derives a bearer's health from its user plane and its legs. The reading may be nil.
func (v *view) bearerHealth(b bearerEntry, usage *reading) healthReport {
	report := healthReport{health: api.Idle, node: v.nodeOf(b.Bearer)}
	if b.State != model.Active {
		return report
	}
	report.health, report.why = v.nodeHealth(report.node)
	if report.health == api.Down {
		return report
	}

	for _, leg := range b.Legs {
		health, why := v.legHealth(b, report.node, leg, usage)
		network := v.networks[leg.Target]
		if health.Carries() && network != "" && !slices.Contains(report.networks, network) {
			report.networks = append(report.networks, network)
		}
		isImpaired := health == api.Down || health == api.Degraded
		if isImpaired && report.health == api.Up {
			report.health = api.Degraded
			report.why = leg.Target + ": " + why
		}
	}
	slices.Sort(report.networks)

	if len(report.networks) == 0 {
		report.health = api.Down
		report.why = cmp.Or(report.why, "it has no leg")
	}
	return report
}

// nodeHealth returns the best health that a bearer on a user plane can have, and the reason if that is not up.
func (v *view) nodeHealth(node string) (api.Health, string) {
	switch {
	case node == "" || v.nodeStates[node] == nodeUp:
		return api.Up, ""
	case v.nodeStates[node] == nodeRestoring:
		return api.Degraded, "its user plane is being restored"
	}
	return api.Down, "its user plane is not associated"
}

// legHealth returns a leg's health, and the reason if it is not up. The reading may be nil. If it covers
// the leg, it is used instead of the cached state of the path.
func (v *view) legHealth(b bearerEntry, node string, leg model.Leg, usage *reading) (api.Health, string) {
	failure := cmp.Or(v.Rules.Failure(b.snapshot, b.Flow, leg), faultText(leg))
	pathFault := v.pathFaults[pathOf(node, b.Bearer, leg)]
	if legUsage, found := usage.leg(leg.Target); found {
		pathFault = legUsage.Down
	}
	switch {
	case leg.State() == model.Dropped:
		return api.Idle, cmp.Or(failure, "it is being closed")
	case !leg.CarriesMedia():
		return api.Down, cmp.Or(failure, "it is not open yet")
	case pathFault != "":
		return api.Down, pathFault
	case leg.State() == model.Stale && failure != "":
		return api.Degraded, failure
	}
	return api.Up, ""
}
