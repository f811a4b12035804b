package mcxtest

import (
	"net/netip"
	"os"
	"testing"

	"github.com/msf-gateway/msf/test/check"
	"github.com/msf-gateway/msf/test/need"
	"github.com/msf-gateway/msf/test/netlab"
)

// Link joins the test's own namespace to one peer. Its other addresses are of hosts that are switched
// off. The kernel goes on asking for them for longer than any test runs, so whatever waits for one
// waits for good.
type Link struct {
	Peer *netlab.Host
	// Near is the test's address, and Far the peer's.
	Near, Far, Near6, Far6 netip.Addr
	// These are the first of at least 100 addresses in a row.
	FirstAbsent, FirstAbsent6, FirstBehindAbsentRouter netip.Addr
}

// NewLink needs a TestMain that calls [netlab.Isolate]. There can be one link at a time.
func NewLink(tb testing.TB) *Link {
	tb.Helper()
	self, err := netlab.Self()
	need.Met(tb, "a network namespace", err)
	check.Close(tb, self)
	link := &Link{
		Peer:                    check.Close(tb, check.Must(netlab.NewHost())),
		Near:                    netip.MustParseAddr("198.51.100.1"),
		Far:                     netip.MustParseAddr("198.51.100.2"),
		Near6:                   netip.MustParseAddr("2001:db8::1"),
		Far6:                    netip.MustParseAddr("2001:db8::2"),
		FirstAbsent:             netip.MustParseAddr("198.51.100.100"),
		FirstAbsent6:            netip.MustParseAddr("2001:db8::100"),
		FirstBehindAbsentRouter: netip.MustParseAddr("203.0.113.1"),
	}
	check.OK(tb, netlab.Connect(
		netlab.End{Host: self, Name: "near", Addrs: []string{"198.51.100.1/24", "2001:db8::1/64"}},
		netlab.End{Host: link.Peer, Name: "far", Addrs: []string{"198.51.100.2/24", "2001:db8::2/64"}},
	))
	tb.Cleanup(func() { check.OK(tb, self.OnLink("near", self.Netlink.LinkDel)) })
	check.OK(tb, self.Route(netip.MustParsePrefix("203.0.113.0/24"), netip.MustParseAddr("198.51.100.99")))
	for _, family := range []string{"ipv4", "ipv6"} {
		check.OK(tb, os.WriteFile("/proc/sys/net/"+family+"/neigh/near/mcast_solicit", []byte("3600"), 0))
	}
	return link
}
