package pfcp

import (
	"errors"
	"math"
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
	floating  = netip.MustParseAddr("2001:db8::1")
	claim     = Claim{Cluster: `a "b" <c>`, Term: math.MaxUint64, Assign: true, Addr: floating}
	addresses = AddressState{
		Addr:    floating,
		CanTake: []netip.Addr{floating, node.Addr},
		Ports:   [2]uint16{1024, 65535},
		Engine:  "xdp",
	}
	usage = Usage{
		Received: Tally{Packets: math.MaxUint64, Bytes: 2},
		Dropped:  map[string]uint64{"over_rate": 3},
		Legs:     []LegUsage{{Sent: Tally{Packets: 4, Bytes: 5}, Path: "xdp"}, {Down: "no route"}},
	}
	totals = Totals{
		Received: Tally{Packets: 1, Bytes: 2},
		Sent:     Tally{Packets: 3, Bytes: 4},
		Dropped:  map[string]uint64{"no_legs": 5},
		Bearers:  6,
		Capacity: 7,
		LegsDown: 8,
	}
)

func enterpriseSamples() []*Message {
	return []*Message{
		node.Claim(claim),
		node.Associated(node.Associate(), true, addresses),
		node.ReportUsage(QueryUsage(1), 2, usage),
		node.ReportTotals(node.QueryTotals(), totals),
	}
}

func TestEnterpriseElementsCrossTheWire(t *testing.T) {
	withClaim := roundTrip(t, node.Claim(claim))
	check.Equal(t, "the claim", check.Must(withClaim.Claimed(node.Addr)), claim)
	withoutClaim := roundTrip(t, node.Associate())
	check.Equal(t, "no claim", check.Must(withoutClaim.Claimed(node.Addr)), Claim{Cluster: "127.0.0.1"})

	associated := roundTrip(t, node.Associated(node.Associate(), true, addresses))
	check.Equal(t, "the addresses", check.Must(associated.AddressState()), addresses)
	if _, err := withClaim.AddressState(); err == nil {
		t.Error("a message without addresses gave some")
	}

	usageReport := roundTrip(t, node.ReportUsage(QueryUsage(1), 2, usage))
	check.Equal(t, "the usage", check.Must(usageReport.Usage()), usage)
	totalsReport := roundTrip(t, node.ReportTotals(node.QueryTotals(), totals))
	check.Equal(t, "the totals", check.Must(totalsReport.Totals()), totals)

	check.Equal(t, "a query for usage", roundTrip(t, QueryUsage(1)).AsksUsage(), true)
	check.Equal(t, "a query for totals", roundTrip(t, node.QueryTotals()).AsksTotals(), true)
	check.Equal(t, "a modification asks for usage", Modify(1, sample()).AsksUsage(), false)
}

func TestTheLongestUsageFits(t *testing.T) {
	leg := LegUsage{Sent: Tally{Packets: math.MaxUint64, Bytes: math.MaxUint64}, Down: strings.Repeat("<", 5000)}
	long := Usage{Legs: slices.Repeat([]LegUsage{leg}, 16)}
	response := roundTrip(t, node.ReportUsage(QueryUsage(1), 2, long))
	got := check.Must(response.Usage())
	check.Equal(t, "the reason", got.Legs[15].Down, strings.Repeat("<", maxReasonLength))
}

func TestOnlyAnOldTermIsFenced(t *testing.T) {
	refusal := func(err error) error { return roundTrip(t, node.Respond(node.Associate(), 0, err)).Err() }
	check.Equal(t, "an old term is fenced", IsFenced(refusal(Fence("old"))), true)
	for _, name := range []string{"", strings.Repeat("x", 65), "a\nb", "é"} {
		_, err := roundTrip(t, node.Claim(Claim{Cluster: name})).Claimed(node.Addr)
		if err == nil || IsFenced(refusal(err)) {
			t.Errorf("the cluster %q: %v", name, err)
		}
	}
}

func TestBadSYNCIsRefused(t *testing.T) {
	const ms = time.Millisecond
	invalid := []processing.SYNC{
		{Delay: 10 * ms},
		{Sequence: 15 * ms},
		{Sequence: 70 * ms},
		{Sequence: 80 * ms, Delay: ms},
		{Sequence: 80 * ms, Delay: -10 * ms},
	}

	for _, bad := range invalid {
		s := sample()
		s.Legs[0].SYNC = bad
		_, _, err := roundTrip(t, node.Establish(9, s)).Establishment()
		got, _ := errors.AsType[*Error](err)
		if got == nil || got.Cause != ie.CauseMandatoryIEIncorrect || got.Element != legSYNC {
			t.Errorf("%+v: %v", bad, err)
		}
	}
}
