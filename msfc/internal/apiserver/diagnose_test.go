package apiserver

import (
	"fmt"
	"net/http"
	"strings"
	"testing"
	"time"

	"github.com/msf-gateway/msf/internal/api"
	"github.com/msf-gateway/msf/internal/pfcp"
	"github.com/msf-gateway/msf/msfc/internal/health"
	"github.com/msf-gateway/msf/test/check"
	"github.com/msf-gateway/msf/tmgimap"
)

// counters is what a user plane has counted for a bearer with two legs, plain and mapped.
type counters struct {
	received uint64
	// plain and mapped are the packets that each leg has sent.
	plain  uint64
	mapped uint64
	// dropped is the packets that were dropped, all for one reason.
	dropped uint64
	reason  string
}

func (c counters) bearer() api.Bearer {
	dropped := map[string]uint64{c.reason: c.dropped}
	return api.Bearer{
		Flow:      1,
		State:     "active",
		UserPlane: node,
		Counters:  newCounters(time.Time{}, pfcp.Tally{Packets: c.received}, dropped),
		Legs: []api.Leg{
			{Target: "plain", Health: api.Up, Sent: &pfcp.Tally{Packets: c.plain}},
			{Target: "mapped", Health: api.Up, Mapped: true, Sent: &pfcp.Tally{Packets: c.mapped}},
		},
	}
}

var counterCases = map[string]struct {
	// before and after are the counters at the two ends of the window.
	before counters
	after  counters
	// results are those of the ingress, the plain leg and the mapped leg.
	results string
	summary string
}{
	"flowing": {
		after:   counters{received: 50, plain: 50, mapped: 50},
		results: "ok ok ok",
		summary: "Nothing stops",
	},
	"never any": {
		results: "warning ok ok",
		summary: "no media has come",
	},
	"silent now": {
		before:  counters{received: 9, plain: 9, mapped: 9},
		after:   counters{received: 9, plain: 9, mapped: 9},
		results: "ok ok ok",
		summary: "Nothing stops",
	},
	"a wrong sender": {
		after:   counters{received: 50, dropped: 50, reason: "sender_not_allowed"},
		results: "fault ok ok",
		summary: "50 as sender_not_allowed",
	},
	"one not yet read": {
		after:   counters{received: 51, dropped: 50, reason: "sender_not_allowed"},
		results: "fault warning warning",
		summary: "stops at ingress",
	},
	"a wrong sender before": {
		before:  counters{received: 5, dropped: 5, reason: "sender_not_allowed"},
		after:   counters{received: 5, dropped: 5, reason: "sender_not_allowed"},
		results: "fault ok ok",
		summary: "came so far",
	},
	"corrected": {
		before:  counters{received: 5, dropped: 5, reason: "sender_not_allowed"},
		after:   counters{received: 55, plain: 50, mapped: 50, dropped: 5, reason: "sender_not_allowed"},
		results: "ok ok ok",
		summary: "Nothing stops",
	},
	"corrected, and silent since": {
		before:  counters{received: 55, plain: 45, mapped: 50, dropped: 5, reason: "leg_down"},
		after:   counters{received: 55, plain: 45, mapped: 50, dropped: 5, reason: "leg_down"},
		results: "ok ok ok",
		summary: "Nothing stops",
	},
	"the sender corrected, and silent since": {
		before:  counters{received: 55, plain: 50, mapped: 50, dropped: 5, reason: "sender_not_allowed"},
		after:   counters{received: 55, plain: 50, mapped: 50, dropped: 5, reason: "sender_not_allowed"},
		results: "ok ok ok",
		summary: "Nothing stops",
	},
	"broken since": {
		before:  counters{received: 5, plain: 5, mapped: 5},
		after:   counters{received: 55, plain: 5, mapped: 5, dropped: 50, reason: "bad_checksum"},
		results: "fault ok ok",
		summary: "50 packets came in 1s",
	},
	"too fast": {
		after:   counters{received: 50, plain: 30, mapped: 30, dropped: 20, reason: "over_rate"},
		results: "warning ok ok",
		summary: "Look at ingress",
	},
	"a socket's loss": {
		after:   counters{dropped: 20, reason: "receive_failed"},
		results: "fault ok ok",
		summary: "20 as receive_failed",
	},
	"not IP": {
		after:   counters{received: 50, plain: 50, dropped: 50, reason: "not_ip"},
		results: "ok ok fault",
		summary: "stops at leg mapped of flow 1",
	},
	"some too big": {
		after:   counters{received: 50, plain: 45, mapped: 50, dropped: 5, reason: "too_big"},
		results: "ok warning ok",
		summary: "5 as too_big",
	},
	"down before": {
		before:  counters{received: 5, plain: 5, dropped: 5, reason: "leg_down"},
		after:   counters{received: 5, plain: 5, dropped: 5, reason: "leg_down"},
		results: "ok ok warning",
		summary: "5 as leg_down",
	},
	"a new leg": {
		before:  counters{received: 5, plain: 5},
		after:   counters{received: 5, plain: 5},
		results: "ok ok warning",
		summary: "newer than the media",
	},
	"a restart": {
		before:  counters{received: 900, plain: 900, mapped: 900},
		after:   counters{received: 7, plain: 7, mapped: 7},
		results: "ok ok ok",
		summary: "Nothing stops",
	},
}

