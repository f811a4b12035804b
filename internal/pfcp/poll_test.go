package pfcp

import (
	"fmt"
	"math"
	"net/netip"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/msf-gateway/msf/internal/evidence"
	"github.com/msf-gateway/msf/internal/processing"
	"github.com/msf-gateway/msf/test/check"
)

func deadNextHop() Findings {
	finding := evidence.Finding{Cause: evidence.Neighbour, Text: "the next hop 198.51.100.2 does not answer"}
	return Findings{Legs: []evidence.Finding{{}, finding}, DropReasons: []string{"leg_down"}}
}

func sampleCounts() Counts {
	return Counts{
		Received: Tally{Packets: 3, Bytes: 300},
		Dropped:  []DropCount{{Reason: "over_rate", Packets: 1}},
		Sent:     []LegCount{{Key: 7, Tally: Tally{Packets: 2, Bytes: 200}}},
	}
}

func samplePage() Page {
	return Page{
		Version:   9,
		More:      true,
		Changes:   []Change{{Findings: deadNextHop(), SEIDs: []uint64{1, math.MaxUint64}}, {SEIDs: []uint64{2}}},
		Increases: []Increase{{SEID: 3, Counts: sampleCounts()}},
	}
}

func pageResponse(page Page) *Message { return node.ReportPage(node.Poll(Poll{}), NodeState{}, page) }

func TestTheFeedsElementsReadBack(t *testing.T) {
	poll := Poll{PollID: PollID{Reader: math.MaxUint64, Number: 5}, Confirmed: 3, Size: SmallPage}
	request := roundTrip(t, node.Poll(poll))
	check.Equal(t, "it is a poll", request.IsPoll(), true)
	check.Equal(t, "the poll", check.Must(request.Poll()), poll)

	state := NodeState{Ingress: deadNextHop().Leg(1), Capacity: 10000, PortsUsed: 4, Clock: time.UnixMilli(1e12)}
	response := roundTrip(t, node.ReportPage(request, state, samplePage()))
	check.Equal(t, "the state", check.Must(response.NodeState()), state)
	check.Equal(t, "the page", check.Must(response.Page()), samplePage())

	final := FinalCounts{Unsent: sampleCounts(), Unconfirmed: Counts{Received: Tally{1, 1}}, Poll: poll.PollID}
	response = node.Respond(Delete(1), 1, nil)
	response.SetFinalCounts(final)
	check.Equal(t, "the final counts", check.Must(roundTrip(t, response).FinalCounts()), final)
}

func TestHealthyLegsTakeNoRoom(t *testing.T) {
	check.Equal(t, "octets", appendFindings(nil, Findings{Legs: make([]evidence.Finding, maxLegs)}), []byte{0, 0, 0})
}

func TestAFindingsTextIsMadeToFit(t *testing.T) {
	response := node.Respond(Delete(1), 1, nil)
	text := "eth\x1b[2J\n\xff" + strings.Repeat("é", maxTextLength)
	response.SetFindings(4, Findings{Ingress: evidence.Finding{Cause: evidence.Sender, Text: text}})

	version, got, err := roundTrip(t, response).Findings()
	check.OK(t, err)
	check.Equal(t, "the version", version, 4)
	check.Equal(t, "the text", got.Ingress.Text, "eth [2J \uFFFD"+strings.Repeat("é", 194))
}

func TestMalformedFindingsAreRefused(t *testing.T) {
	for value, want := range map[string]string{
		"\x01":                         "a number is cut short",
		"\x01\x04li":                   "ends too early",
		"\x01\x02A\"\x00\x00\x00":      "a name has more than",
		"\x01\x04link\x01\n\x00\x00":   "not printable",
		"\x01\x04link\x01\xff\x00\x00": "not printable",
		"\x01\x04link\xff\xff\x03":     "65535 octets in a text; the limit is 400",
		"\x01\x00\x11":                 "17 legs; the limit is 16",
		"\x01\x00\x00\x21":             "33 reasons for drops; the limit is 32",
	} {
		m := &Message{elements: elements{compactElement(findingsElement, []byte(value))}}
		_, _, err := m.Findings()
		check.Contains(t, fmt.Sprint(err), "element 32782", want)
	}
}

