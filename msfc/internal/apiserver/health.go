package apiserver

import (
	"cmp"
	"context"
	"fmt"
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
	report.health, report.why = v.ingressHealth(b, report.node)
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

// ingressHealth returns the best health that its user plane allows a bearer, and the reason if that is not up.
func (v *view) ingressHealth(b bearerEntry, node string) (api.Health, string) {
	switch {
	case node == "":
		return api.Up, ""
	case v.nodeStates[node] == nodeRestoring:
		return api.Degraded, "its user plane is being restored"
	case v.nodeStates[node] != nodeUp:
		return api.Down, "its user plane is not associated"
	case v.lacksAddress6(b.Bearer):
		// MB2 has no way to tell the AS, which may be sending there.
		return api.Degraded, fmt.Sprintf("its AS was also given %s, where its user plane takes no media", b.Ingress6)
	}
	return api.Up, ""
}

// lacksAddress6 reports whether an AS was given an IPv6 address at which its user plane takes no media.
func (v *view) lacksAddress6(b model.Bearer) bool {
	return !b.Direct() && b.Ingress6.IsValid() && v.UserPlanes.LacksIngress6(b)
}

// legHealth returns a leg's health, and the reason if it is not up. The reading may be nil. If it covers
// the leg, it is used instead of the cached state of the path.
func (v *view) legHealth(b bearerEntry, node string, leg model.Leg, usage *reading) (api.Health, string) {
	var failure string
	if err := v.Rules.Failure(b.snapshot, b.Flow, leg); err != nil {
		failure = err.Error()
	}
	pathHealth, pathFault := v.pathHealth(b, node, leg, usage)
	switch {
	case leg.State() == model.Dropped:
		return api.Idle, cmp.Or(failure, "it is being closed")
	case !leg.CarriesMedia():
		return api.Down, cmp.Or(failure, "it is not open yet")
	case pathHealth != api.Up:
		return pathHealth, pathFault
	case leg.State() == model.Stale && failure != "":
		return api.Degraded, failure
	}
	return api.Up, ""
}

// pathHealth says whether the user plane can send all of a leg's copies, some or none, and why it cannot.
func (v *view) pathHealth(b bearerEntry, node string, leg model.Leg, usage *reading) (api.Health, string) {
	ids := copyIDs(leg)
	var down int
	var firstFault string
	for _, id := range ids {
		fault := v.pathFaults[pathOf(node, b.Bearer, id)]
		if copyUsage, found := usage.usageOf(id); found {
			fault = copyUsage.Down
		}
		if fault == "" {
			continue
		}
		down++
		if len(ids) > 1 {
			fault = fmt.Sprintf("tunnel %s: %s", id.tunnel, fault)
		}
		firstFault = cmp.Or(firstFault, fault)
	}

	switch down {
	case 0:
		return api.Up, ""
	case len(ids):
		return api.Down, firstFault
	}
	return api.Degraded, firstFault
}
