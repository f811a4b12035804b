package apiserver

import (
	"fmt"
	"net/http"
	"strings"
	"testing"
	"time"

	"github.com/msf-gateway/msf/internal/api"
	"github.com/msf-gateway/msf/internal/pfcp"
	"github.com/msf-gateway/msf/test/check"
	"github.com/msf-gateway/msf/tmgimap"
)

// withCounts returns a bearer that has the legs plain and mapped, and these counters.
func withCounts(received, plain, mapped uint64, reason string, dropped uint64) api.Bearer {
	return api.Bearer{
		Flow:      1,
		State:     "active",
		UserPlane: node,
		Counters:  newCounters(time.Time{}, pfcp.Tally{Packets: received}, map[string]uint64{reason: dropped}),
		Legs: []api.Leg{
			{Target: "plain", Health: api.Up, Sent: &pfcp.Tally{Packets: plain}},
			{Target: "mapped", Health: api.Up, Mapped: true, Sent: &pfcp.Tally{Packets: mapped}},
		},
	}
}

func TestCountersSayWhereMediaStops(t *testing.T) {
	none := withCounts(0, 0, 0, "", 0)
	for name, c := range map[string]struct {
		before, after api.Bearer
		// results are those of the ingress and the two legs.
		results, summary string
	}{
		"flowing":    {none, withCounts(50, 50, 50, "", 0), "ok ok ok", "Nothing stops"},
		"never any":  {none, none, "warning ok ok", "no media has come"},
		"silent now": {withCounts(9, 9, 9, "", 0), withCounts(9, 9, 9, "", 0), "ok ok ok", "Nothing stops"},
		"a wrong sender": {
			none, withCounts(50, 0, 0, "sender_not_allowed", 50), "fault ok ok", "50 as sender_not_allowed",
		},
		"one not yet read": {
			none, withCounts(51, 0, 0, "sender_not_allowed", 50), "fault warning warning", "stops at ingress",
		},
		"a wrong sender before": {
			withCounts(5, 0, 0, "sender_not_allowed", 5), withCounts(5, 0, 0, "sender_not_allowed", 5), "fault ok ok",
			"came so far",
		},
		"corrected": {
			withCounts(5, 0, 0, "sender_not_allowed", 5), withCounts(55, 50, 50, "sender_not_allowed", 5), "ok ok ok",
			"Nothing stops",
		},
		"broken since": {
			withCounts(5, 5, 5, "", 0), withCounts(55, 5, 5, "bad_checksum", 50), "fault ok ok",
			"50 packets came in 1s",
		},
		"too fast":        {none, withCounts(50, 30, 30, "over_rate", 20), "warning ok ok", "Look at ingress"},
		"a socket's loss": {none, withCounts(0, 0, 0, "receive_failed", 20), "fault ok ok", "20 as receive_failed"},
		"not IP":          {none, withCounts(50, 50, 0, "not_ip", 50), "ok ok fault", "stops at leg mapped of flow 1"},
		"some too big":    {none, withCounts(50, 45, 50, "too_big", 5), "ok warning ok", "5 as too_big"},
		"down before": {
			withCounts(5, 5, 0, "leg_down", 5), withCounts(5, 5, 0, "leg_down", 5), "ok ok warning", "5 as leg_down",
		},
		"a new leg": {
			withCounts(5, 5, 0, "", 0), withCounts(5, 5, 0, "", 0), "ok ok warning", "newer than the media",
		},
		"a restart": {withCounts(900, 900, 900, "", 0), withCounts(7, 7, 7, "", 0), "ok ok ok", "Nothing stops"},
	} {
		steps := bearerSteps(c.before, c.after, map[string]string{node: nodeUp}, time.Second)
		check.Equal(t, name, fmt.Sprint(steps[2].Result, " ", steps[3].Result, " ", steps[4].Result), c.results)
		check.Contains(t, summarize(tmgimap.TMGI{}, steps).Summary, c.summary)
	}
}

func TestTheStateSaysWhereMediaStops(t *testing.T) {
	r := newRig(t)
	r.activateMixedBearers()
	expect := func(tmgi string, result api.Result, parts ...string) {
		t.Helper()
		tmgi, query, _ := strings.Cut(tmgi, "?")
		d := fetch[api.Diagnosis](r, "/tmgis/"+tmgi+"-001-01/diagnosis?window=10ms&"+query)
		check.Contains(t, string(d.Result)+": "+d.Summary, append(parts, string(result)+": ")...)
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
		r.node.State = nodeDown
		r.countersErr = errBroken
	})
	expect("000100", api.Fault, "stops at user plane 127.0.0.2:8805 of flow 1: is not associated")
	r.call(http.StatusOK, http.MethodDelete, "/bearers/000100-001-01/1")
	expect("000100", api.Fault, "no such bearer", "end bearer: done, by uid:")
	r.log.Warn("activate refused", "peer", as1, "why", "unknown service area")
	expect("000100", api.Fault, "no such bearer", "unknown service area")
	check.OK(t, r.rules.Revoke(t.Context(), as1))
	expect("000100", api.Fault, "no AS holds it", "ago: expired")
}
