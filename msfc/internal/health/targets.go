package health

import (
	"cmp"
	"slices"

	"github.com/msf-gateway/msf/internal/api"
	"github.com/msf-gateway/msf/internal/evidence"
	"github.com/msf-gateway/msf/msfc/internal/target"
)

// TargetReport is the health of a target.
type TargetReport struct {
	State
	Target  *target.Target
	Network api.Network
	// Legs counts its legs by their health, without those that are idle.
	Legs map[api.Health]int
}

// Carrying counts the legs that carry media.
func (r TargetReport) Carrying() int { return r.Legs[api.Up] + r.Legs[api.Degraded] }

// Impaired counts the legs that are not up.
func (r TargetReport) Impaired() int {
	return r.Legs[api.Degraded] + r.Legs[api.Down] + r.Legs[api.Unknown]
}

// causeRank orders the causes of a leg's health, so that one which explains others comes before them.
func causeRank(cause evidence.Cause) int {
	order := []evidence.Cause{
		evidence.Link, evidence.Route, evidence.Neighbour, evidence.FarHost, evidence.Signalling, evidence.FarPort,
		evidence.Withheld, evidence.Session, evidence.EgressDrops, evidence.UserPlane, evidence.Unverified,
	}
	rank := slices.Index(order, cause)
	if rank < 0 {
		return len(order)
	}
	return rank
}

// legTally sums up the legs toward one target.
type legTally struct {
	byHealth    map[api.Health]int
	awaitsStart int
	// worst is the class with the cause of the first rank. It is nil if no leg is impaired.
	worst      *class
	worstCause evidence.Cause
}

func (t *legTally) add(c *class, leg legClass) {
	t.byHealth[leg.health] += c.members.Len()
	if leg.awaitsStart {
		t.awaitsStart += c.members.Len()
		return
	}
	if leg.health == api.Up {
		return
	}
	// The key breaks a tie, so that the target's reason does not vary from one call to the next.
	isWorst := t.worst == nil ||
		cmp.Or(cmp.Compare(causeRank(leg.cause), causeRank(t.worstCause)), cmp.Compare(c.key, t.worst.key)) < 0
	if isWorst {
		t.worst = c
		t.worstCause = leg.cause
	}
}

// Targets returns the health of the configured targets, and of the retired ones.
func (m *Monitor) Targets() []TargetReport {
	m.lockUpToDate()
	defer m.mu.Unlock()
	return m.targets()
}

// targets needs m.mu.
func (m *Monitor) targets() []TargetReport {
	tallies := map[string]*legTally{}
	for _, t := range m.view.targets {
		tallies[t.Name] = &legTally{byHealth: map[api.Health]int{}}
	}
	for _, c := range m.index.classes {
		for _, leg := range c.legs {
			tally := tallies[leg.target]
			if tally != nil && leg.health != api.Idle {
				tally.add(c, leg)
			}
		}
	}

	reports := make([]TargetReport, len(m.view.targets))
	for i, t := range m.view.targets {
		tally := tallies[t.Name]
		reports[i] = TargetReport{Target: t.Target, Network: m.view.Network(t.Name), Legs: tally.byHealth}
		reports[i].State = m.targetState(t, reports[i], tally)
	}
	return reports
}

// targetState takes a target's health from its legs, or from its network if it has no legs.
func (m *Monitor) targetState(t targetStatus, report TargetReport, tally *legTally) State {
	hasLegs := report.Legs[api.Up]+report.Impaired() > tally.awaitsStart
	switch {
	case t.Retired && !hasLegs:
		// While it has legs, a move is waiting for their successors, and they may be all that carries the media.
		return State{Health: api.Idle, Why: "it has been removed, and what it holds is being ended"}
	case !hasLegs:
		return m.view.stateWithoutLegs(t)
	case tally.worst == nil:
		return State{Health: api.Up}
	}

	state := State{Cause: tally.worstCause}
	_, sample := m.sample(tally.worst)
	for _, leg := range sample.Legs {
		if leg.Target == t.Name {
			state.Why = leg.Why
		}
	}
	network := networkState(t)
	isSilent := network.Health == api.Down
	if isSilent && causeRank(network.Cause) <= causeRank(state.Cause) {
		state = network
	}

	switch {
	case report.Carrying() > 0:
		state.Health = api.Degraded
	case report.Legs[api.Unknown] > 0 && !isSilent:
		state.Health = api.Unknown
	default:
		state.Health = api.Down
	}
	return state
}

func (v *View) stateWithoutLegs(t targetStatus) State {
	network := networkState(t)
	switch {
	case network.Health == api.Unknown:
		return State{Health: api.Idle} // Nothing has tried it.
	case network.Health == api.Up && !v.hasWorkingUserPlane():
		return userPlaneState(api.Unknown, "its network answers, but no user plane does")
	}
	return network
}
