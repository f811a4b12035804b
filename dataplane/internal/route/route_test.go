package route

import (
	"fmt"
	"math"
	"math/rand/v2"
	"net/netip"
	"os"
	"slices"
	"syscall"
	"testing"

	"golang.org/x/sys/unix"

	"github.com/msf-gateway/msf/test/check"
	"github.com/msf-gateway/msf/test/need"
	"github.com/msf-gateway/msf/test/netlab"
)

func TestMain(m *testing.M) { os.Exit(netlab.Isolate(m.Run)) }

// newHost gives this process's namespace a link, and returns a function that runs commands there.
func newHost(t *testing.T) (run func(script string)) {
	self, err := netlab.Self()
	need.Met(t, "network namespaces", err)
	need.Program(t, "ip")
	check.Close(t, self)
	run = func(script string) {
		t.Helper()
		_, err := self.Run(script)
		check.OK(t, err)
	}
	far := check.Close(t, check.Must(netlab.NewHost()))
	near := netlab.End{Host: self, Name: "n6", Addrs: []string{"198.51.100.1/24"}}
	check.OK(t, netlab.Connect(near, netlab.End{Host: far, Name: "eth0"}))
	t.Cleanup(func() { check.OK(t, self.OnLink("n6", self.Netlink.LinkDel)) })
	return run
}

func TestNoClassOfPortsStraddlesTheEdgeOfARange(t *testing.T) {
	random := rand.New(rand.NewPCG(1, 2))
	edges := []uint16{0, 1, 2, 100, 101, 102, 5000, math.MaxUint16 - 1, math.MaxUint16}
	for range 500 {
		var ranges []PortRange
		for range random.IntN(4) {
			a := edges[random.IntN(len(edges))]
			b := edges[random.IntN(len(edges))]
			ranges = append(ranges, PortRange{First: min(a, b), Last: max(a, b)})
		}
		classes := classesAround(ranges)
		for _, port := range edges[1:] {
			class := classes.Of(port)
			check.Equal(t, fmt.Sprint(class, " has ", port), class.contains(port), true)
			for _, r := range ranges {
				same := r.contains(class.First) == r.contains(port) && r.contains(class.Last) == r.contains(port)
				check.Equal(t, fmt.Sprint(class, " lies on one side of ", r), same, true)
			}
		}
	}
	check.Equal(t, "without ranges", classesAround(nil).Of(6000), AllPorts)
}

func TestTheRangeOfAMaskHoldsEveryPortThatMatches(t *testing.T) {
	rangeByMask := map[uint16]PortRange{
		0:      {First: 0, Last: 65535},
		0xFFFF: {First: 6001, Last: 6001},
		0xFFF0: {First: 6000, Last: 6015},
		0x00FF: {First: 0, Last: 65535},
		0xFF0F: {First: 5888, Last: 6143},
	}
	for mask, want := range rangeByMask {
		check.Equal(t, fmt.Sprintf("the range of mask %04x", mask), portsOf(6001, mask), want)
		for port := range math.MaxUint16 + 1 {
			if uint16(port)&mask == 6001&mask && !want.contains(uint16(port)) {
				t.Fatalf("mask %04x matches port %d", mask, port)
			}
		}
	}
}

func TestPortsAreToldApartOnlyWhereTheHostDoes(t *testing.T) {
	run := newHost(t)
	r := check.Must(NewResolver())
	defer r.Close()
	check.Equal(t, "on a plain host", r.PortClasses().Of(6000), AllPorts)
	run("ip rule add dport 6000 table 9\n ip -6 rule add dport 7000-7999 table 9\n ip rule add sport 5 table 9")
	defer run("ip rule del dport 6000\n ip -6 rule del dport 7000-7999\n ip rule del sport 5")
	r.Update(RuleChange)
	classes := r.PortClasses()
	got := fmt.Sprint(classes.Of(5), classes.Of(6000), classes.Of(6001), classes.Of(7500))
	check.Equal(t, "under rules", got, "1-5999 6000 6001-6999 7000-7999")
}