func TestCountersSayWhereMediaStops(t *testing.T) {
	up := health.State{Health: api.Up}
	report := health.Report{UserPlane: up, Ingress: up}
	for name, c := range counterCases {
		steps := bearerSteps(c.before.bearer(), c.after.bearer(), report, time.Second)

		// The first two steps are about the bearer's state and its user plane.
		results := fmt.Sprintf("%s %s %s", steps[2].Result, steps[3].Result, steps[4].Result)
		check.Equal(t, name, results, c.results)
		check.Contains(t, summarize(tmgimap.TMGI{}, steps).Summary, c.summary)
	}
}

func TestTheStateSaysWhereMediaStops(t *testing.T) {
	r := newRig(t)
	r.activateMixedBearers()
	// expect diagnoses a service ID, which may be followed by a query.
	expect := func(subject string, result api.Result, summaryParts ...string) {
		t.Helper()
		serviceID, query, _ := strings.Cut(subject, "?")
		diagnosis := fetch[api.Diagnosis](r, "/tmgis/"+serviceID+"-001-01/diagnosis?window=10ms&"+query)
		check.Contains(t, diagnosis.Summary, summaryParts...)
		check.Equal(t, "the result for "+subject, diagnosis.Result, result)
	}

	expect("ABCDEF", api.Fault, "stops at tmgi ABCDEF-001-01: no AS holds it.")
	expect("000100", api.Warning, "no media has come")
	expect("000102", api.Warning, "is scheduled")
	expect("000103", api.Fault, "stops at leg lte of flow 1: it is broken")

	r.set(func() {
		r.step = 10
		r.linkDown = "interface n6 has no carrier"
	})
	expect("000101", api.Fault, "leg n6mb of flow 1: interface n6 has no carrier")
	expect("000101?flow=2", api.OK, "Nothing stops")

	r.set(func() { r.peers = nil })
	expect("000101?flow=2", api.Warning, "Nothing stops")

	r.set(func() {
		r.node.State = health.NodeDown
		r.countersErr = errBroken
	})
	expect("000100", api.Fault, "stops at user plane 127.0.0.2:8805 of flow 1: is not associated")

	r.call(http.StatusOK, http.MethodDelete, "/bearers/000100-001-01/1")
	expect("000100", api.Fault, "no such bearer", "end bearer: done, by uid:")

	r.log.Warn("activate refused", "peer", as1, "why", "unknown service area")
	expect("000100", api.Fault, "no such bearer", "unknown service area")

	check.OK(t, r.service.Revoke(t.Context(), as1))
	expect("000100", api.Fault, "no AS holds it", "ago: expired")
}
