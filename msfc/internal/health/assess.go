package health

import (
	"errors"
	"fmt"
	"slices"

	"github.com/msf-gateway/msf/internal/api"
	"github.com/msf-gateway/msf/internal/evidence"
	"github.com/msf-gateway/msf/msfc/internal/bearer"
	"github.com/msf-gateway/msf/msfc/internal/model"
	"github.com/msf-gateway/msf/msfc/internal/target"
)

// State is a grade of health with its reason.
type State struct {
	Health api.Health
	// Cause is empty if nothing has gone wrong, as for a leg that is still being opened.
	Cause evidence.Cause
	Why   string
}

// isImpaired reports whether something that should carry media is not known to carry all of it.
func (s State) isImpaired() bool { return s.Health != api.Up && s.Health != api.Idle }

// stateOf returns the health that a user plane's finding allows.
func stateOf(finding evidence.Finding) State {
	state := State{Health: api.Down, Cause: finding.Cause, Why: finding.Text}
	switch finding.Cause {
	case "":
		state.Health = api.Up
	case evidence.Sender, evidence.Rate, evidence.IngressDrops, evidence.EgressDrops:
		state.Health = api.Degraded
	case evidence.IngressLink, evidence.Link, evidence.Route, evidence.Neighbour, evidence.FarHost, evidence.FarPort,
		evidence.Withheld, evidence.Session:
	default:
		// This includes the causes that only a later release of msfu knows.
		state.Health = api.Unknown
	}
	return state
}

func userPlaneState(health api.Health, why string) State {
	return State{Health: health, Cause: evidence.UserPlane, Why: why}
}

// Report is the health of a bearer.
type Report struct {
	State
	// Node names its user plane. It is empty if the AS sends straight to the target.
	Node string
	// UserPlane is the health that the user plane itself allows the bearer, and Ingress the health that the
	// arrival of its media allows.
	UserPlane, Ingress State
	// Legs are in the order of the bearer's.
	Legs []LegReport
	// Networks lists the radios that its working legs reach.
	Networks    []api.Network
	dropReasons []string
}

// LegReport is the health of a leg.
type LegReport struct {
	State
	Target string
	// awaitsStart means that its network has yet to answer a delayed start, which is no fault of the network.
	awaitsStart bool
}

// runsOn returns LTE, 5G or both, or "" for a bearer that reaches no radio.
func (r Report) runsOn() api.Network {
	switch len(r.Networks) {
	case 0:
		return ""
	case 1:
		return r.Networks[0]
	}
	return api.Both
}

// assessment holds what is known of one bearer.
type assessment struct {
	*View
	snapshot bearer.TMGISnapshot
	bearer   model.Bearer
	// userPlane is up for a bearer that needs none. evidence is zero unless it is current.
	userPlane State
	evidence  model.Evidence
}

// Assess returns the health of a bearer of a snapshot. Nothing is up unless there is evidence of it.
func (v *View) Assess(snapshot bearer.TMGISnapshot, b model.Bearer) Report {
	a := assessment{View: v, snapshot: snapshot, bearer: b}
	a.userPlane, a.evidence = v.evidenceOf(b)

	report := Report{
		Node:        v.Node(b).Name,
		UserPlane:   a.userPlane,
		Ingress:     a.ingress(),
		Legs:        make([]LegReport, len(b.Legs)),
		dropReasons: a.evidence.DropReasons,
	}
	for i, leg := range b.Legs {
		report.Legs[i] = a.leg(leg)
	}
	report.State = State{Health: api.Idle}
	if b.State == model.Active {
		report.State = report.sum()
	}
	if report.Health.Carries() {
		report.Networks = v.networksOf(report.Legs)
	}
	return report
}

// evidenceOf returns what a bearer's user plane has found, or why that is not known.
func (v *View) evidenceOf(b model.Bearer) (State, model.Evidence) {
	if b.Direct() {
		return State{Health: api.Up}, model.Evidence{}
	}
	node := v.Node(b)
	switch {
	case node.State == NodeDown:
		return userPlaneState(api.Down, "its user plane is not associated"), model.Evidence{}
	case node.State == NodeRestoring:
		return userPlaneState(api.Unknown, "its user plane is being restored"), model.Evidence{}
	case node.NoEvidence != "" && !node.OldRelease:
		return userPlaneState(api.Unknown, "its user plane gives no evidence: "+node.NoEvidence), model.Evidence{}
	}
	found, known := v.userPlanes.Evidence(b)
	if !known {
		return userPlaneState(api.Unknown, "its user plane has not reported on it"), model.Evidence{}
	}
	if node.Ingress.IsFault() {
		found.Ingress = node.Ingress
	}
	return State{Health: api.Up}, found
}

func (a *assessment) ingress() State {
	state := stateOf(a.evidence.Ingress)
	hasAddress6 := !a.bearer.Direct() && a.bearer.Ingress6.IsValid()
	if state.Health == api.Up && hasAddress6 && a.userPlanes.LacksIngress6(a.bearer) {
		// MB2 has no way to tell the AS, which may be sending there.
		why := fmt.Sprintf("its AS was also given %s, where its user plane takes no media", a.bearer.Ingress6)
		return State{Health: api.Degraded, Cause: evidence.Address6, Why: why}
	}
	return state
}

