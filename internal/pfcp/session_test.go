package pfcp

import (
	"errors"
	"fmt"
	"net/netip"
	"reflect"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/wmnsk/go-pfcp/ie"

	"github.com/msf-gateway/msf/internal/processing"
	"github.com/msf-gateway/msf/test/check"
	"github.com/msf-gateway/msf/tmgimap"
)

const controllerSEID = 9

var node = Node{Addr: netip.MustParseAddr("127.0.0.1"), Started: time.Unix(1_800_000_000, 0)}

func sample() Session {
	tmgi, _ := tmgimap.Parse("00010000F110")
	return Session{TMGI: tmgi, Flow: 7, Rules: Rules{
		Owner:   "as1.example.net",
		Senders: []netip.Prefix{netip.MustParsePrefix("192.0.2.0/24"), netip.MustParsePrefix("::/0")},
		Legs: []processing.Leg{
			{Tunnel: netip.MustParseAddrPort("198.51.100.2:6000"), Source: netip.MustParseAddr("198.51.100.1")},
			{Interface: "n6", Mapped: true},
			{
				Tunnel: netip.MustParseAddrPort("[2001:db8::2]:6001"),
				Source: netip.MustParseAddr("2001:db8::1"),
				Mapped: true,
				FEC:    true,
				ROHC:   true,
				SYNC:   processing.SYNC{Sequence: time.Minute, Delay: time.Minute, Reference: -1 << 63},
			},
		},
		IPv4: tmgimap.Mapping{}.IPv4(tmgi), IPv6: tmgimap.Mapping{}.IPv6(tmgi),
		QoS: QoS{Marked: true, DSCP: 46, MaxBitrate: 64000},
	}}
}

func largestPlan() processing.Plan {
	addr := netip.MustParseAddr("ff3e:1111:2222:3333:4444:5555:6666:7777")
	end := processing.End{Network: netip.PrefixFrom(addr, 128), Ports: [2]uint16{65535, 65535}}
	rule := processing.Rule{Filter: processing.Filter{From: end, To: end}, Profile: 1, Period: processing.MaxPeriod}
	p := processing.Plan{
		FEC:  &processing.FEC{RepairPercent: 100},
		ROHC: &processing.ROHC{Rules: slices.Repeat([]processing.Rule{rule}, processing.MaxFlows)},
	}
	for i := range uint16(processing.MaxStreams) {
		s := processing.Stream{
			Repair:     netip.AddrPortFrom(addr, 60000+i),
			SymbolSize: 1400,
			MaxSymbols: 8191,
			Window:     processing.MaxWindow,
		}
		for id := range uint8(processing.MaxFlows / processing.MaxStreams) {
			s.Flows = append(s.Flows, processing.Flow{
				ID: 200 + id,
				To: netip.AddrPortFrom(addr, 50000+100*i+uint16(id)),
			})
		}
		p.FEC.Streams = append(p.FEC.Streams, s)
	}
	return p
}

func encode(tb testing.TB, m *Message) []byte {
	tb.Helper()
	datagram, err := m.marshal()
	check.OK(tb, err)
	return datagram
}

func roundTrip(t *testing.T, m *Message) *Message {
	t.Helper()
	got, err := parse(encode(t, m))
	check.OK(t, err)
	return got
}

