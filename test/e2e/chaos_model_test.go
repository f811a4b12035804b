package e2e

import (
	"maps"
	"net/netip"
	"slices"
	"testing"
	"time"

	"github.com/anishathalye/porcupine"

	"github.com/msf-gateway/msf/test/check"
	"github.com/msf-gateway/msf/tmgimap"
)

type verb string

const (
	allocate   verb = "allocate"
	refresh    verb = "refresh"
	release    verb = "release"
	activate   verb = "activate"
	deactivate verb = "deactivate"
	// audit reads the API.
	audit verb = "audit"
)

type verdict string

const (
	succeeded verdict = "succeeded"
	// failed is a system error, which must have changed nothing.
	failed verdict = "failed"
	// lost is no answer, so the request may be carried out at any later time.
	lost        verdict = "lost"
	noSuchTMGI  verdict = "unknown TMGI"
	noBearer    verdict = "not in use"
	noSuchFlow  verdict = "unknown flow"
	overlapping verdict = "overlap"
)

// step is one request about one TMGI, with its answer.
type step struct {
	verb    verb
	tmgi    tmgimap.TMGI
	verdict verdict
	flow    uint16
	address netip.AddrPort
}

// group is a TMGI as one gateway that never fails would have it. Every bearer has the
// same area, so there is one at most. Its flow is 0 if its answer was lost.
type group struct {
	issued, held, active bool
	flow, lastFlow       uint16
	address              netip.AddrPort
}

// next returns the states that a step can lead to.
func (g group) next(s step) []group {
	gone := group{issued: true}
	idle := group{issued: true, held: true, lastFlow: g.lastFlow}
	only := func(allowed bool, to group) []group {
		if allowed {
			return []group{to}
		}
		return nil
	}
	mayBe := func(flow uint16) bool { return g.active && (g.flow == flow || g.flow == 0 && flow > g.lastFlow) }
	switch s.verdict {
	case failed:
		return []group{g}
	case noSuchTMGI:
		return only(!g.held, g)
	case noBearer:
		return only(g.held && !g.active, g)
	case noSuchFlow:
		return only(g.active && g.flow != s.flow, g)
	case overlapping:
		return only(g.active, g)
	case lost:
		s.verdict = succeeded
		return append(g.next(s), g)
	case succeeded:
	}
	switch s.verb {
	case allocate:
		return only(!g.issued, idle)
	case refresh:
		return only(g.held, g)
	case release:
		return only(g.held, gone)
	case activate:
		return only(g.held && !g.active && (s.flow == 0 || s.flow > g.lastFlow), group{true, true, true, s.flow, max(s.flow, g.lastFlow), s.address})
	case deactivate:
		return only(mayBe(s.flow), idle)
	case audit:
		return only(mayBe(s.flow) && (g.flow == 0 || g.address == s.address), g)
	}
	return nil
}

// linearizable reports whether one gateway that never fails could have given the answers about a TMGI.
func linearizable(history []porcupine.Operation) porcupine.CheckResult {
	model := porcupine.NondeterministicModel{
		Init: func() []any { return []any{group{}} },
		Step: func(state, input, _ any) (states []any) {
			g, _ := state.(group)
			s, _ := input.(step)
			for _, next := range g.next(s) {
				states = append(states, next)
			}
			return states
		},
	}
	return porcupine.CheckOperationsTimeout(model.ToModel(), history, time.Minute)
}

func checkHistories(tb testing.TB, histories map[tmgimap.TMGI][]porcupine.Operation) {
	tb.Helper()
	for _, tmgi := range slices.SortedFunc(maps.Keys(histories), tmgimap.TMGI.Compare) {
		result := linearizable(histories[tmgi])
		if result != porcupine.Ok {
			tb.Errorf("the history of %s is %s:", tmgi, result)
			for _, o := range histories[tmgi] {
				tb.Logf("%s to %s: %+v", time.Duration(o.Call), time.Duration(o.Return), o.Input)
			}
		}
	}
}

func TestTheModelRefusesWhatMustNotHappen(t *testing.T) {
	got := step{verb: allocate, verdict: succeeded}
	port := netip.MustParseAddrPort("192.0.2.1:20000")
	up := step{verb: activate, verdict: succeeded, flow: 1, address: port}
	for name, c := range map[string]struct {
		want  porcupine.CheckResult
		steps []step
	}{
		"a life":                      {porcupine.Ok, []step{got, up, {verb: deactivate, verdict: succeeded, flow: 1}, {verb: release, verdict: succeeded}}},
		"an answer that was lost":     {porcupine.Ok, []step{got, {verb: activate, verdict: lost}, {verb: audit, verdict: succeeded, flow: 1, address: port}}},
		"a TMGI given out twice":      {porcupine.Illegal, []step{got, {verb: release, verdict: succeeded}, got}},
		"a TMGI forgotten":            {porcupine.Illegal, []step{got, {verb: refresh, verdict: noSuchTMGI}}},
		"a bearer forgotten":          {porcupine.Illegal, []step{got, up, {verb: audit, verdict: noBearer}}},
		"a bearer on another port":    {porcupine.Illegal, []step{got, up, {verb: audit, verdict: succeeded, flow: 1}}},
		"a flow given out twice":      {porcupine.Illegal, []step{got, up, {verb: deactivate, verdict: succeeded, flow: 1}, up}},
		"a failure that had effect":   {porcupine.Illegal, []step{got, {verb: activate, verdict: failed}, {verb: activate, verdict: overlapping}}},
		"a bearer that has come back": {porcupine.Illegal, []step{got, up, {verb: deactivate, verdict: succeeded, flow: 1}, {verb: activate, verdict: overlapping}}},
	} {
		var history []porcupine.Operation
		for i, s := range c.steps {
			history = append(history, porcupine.Operation{Input: s, Call: int64(2 * i), Return: int64(2*i + 1)})
		}
		check.Equal(t, name, linearizable(history), c.want)
	}
}