// leg returns the worse of what a leg's session and its path allow.
func (a *assessment) leg(leg model.Leg) LegReport {
	failure := a.rules.Failure(a.snapshot, a.bearer.Flow, leg)
	report := LegReport{
		State:       a.session(leg, failure),
		Target:      leg.Target,
		awaitsStart: !leg.Open && errors.Is(failure, target.ErrPending),
	}
	if !leg.CarriesMedia() {
		return report
	}
	if a.bearer.State != model.Active {
		report.State = State{Health: api.Idle, Why: "its bearer is " + string(a.bearer.State)}
		return report
	}
	path := a.path(leg)
	if severity(path.Health) >= severity(report.Health) {
		report.State = path
	}
	return report
}

// severity orders the grades of something that should carry media, from the best to the worst.
func severity(health api.Health) int {
	return slices.Index([]api.Health{api.Up, api.Degraded, api.Unknown, api.Down}, health)
}

// session says whether a leg's network has the session. The failure is why the leg is not as desired, or nil.
func (a *assessment) session(leg model.Leg, failure error) State {
	t := a.target(leg.Target)
	switch {
	case !leg.Wanted && failure != nil:
		return State{Health: api.Idle, Why: failure.Error()}
	case !leg.Wanted:
		return State{Health: api.Idle, Why: "it is being closed"}
	case !leg.Open && failure != nil:
		return State{Health: api.Down, Cause: causeOf(failure, t), Why: failure.Error()}
	case !leg.Open:
		return State{Health: api.Down, Why: "it is not open yet"}
	case t.Network != nil && !t.status.Up:
		// The media may well go on, but nobody would tell us if the session ended.
		state := networkState(t)
		state.Health = api.Unknown
		return state
	case leg.Unverified:
		return State{Health: api.Unknown, Why: "its network has yet to confirm that it still has the session"}
	case leg.State() == model.Stale && failure != nil:
		return State{Health: api.Degraded, Cause: causeOf(failure, t), Why: failure.Error()}
	}
	return State{Health: api.Up}
}

// causeOf tells a network that does not answer from one that refuses.
func causeOf(failure error, t targetStatus) evidence.Cause {
	switch {
	case errors.Is(failure, target.ErrPending):
		return ""
	case target.IsUnreachable(failure) || t.status.DownReason != "":
		return evidence.Signalling
	}
	return evidence.Session
}

// networkState returns the health of a signalled target's control plane.
func networkState(t targetStatus) State {
	switch {
	case t.status.Up:
		return State{Health: api.Up}
	case t.status.DownReason != "":
		return State{Health: api.Down, Cause: evidence.Signalling, Why: t.status.DownReason}
	}
	return State{Health: api.Unknown, Why: "its network has not answered yet"}
}

// path says whether the user plane can send all of a leg's copies, some or none.
func (a *assessment) path(leg model.Leg) State {
	if a.bearer.Direct() {
		return State{Health: api.Up}
	}
	if a.userPlane.Health != api.Up {
		// Legs that are pinned in XDP go on without msfu, so even a user plane that is down leaves them unknown.
		return userPlaneState(api.Unknown, a.userPlane.Why)
	}
	if leg.Exit.MoreTunnels == "" {
		return a.copy(model.CopyID{Target: leg.Target, Tunnel: leg.Exit.Tunnel})
	}

	var copies []State
	for _, tunnel := range leg.Exit.Tunnels() {
		state := a.copy(model.CopyID{Target: leg.Target, Tunnel: tunnel})
		state.Why = fmt.Sprintf("tunnel %s: %s", tunnel, state.Why)
		copies = append(copies, state)
	}
	sum, _ := sumOfParts(copies)
	return sum
}

func (a *assessment) copy(id model.CopyID) State {
	for _, each := range a.evidence.Copies {
		if each.CopyID == id {
			return stateOf(each.Finding)
		}
	}
	return userPlaneState(api.Unknown, "its user plane has not reported on it")
}

// sumOfParts returns the health of something that sends to all of its parts, and the index of the worst part,
// which gives the reason. The index is -1 if no part is impaired.
func sumOfParts(parts []State) (sum State, worst int) {
	var someCarry, someUnknown bool
	worst = -1
	for i, part := range parts {
		someCarry = someCarry || part.Health.Carries()
		someUnknown = someUnknown || part.Health == api.Unknown
		isWorst := worst < 0 || severity(part.Health) > severity(parts[worst].Health)
		if part.isImpaired() && isWorst {
			worst = i
		}
	}
	if worst < 0 && someCarry {
		return State{Health: api.Up}, worst
	}
	if worst < 0 {
		return State{Health: api.Down, Why: "it has no leg"}, worst
	}

	sum = parts[worst]
	if someCarry {
		sum.Health = api.Degraded
	} else if someUnknown {
		sum.Health = api.Unknown
	}
	return sum, worst
}

// sum returns the health of an active bearer from that of its parts, in the order in which media passes them.
func (r Report) sum() State {
	if r.UserPlane.Health != api.Up {
		return r.UserPlane
	}
	if !r.Ingress.Health.Carries() {
		return r.Ingress
	}

	var buffer [4]State
	states := buffer[:0]
	for _, leg := range r.Legs {
		states = append(states, leg.State)
	}
	legs, worst := sumOfParts(states)
	if worst >= 0 {
		legs.Why = r.Legs[worst].Target + ": " + legs.Why
	}
	if legs.Health.Carries() && r.Ingress.Health == api.Degraded {
		return r.Ingress
	}
	return legs
}

func (v *View) networksOf(legs []LegReport) []api.Network {
	var networks []api.Network
	for _, leg := range legs {
		network := v.Network(leg.Target)
		if leg.Health.Carries() && !slices.Contains(networks, network) {
			networks = append(networks, network)
		}
	}
	slices.Sort(networks)
	return networks
}
