package nexthop

import (
	"net/netip"
	"testing"

	"github.com/mdlayher/ndp"

	"github.com/msf-gateway/msf/dataplane/internal/route"
	"github.com/msf-gateway/msf/internal/evidence"
	"github.com/msf-gateway/msf/test/check"
)

// link is a [Wire] with one host on it, which has every address.
type link struct {
	mac         [6]byte
	isDead      bool
	cannotProbe bool
	probes      int
	answers     []Answer
}

func (l *link) CanProbe(route.NextHop) bool { return !l.cannotProbe }

func (l *link) Probe(to route.NextHop, broadcast bool) {
	l.probes++
	if !l.isDead && (broadcast || to.MAC == l.mac) {
		l.answers = append(l.answers, Answer{From: to.Neighbour, MAC: l.mac})
	}
}

func (l *link) Receive(take func(Answer)) {
	for _, answer := range l.answers {
		take(answer)
	}
	l.answers = nil
}

type lab struct {
	*Monitor
	link *link
	hop  route.NextHop
}

func newLab() *lab {
	wire := &link{mac: [6]byte{2, 0, 0, 0, 0, 1}}
	hop := route.NextHop{MAC: wire.mac, Source: netip.MustParseAddr("198.51.100.1")}
	hop.Addr = netip.MustParseAddr("198.51.100.2")
	return &lab{Monitor: NewMonitor(wire), link: wire, hop: hop}
}

// after returns the cause after some rounds.
func (l *lab) after(rounds int) evidence.Cause {
	l.Watch(l.hop)
	for range rounds {
		l.Round()
	}
	return l.Finding(l.hop.Neighbour).Cause
}

func TestANextHopIsDeadOnlyAfterManyMisses(t *testing.T) {
	l := newLab()
	check.Equal(t, "before its answer", l.after(0), evidence.Unverified)
	check.Equal(t, "alive", l.after(11), "")
	check.Equal(t, "probes in 11 rounds", l.link.probes, 6)
	l.link.isDead = true
	check.Equal(t, "after some lost probes", l.after(missesUntilDead), "")
	check.Equal(t, "after one more", l.after(1), evidence.Neighbour)
	l.link.isDead = false
	check.Equal(t, "back", l.after(3), "")
}

func TestAnAnswerFromAnotherAddressCountsOnceTheKernelFollows(t *testing.T) {
	l := newLab()
	l.after(1)
	l.link.mac[5]++
	check.Equal(t, "while media goes to the old one", l.after(20), evidence.Neighbour)
	l.hop.MAC = l.link.mac
	check.Equal(t, "afterwards", l.after(3), "")
}

func TestAPermanentEntryIsDeadOnlyIfItHasAnswered(t *testing.T) {
	l := newLab()
	l.hop.IsPermanent = true
	l.link.isDead = true
	check.Equal(t, "never heard", l.after(20), evidence.Unverified)
	l.link.isDead = false
	check.Equal(t, "heard", l.after(3), "")
	l.hop.MAC[5]++
	check.Equal(t, "with a wrong address", l.after(20), evidence.Neighbour)
}

func TestWithoutProbesTheKernelsTableDecides(t *testing.T) {
	l := newLab()
	l.link.cannotProbe = true
	check.Equal(t, "resolved", l.after(20), "")
	l.hop.MAC = [6]byte{}
	check.Equal(t, "flushed a moment ago", l.after(2), "")
	check.Equal(t, "unresolved", l.after(20), evidence.Neighbour)
	l.hop.MAC = l.link.mac
	check.Equal(t, "resolved again", l.after(0), "")
	check.Equal(t, "probes", l.link.probes, 0)
}

func TestTheProbesAreBounded(t *testing.T) {
	l := newLab()
	for range 2 * MaxProbed {
		l.hop.Addr = l.hop.Addr.Next()
		l.Watch(l.hop)
	}
	check.Equal(t, "probes", l.link.probes, MaxProbed)
	l.WatchOnly(map[route.Neighbour]route.NextHop{l.hop.Neighbour: l.hop})
	l.after(2)
	check.Equal(t, "once the others are gone", l.link.probes, MaxProbed+1)
}

func FuzzAnswers(f *testing.F) {
	request := check.Must(encodeARPRequest(newLab().hop, true))
	const operationOffset, reply = 7, 2
	request.payload[operationOffset] = reply
	f.Add(request.payload)
	advertisement := check.Must(ndp.MarshalMessage(&ndp.NeighborAdvertisement{
		Solicited:     true,
		TargetAddress: netip.MustParseAddr("2001:db8::2"),
		Options:       []ndp.Option{&ndp.LinkLayerAddress{Direction: ndp.Target, Addr: request.to[:]}},
	}))
	parsed, _ := parseAdvertisement(advertisement, 1)
	check.Equal(f, "the advertised address", parsed.MAC, request.to)
	f.Add(advertisement)
	f.Fuzz(func(t *testing.T, message []byte) {
		if answer, ok := parseARPReply(message, 1); ok {
			check.Equal(t, "ARP names an IPv4 address", answer.From.Addr.Is4(), true)
		}
		if answer, ok := parseAdvertisement(message, 1); ok {
			check.Equal(t, "an advertisement names an IPv6 address", answer.From.Addr.Is6(), true)
		}
	})
}
