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

type operation string

const (
	allocate   operation = "allocate"
	refresh    operation = "refresh"
	release    operation = "release"
	activate   operation = "activate"
	deactivate operation = "deactivate"
	// audit reads the TMGI from the API.
	audit operation = "audit"
)

type outcome string

const (
	succeeded outcome = "succeeded"
	// failed is a system error, which must have changed nothing.
	failed outcome = "failed"
	// unanswered leaves open whether the request is carried out, at any later time.
	unanswered  outcome = "unanswered"
	noSuchTMGI  outcome = "unknown TMGI"
	noBearer    outcome = "not in use"
	noSuchFlow  outcome = "unknown flow"
	overlapping outcome = "overlap"
)

// exchange is one request about one TMGI, with its answer.
type exchange struct {
	operation operation
	tmgi      tmgimap.TMGI
	outcome   outcome
	flow      uint16
	address   netip.AddrPort
}

// tmgiState is a TMGI as a gateway that never fails would have it. Every bearer has the
// same area, so a TMGI has one at most.
type tmgiState struct {
	everAllocated bool
	held          bool
	hasBearer     bool
	// flow and address are the bearer's. The flow is 0 if the answer to the activation was lost.
	flow    uint16
	address netip.AddrPort
	// lastFlow is the highest that the TMGI is known to have had.
	lastFlow uint16
}

// next returns the states that an exchange can lead to. There is none if it cannot happen in this state.
func (s tmgiState) next(e exchange) []tmgiState {
	switch e.outcome {
	case failed:
		return []tmgiState{s}
	case noSuchTMGI:
		return onlyIf(!s.held, s)
	case noBearer:
		return onlyIf(s.held && !s.hasBearer, s)
	case noSuchFlow:
		return onlyIf(s.hasBearer && s.flow != e.flow, s)
	case overlapping:
		return onlyIf(s.hasBearer, s)
	case unanswered:
		return append(s.afterSuccess(e), s)
	case succeeded:
		return s.afterSuccess(e)
	}
	return nil
}

func (s tmgiState) afterSuccess(e exchange) []tmgiState {
	idle := tmgiState{everAllocated: true, held: true, lastFlow: s.lastFlow}
	switch e.operation {
	case allocate:
		return onlyIf(!s.everAllocated, idle)
	case refresh:
		return onlyIf(s.held, s)
	case release:
		return onlyIf(s.held, tmgiState{everAllocated: true})
	case activate:
		active := idle
		active.hasBearer = true
		active.flow = e.flow
		active.address = e.address
		active.lastFlow = max(e.flow, s.lastFlow)
		flowIsNew := e.flow == 0 || e.flow > s.lastFlow
		return onlyIf(s.held && !s.hasBearer && flowIsNew, active)
	case deactivate:
		return onlyIf(s.mayHaveFlow(e.flow), idle)
	case audit:
		addressFits := s.flow == 0 || s.address == e.address
		return onlyIf(s.mayHaveFlow(e.flow) && addressFits, s)
	}
	return nil
}

func (s tmgiState) mayHaveFlow(flow uint16) bool {
	mayBeTheUnknownFlow := s.flow == 0 && flow > s.lastFlow
	return s.hasBearer && (s.flow == flow || mayBeTheUnknownFlow)
}

func onlyIf(possible bool, state tmgiState) []tmgiState {
	if !possible {
		return nil
	}
	return []tmgiState{state}
}

// checkLinearizable tells whether one gateway that never fails could have given the answers about a TMGI.
func checkLinearizable(history []porcupine.Operation) porcupine.CheckResult {
	model := porcupine.NondeterministicModel{
		Init: func() []any { return []any{tmgiState{}} },
		Step: func(state, input, _ any) []any {
			var states []any
			for _, next := range state.(tmgiState).next(input.(exchange)) {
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
		result := checkLinearizable(histories[tmgi])
		if result == porcupine.Ok {
			continue
		}
		tb.Errorf("the history of %s is %s:", tmgi, result)
		for _, entry := range histories[tmgi] {
			tb.Logf("%s to %s: %+v", time.Duration(entry.Call), time.Duration(entry.Return), entry.Input)
		}
	}
}

func TestTheModelRefusesWhatMustNotHappen(t *testing.T) {
	port := netip.MustParseAddrPort("192.0.2.1:20000")
	var (
		allocated            = exchange{operation: allocate, outcome: succeeded}
		released             = exchange{operation: release, outcome: succeeded}
		refreshUnknown       = exchange{operation: refresh, outcome: noSuchTMGI}
		activated            = exchange{operation: activate, outcome: succeeded, flow: 1, address: port}
		activationUnanswered = exchange{operation: activate, outcome: unanswered}
		activationFailed     = exchange{operation: activate, outcome: failed}
		activationOverlaps   = exchange{operation: activate, outcome: overlapping}
		deactivated          = exchange{operation: deactivate, outcome: succeeded, flow: 1}
		listed               = exchange{operation: audit, outcome: succeeded, flow: 1, address: port}
		listedOnAnotherPort  = exchange{operation: audit, outcome: succeeded, flow: 1}
		listedWithoutBearer  = exchange{operation: audit, outcome: noBearer}
	)
	legal := map[string][]exchange{
		"a whole life":            {allocated, activated, deactivated, released},
		"an answer that was lost": {allocated, activationUnanswered, listed},
	}
	illegal := map[string][]exchange{
		"a TMGI given out twice":      {allocated, released, allocated},
		"a TMGI forgotten":            {allocated, refreshUnknown},
		"a bearer forgotten":          {allocated, activated, listedWithoutBearer},
		"a bearer on another port":    {allocated, activated, listedOnAnotherPort},
		"a flow given out twice":      {allocated, activated, deactivated, activated},
		"a failure that had effect":   {allocated, activationFailed, activationOverlaps},
		"a bearer that has come back": {allocated, activated, deactivated, activationOverlaps},
	}

	for name, exchanges := range legal {
		check.Equal(t, name, checkLinearizable(sequentialHistory(exchanges)), porcupine.Ok)
	}
	for name, exchanges := range illegal {
		check.Equal(t, name, checkLinearizable(sequentialHistory(exchanges)), porcupine.Illegal)
	}
}

func sequentialHistory(exchanges []exchange) []porcupine.Operation {
	var history []porcupine.Operation
	for i, e := range exchanges {
		history = append(history, porcupine.Operation{Input: e, Call: int64(2 * i), Return: int64(2*i + 1)})
	}
	return history
}