func TestOnlyChangesThatMatterAreReported(t *testing.T) {
	run := newHost(t)
	far := netip.MustParseAddr("100.64.0.9")
	next := netip.MustParseAddr("198.51.100.2")
	interest := Interest{
		Route:     func(network netip.Prefix) bool { return network.Contains(far) },
		Neighbour: func(n Neighbour) bool { return n.Addr == next },
	}
	w := check.Close(t, check.Must(NewWatcher()))
	// The link's own IPv6 address may come at any moment.
	const kinds = RouteChange | RuleChange | NeighbourChange | IPsecChange

	tests := []struct {
		command string
		want    Changes
	}{
		{"ip neighbour add 198.51.100.3 dev n6 lladdr 02:00:00:00:00:03", 0},
		{"ip neighbour add 198.51.100.2 dev n6 lladdr 02:00:00:00:00:02", NeighbourChange},
		{"ip route add 100.64.1.0/24 via 198.51.100.2", 0},
		{"ip route add 100.64.0.0/16 via 198.51.100.2 table 7", RouteChange},
		{"ip route add default via 198.51.100.2", RouteChange},
		{"ip nexthop add id 1 via 198.51.100.3 dev n6", RouteChange},
		{"ip rule add from 10.0.0.1 table 7\n ip rule del from 10.0.0.1", RuleChange},
		{"ip xfrm policy add dst 10.0.0.1 dir out\n ip xfrm policy flush", IPsecChange},
	}
	for _, c := range tests {
		run(c.command)
		check.Equal(t, c.command, w.Changes(interest)&kinds, c.want)
	}
}

func TestLostEventsCountAsEveryChange(t *testing.T) {
	run := newHost(t)
	w := check.Close(t, check.Must(NewWatcher()))
	check.OK(t, unix.SetsockoptInt(w.routing, unix.SOL_SOCKET, unix.SO_RCVBUF, 0))
	for n := range 20 {
		run(fmt.Sprintf("ip route add 100.64.%d.0/24 dev n6", n))
	}
	check.Equal(t, "the changes", w.Changes(fixedInterest(false)), AnyChange&^IPsecChange)
}

// fixedInterest gives the same answer for every route and neighbour.
func fixedInterest(matters bool) Interest {
	return Interest{
		Route:     func(netip.Prefix) bool { return matters },
		Neighbour: func(Neighbour) bool { return matters },
	}
}

func TestAnAttributeOfALaterKernelRulesXDPOut(t *testing.T) {
	header := make([]byte, unix.SizeofRtMsg)
	const routeTypeAt = 7
	header[routeTypeAt] = unix.RTN_UNICAST
	flow := Flow{To: netip.MustParseAddrPort("100.64.0.9:6000"), Source: netip.MustParseAddr("10.44.0.5")}
	check.Equal(t, "without it", check.Must(parseRoute(header, flow)).WhySockets, "")

	withAttribute99 := slices.Concat(header, []byte{4, 0, 99, 0})
	route := check.Must(parseRoute(withAttribute99, flow))
	check.Equal(t, "with it", route.WhySockets, "the route has attribute 99, which msfu does not know")
}

func FuzzKernelMessage(f *testing.F) {
	f.Add(uint16(unix.RTM_NEWROUTE), append(make([]byte, unix.SizeofRtMsg), 8, 0, unix.RTA_DST, 0, 100, 64, 0, 9))
	f.Add(uint16(unix.RTM_NEWNEIGH), append(make([]byte, unix.SizeofNdMsg), 5, 0, unix.RTA_METRICS, 0, 1, 0, 0, 0))
	everything := fixedInterest(true)
	f.Fuzz(func(t *testing.T, kind uint16, data []byte) {
		if everything.classify(syscall.NetlinkMessage{Header: syscall.NlMsghdr{Type: kind}, Data: data}) == 0 {
			t.Error("an event was dropped though everything is of interest")
		}
		route, err := parseRoute(data, Flow{To: netip.MustParseAddrPort("100.64.0.9:6000")})
		suitsXDP := err == nil && route.WhySockets == ""
		hasAddresses := route.Source.IsValid() && route.Next.IsValid()
		if suitsXDP && !hasAddresses {
			t.Errorf("%+v is fit for XDP without its addresses", route)
		}
	})
}