func TestSessionsCrossTheWire(t *testing.T) {
	largest := sample()
	largest.Legs = slices.Repeat(largest.Legs[2:], 16)
	longSender := netip.MustParsePrefix("2001:db8:1111:2222:3333:4444:5555:6666/128")
	largest.Senders = slices.Repeat([]netip.Prefix{longSender}, 16)
	largest.QoS = QoS{Marked: true, MaxBitrate: 1000 << 39}
	largest.Processing = largestPlan()
	largest.Owner = strings.Repeat("a", maxOwnerLength)

	restored := sample()
	restored.QoS = QoS{}
	restored.Ingress = netip.MustParseAddrPort("[2001:db8::1]:20000")

	dualStack := sample()
	dualStack.Ingress = netip.MustParseAddrPort("192.0.2.1:20000")
	dualStack.Ingress6 = netip.MustParseAddr("2001:db8::1")

	for _, want := range []Session{sample(), largest, restored, dualStack, {TMGI: sample().TMGI}} {
		seid, got, err := roundTrip(t, node.Establish(controllerSEID, want)).Establishment()
		if err != nil || seid != controllerSEID || !reflect.DeepEqual(got, want) {
			t.Errorf("established %d %+v, %v\nwant %+v", seid, got, err, want)
		}
		ingress, rules, err := roundTrip(t, Modify(controllerSEID, want)).Modification()
		if err != nil || ingress != want.Ingress || !reflect.DeepEqual(rules, want.Rules) {
			t.Errorf("modified %s %+v, %v\nwant %+v", ingress, rules, err, want)
		}
	}
}

func TestIngressTunnelBytes(t *testing.T) {
	got, err := ingressTunnel(netip.MustParseAddrPort("192.0.2.1:20000")).Marshal()
	// These are the type, the length, the flags, the port and the address.
	want := "0134" + "0007" + "01" + "4e20" + "c0000201"
	if err != nil || fmt.Sprintf("%x", got) != want {
		t.Errorf("got %x, %v; want %s", got, err, want)
	}
}

func TestARateIsRoundedUpAndNeverToNothing(t *testing.T) {
	for given, want := range map[uint64]uint64{1: 1000, 23850: 24000, 1<<32 - 1: 4294968000} {
		s := sample()
		s.MaxBitrate = given
		_, got, err := roundTrip(t, node.Establish(controllerSEID, s)).Establishment()
		check.OK(t, err)
		check.Equal(t, "the rate", got.MaxBitrate, want)
	}
}

func TestQoSOutsideTheProfileIsRefused(t *testing.T) {
	leg := func(more ...*ie.IE) *ie.IE {
		return ie.NewGroupedIE(mbsMulticastParameters, append(more, ie.NewNetworkInstance("n6"))...)
	}
	far := func(legs ...*ie.IE) *ie.IE {
		return ie.NewCreateFAR(append(legs, ie.NewApplyAction(0, actionMulticast))...)
	}
	// A marking is a traffic class, here that of DSCP 46, and then a mask.
	masksDSCP := ie.NewTransportLevelMarking(0xB8FC)
	masksECNToo := ie.NewTransportLevelMarking(0xB8FF)
	downlinkClosed := ie.NewGateStatus(ie.GateStatusClosed, ie.GateStatusClosed)
	downlinkOpen := ie.NewGateStatus(ie.GateStatusClosed, ie.GateStatusOpen)
	truncatedMBR := ie.New(ie.MBR, make([]byte, 9))
	cases := []struct {
		rule *ie.IE
		want Error
	}{
		{
			rule: far(leg(masksDSCP), leg()),
			want: Error{Cause: ie.CauseServiceNotSupported, Element: ie.TransportLevelMarking},
		},
		{
			rule: far(leg(masksECNToo)),
			want: Error{Cause: ie.CauseMandatoryIEIncorrect, Element: ie.TransportLevelMarking},
		},
		{
			rule: ie.NewCreateQER(downlinkClosed, ie.NewMBR(0, 1)),
			want: Error{Cause: ie.CauseServiceNotSupported, Element: ie.GateStatus},
		},
		{
			rule: ie.NewCreateQER(downlinkOpen, truncatedMBR),
			want: Error{Cause: ie.CauseMandatoryIEIncorrect, Element: ie.MBR},
		},
	}

	for _, c := range cases {
		request := node.Establish(controllerSEID, sample())
		replaced := slices.IndexFunc(request.elements, func(e *ie.IE) bool { return e.Type == c.rule.Type })
		request.elements[replaced] = c.rule

		_, _, err := roundTrip(t, request).Establishment()
		response := roundTrip(t, node.Respond(request, controllerSEID, err))

		got, _ := errors.AsType[*Error](response.Err())
		check.Equal(t, "the refusal", got, &c.want)
	}
}

