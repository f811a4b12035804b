package lab

import (
	"cmp"
	"errors"
	"fmt"
	"math/rand/v2"
	"net/netip"

	"github.com/msf-gateway/msf/test/netlab"
)

// The ports in the lab.
const (
	DiameterPort = 3868
	TunnelPort   = 6000
	PFCPPort     = 8805
)

// SiteLink is the name of the one link of each host other than the gateway.
const SiteLink = "eth0"

func (l *Lab) wire(hostsOnly bool) error {
	for node, addr := range map[*Node]string{&l.AS: "192.0.2.10", &l.Gateway: "192.0.2.1", &l.SiteA: "198.51.100.2", &l.SiteB: "203.0.113.2"} {
		host, err := netlab.NewHost()
		if err != nil {
			return err
		}
		*node = Node{host, netip.MustParseAddr(addr)}
		l.Defer(host.Close)
	}
	if hostsOnly {
		return nil
	}
	link := func(name, gateway string, to Node) error {
		return netlab.Connect(
			netlab.End{Host: l.Gateway.Host, Name: name, Addrs: []string{gateway + "/24"}},
			netlab.End{Host: to.Host, Name: SiteLink, Addrs: []string{to.Addr.String() + "/24"}})
	}
	return errors.Join(
		link("mb2", "192.0.2.1", l.AS), link("nmb9", "198.51.100.1", l.SiteA), link("n6", "203.0.113.1", l.SiteB),
		// A host drops multicast from a source that it has no route to.
		l.SiteB.Route(netip.MustParsePrefix("10.0.0.0/8"), netip.MustParseAddr("203.0.113.1")),
	)
}

// useLoopback picks addresses that another lab is very unlikely to have.
func (l *Lab) useLoopback() {
	a := byte(16 + rand.N(224))
	b := byte(rand.N(256))
	for i, node := range []*Node{&l.Gateway, &l.AS, &l.SiteA, &l.SiteB} {
		node.Addr = netip.AddrFrom4([4]byte{127, a, b, byte(10 * (i + 1))})
	}
}

// configure writes what the two programs are told.
func (l *Lab) configure(o Options) {
	control := netip.MustParseAddr("127.0.0.1")
	user := netip.MustParseAddr("127.0.0.2")
	engine := cmp.Or(o.Engine, "auto")
	siteB := "type: multicast, interface: n6"
	pins := l.Dir + "/no-pins"
	if l.Loopback != nil {
		control, user = l.Gateway.Addr, l.Gateway.Addr.Next()
		engine, siteB = "socket", fmt.Sprintf(`type: tunnel, address: "%s", addresses: mapped`, l.SiteB.At(TunnelPort))
	} else if fs, err := netlab.NewBPFFS(); err == nil {
		// Without it msfu runs unpinned, and says so.
		pins = fs.Path() + "/msfu"
		l.Defer(fs.Close)
	}
	l.MSFU = l.NewDaemon("msfu", o.Binaries.MSFU, netip.AddrPortFrom(control, 9869), o.Log, fmt.Sprintf(`
pfcp: {listen: "%s:%d", controllers: [%s]}
mb2u: {address: %s, ports: 20000-31999}
engine: %s
xdp: {pin_dir: %q}`, user, PFCPPort, control, l.Gateway.Addr, engine, pins))
	l.MSFC = l.NewDaemon("msfc", o.Binaries.MSFC, netip.AddrPortFrom(control, 9868), o.Log, fmt.Sprintf(`
plmn: 001-01
overlap: 500ms
diameter:
  origin_host: %s
  origin_realm: %s
  listen: ["tcp://%s"]
  peers:
    - {host: %s, from: [%s]}
pfcp: {listen: "%s:%d", user_planes: ["%s:%[7]d"]}
targets:
  - {name: site-a, type: tunnel, address: "%[9]s"}
  - {name: site-b, %s}`, GatewayHost, Realm, l.Gateway.At(DiameterPort), ASHost, l.AS.Addr, control, PFCPPort, user, l.SiteA.At(TunnelPort), siteB))
}
