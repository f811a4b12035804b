package pfcp

import (
	"errors"
	"net/netip"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/wmnsk/go-pfcp/ie"

	"github.com/msf-gateway/msf/internal/processing"
	"github.com/msf-gateway/msf/test/check"
)

var (
	floating = netip.MustParseAddr("2001:db8::1")
	claim    = Claim{Cluster: `a "b" <c>`, Term: 1<<64 - 1, Assign: true, Addr: floating}
	holding  = Holding{Addr: floating, CanTake: []netip.Addr{floating, node.Addr}, Ports: [2]uint16{1024, 65535}, Engine: "xdp"}
	usage    = Usage{Tally{1<<64 - 1, 2}, map[string]uint64{"over_rate": 3}, []LegUsage{{Sent: Tally{4, 5}, Path: "xdp"}, {Down: "no route"}}}
	totals   = Totals{Tally{1, 2}, Tally{3, 4}, map[string]uint64{"no_legs": 5}, 6, 7, 8}
)

func enterpriseSamples() []*Message {
	return []*Message{
		node.Claim(claim), node.Associated(node.Associate(), true, holding),
		node.ReportUsage(QueryUsage(1), 2, usage), node.ReportTotals(node.QueryTotals(), totals),
	}
}

func TestEnterpriseElementsCrossTheWire(t *testing.T) {
	m := enterpriseSamples()
	check.Equal(t, "the claim", check.Must(across(t, m[0]).Claimed(node.Addr)), claim)
	check.Equal(t, "no claim", check.Must(across(t, node.Associate()).Claimed(node.Addr)), Claim{Cluster: "127.0.0.1"})
	check.Equal(t, "the holding", check.Must(across(t, m[1]).Holding()), holding)
	check.Equal(t, "the usage", check.Must(across(t, m[2]).Usage()), usage)
	check.Equal(t, "the totals", check.Must(across(t, m[3]).Totals()), totals)
	check.Equal(t, "the questions", []bool{across(t, QueryUsage(1)).AsksUsage(), across(t, node.QueryTotals()).AsksTotals(), Modify(1, sample()).AsksUsage()}, []bool{true, true, false})
	if _, err := m[0].Holding(); err == nil {
		t.Error("a message without a holding gave one")
	}
}

func TestTheLongestUsageFits(t *testing.T) {
	long := Usage{Legs: slices.Repeat([]LegUsage{{Sent: Tally{1<<64 - 1, 1<<64 - 1}, Down: strings.Repeat("<", 5000)}}, 16)}
	check.Equal(t, "the reason", check.Must(across(t, node.ReportUsage(QueryUsage(1), 2, long)).Usage()).Legs[15].Down, strings.Repeat("<", maxReason))
}

func TestOnlyAnOldTermIsFenced(t *testing.T) {
	refusal := func(err error) error { return across(t, node.Respond(node.Associate(), 0, err)).Err() }
	check.Equal(t, "an old term is fenced", IsFenced(refusal(Fence("old"))), true)
	for _, name := range []string{"", strings.Repeat("x", 65), "a\nb", "é"} {
		_, err := across(t, node.Claim(Claim{Cluster: name})).Claimed(node.Addr)
		if err == nil || IsFenced(refusal(err)) {
			t.Errorf("the cluster %q: %v", name, err)
		}
	}
}

func TestBadSYNCIsRefused(t *testing.T) {
	const ms = time.Millisecond
	for _, bad := range []processing.SYNC{{Delay: 10 * ms}, {Sequence: 15 * ms}, {Sequence: 70 * ms}, {Sequence: 80 * ms, Delay: ms}, {Sequence: 80 * ms, Delay: -10 * ms}} {
		s := sample()
		s.Legs[0].SYNC = bad
		_, _, err := across(t, node.Establish(9, s)).Establishment()
		got, _ := errors.AsType[*Error](err)
		if got == nil || got.Cause != ie.CauseMandatoryIEIncorrect || got.Element != legSYNC {
			t.Errorf("%+v: %v", bad, err)
		}
	}
}