func TestMissingElementsAreNamed(t *testing.T) {
	for _, kind := range []uint16{ie.FSEID, ie.CreatePDR, ie.CreateFAR, ie.CreateQER, mbsControlInformation} {
		request := node.Establish(controllerSEID, sample())
		request.elements = slices.DeleteFunc(request.elements, func(e *ie.IE) bool { return e.Type == kind })

		_, _, err := roundTrip(t, request).Establishment()
		response := roundTrip(t, node.Respond(request, controllerSEID, err))

		got, ok := errors.AsType[*Error](response.Err())
		if !ok || *got != (Error{Cause: ie.CauseMandatoryIEMissing, Element: kind}) {
			t.Errorf("without element %d: %v", kind, got)
		}
	}
}

func FuzzMessage(f *testing.F) {
	establish := node.Establish(controllerSEID, sample())
	seeds := []*Message{
		establish,
		Modify(controllerSEID, sample()),
		node.Associate(),
		node.Established(establish, controllerSEID, 1, netip.MustParseAddrPort("192.0.2.1:1")),
	}

	for _, m := range seeds {
		f.Add(encode(f, m))
	}
	for _, m := range enterpriseSamples() {
		f.Add(encode(f, m))
	}

	f.Fuzz(func(t *testing.T, datagram []byte) {
		m, err := parse(datagram)
		if err != nil {
			return
		}
		_, _, _ = m.Created()
		_, _ = m.Ingress6()
		_, _, _ = m.Modification()
		_, _ = m.Stamp()
		_ = m.Err()
		_, _ = m.AddressState()
		_, _ = m.Usage()
		_, _ = m.Totals()
		if claim, err := m.Claimed(node.Addr); err == nil {
			checkClaimReadsBack(t, claim)
		}
		if _, session, err := m.Establishment(); err == nil {
			checkSessionReadsBack(t, session)
		}
	})
}

func checkClaimReadsBack(t *testing.T, claim Claim) {
	again, err := roundTrip(t, node.Claim(claim)).Claimed(node.Addr)
	if err != nil || again.Cluster != claim.Cluster || again.Term != claim.Term {
		t.Errorf("%+v was written and read back as %+v, %v", claim, again, err)
	}
}

func checkSessionReadsBack(t *testing.T, session Session) {
	session.IPv4 = sample().IPv4
	session.IPv6 = sample().IPv6
	_, again, err := node.Establish(1, session).Establishment()
	if err != nil {
		return
	}
	if again.TMGI != session.TMGI || !slices.Equal(again.Senders, session.Senders) {
		t.Errorf("%+v was written and read back as %+v", session, again)
	}
}

func TestAnElementThatIsCutOffAfterItsHeaderIsRefused(t *testing.T) {
	headers := map[string][]byte{
		"a standard element":    {0x00, 0x13, 0x00, 0x01},
		"an enterprise element": {0x80, 0x04, 0x00, 0x09, 0x7E, 0xD9},
	}
	for name, header := range headers {
		datagram := append(encode(t, node.Heartbeat()), header...)
		datagram[3] += byte(len(header)) // This is the low octet of the message's length.
		_, err := parse(datagram)
		check.Equal(t, name+" in a message", fmt.Sprint(err), "PFCP cause 68: an element runs past its end")

		_, err = elements{ie.New(ie.CreateFAR, header)}.group(ie.CreateFAR)
		check.Equal(t, name+" in a group", fmt.Sprint(err), "PFCP cause 69, element 3: malformed")
	}
}

func TestBundledMessagesAreRefused(t *testing.T) {
	const followOn = 0x04
	first := encode(t, node.Heartbeat())
	first[0] |= followOn
	_, err := parse(append(first, encode(t, node.Heartbeat())...))
	check.Contains(t, fmt.Sprint(err), "PFCP cause 68")
}