// longestReports returns the most that one session can have to say.
func longestReports() (f Findings, c Counts) {
	most := Tally{Packets: math.MaxUint64, Bytes: math.MaxUint64}
	cause := evidence.Cause(strings.Repeat("a", maxNameLength))
	f.Ingress = evidence.Finding{Cause: cause, Text: strings.Repeat("x", maxTextLength)}
	f.Legs = slices.Repeat([]evidence.Finding{f.Ingress}, maxLegs)
	c.Received = most
	for i := range maxDropReasons {
		c.AddDropped(fmt.Sprintf("%0*d", maxNameLength, i), math.MaxUint64)
	}
	for key := range LegKey(2 * MaxCountedLegs) {
		c.AddSent(key, most)
	}
	f.DropReasons = c.DropReasons()
	return f, c
}

func TestEveryPageFitsInAMessage(t *testing.T) {
	longestFindings, longestCounts := longestReports()
	for name, add := range map[string]func(*PageBuilder) bool{
		"equal findings":   func(b *PageBuilder) bool { return b.AddFindings(1, deadNextHop()) },
		"longest findings": func(b *PageBuilder) bool { return b.AddFindings(1, longestFindings) },
		"counts":           func(b *PageBuilder) bool { return b.AddIncrease(1, sampleCounts()) },
		"longest counts":   func(b *PageBuilder) bool { return b.AddIncrease(1, longestCounts) },
	} {
		check.Equal(t, "a small page has room for the first of "+name, add(NewPageBuilder(SmallPage)), true)

		builder := NewPageBuilder(LargePage)
		for add(builder) {
			continue
		}
		state := NodeState{Ingress: longestFindings.Ingress}
		response := roundTrip(t, node.ReportPage(node.Poll(Poll{}), state, builder.Page))
		check.Equal(t, "a page of "+name, check.Must(response.Page()), builder.Page)
	}
}

func TestALegKeepsItsKeyWhileItKeepsItsCounters(t *testing.T) {
	tunnel := processing.Leg{Tunnel: netip.MustParseAddrPort("198.51.100.2:6000")}
	withFEC := tunnel
	withFEC.FEC = true
	mapped := tunnel
	mapped.Mapped = true
	withSource := tunnel
	withSource.Source = netip.MustParseAddr("198.51.100.1")

	keys := LegKeys([]processing.Leg{{Interface: "n6", Mapped: true}, mapped, withSource, tunnel, tunnel})
	check.Equal(t, "different keys", len(slices.Compact(slices.Sorted(slices.Values(keys)))), 5)
	check.Equal(t, "the key at another index, with FEC", LegKeys([]processing.Leg{withFEC})[0], keys[3])
}

func TestACounterThatFallsHasStartedAgain(t *testing.T) {
	later := Counts{Received: Tally{Packets: 1, Bytes: 100}, Sent: sampleCounts().Sent}
	check.Equal(t, "the increase", later.Since(sampleCounts()), Counts{Received: later.Received})
}

func FuzzFeed(f *testing.F) {
	f.Add(appendPage(nil, samplePage()))
	f.Add(appendFindings([]byte{1}, deadNextHop()))
	f.Add(appendPollID(appendCounts(appendCounts(nil, sampleCounts()), Counts{}), PollID{Reader: 1, Number: 2}))

	f.Fuzz(func(t *testing.T, value []byte) {
		m := &Message{}
		for kind := uint16(nodeStateElement); kind <= finalCountsElement; kind++ {
			m.elements = append(m.elements, compactElement(kind, value))
		}
		_, _ = m.NodeState()
		_, _ = m.Poll()
		_, _, _ = m.Findings()
		_, _ = m.FinalCounts()
		page, err := m.Page()
		if err != nil {
			return
		}
		page.More = true
		again, err := pageResponse(page).Page()
		check.OK(t, err)
		isSame := func(a, b Change) bool { return a.Equal(b.Findings) && slices.Equal(a.SEIDs, b.SEIDs) }
		check.Equal(t, "the changes read back", slices.EqualFunc(again.Changes, page.Changes, isSame), true)
	})
}
