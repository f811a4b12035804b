package lab

import (
	"cmp"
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

// mappedSources holds the IPv4 sources that TMGIs map to.
const mappedSources = "10.0.0.0/8"

// newNode makes a host that is closed with the lab. It has no link yet.
func (l *Lab) newNode(addr netip.Addr) (Node, error) {
	host, err := netlab.NewHost()
	if err != nil {
		return Node{}, err
	}
	l.Defer(host.Close)
	return Node{Host: host, Addr: addr}, nil
}

// linkEnd describes one end of a link with a /24.
func linkEnd(host *netlab.Host, name string, addr netip.Addr) netlab.End {
	return netlab.End{Host: host, Name: name, Addrs: []string{addr.String() + "/24"}}
}

// linkEnd describes the node's [SiteLink].
func (n Node) linkEnd() netlab.End { return linkEnd(n.Host, SiteLink, n.Addr) }

// wire makes the hosts and links that the package's diagram shows.
func (l *Lab) wire(hostsOnly bool) error {
	addrs := map[*Node]string{
		&l.AS:      "192.0.2.10",
		&l.Gateway: "192.0.2.1",
		&l.SiteA:   "198.51.100.2",
		&l.SiteB:   "203.0.113.2",
	}
	for node, addr := range addrs {
		var err error
		*node, err = l.newNode(netip.MustParseAddr(addr))
		if err != nil {
			return err
		}
	}
	if hostsOnly {
		return nil
	}

	links := []struct {
		name        string
		gatewayAddr netip.Addr
		to          Node
	}{
		{name: "mb2", gatewayAddr: l.Gateway.Addr, to: l.AS},
		{name: "nmb9", gatewayAddr: l.SiteA.Addr.Prev(), to: l.SiteA},
		{name: "n6", gatewayAddr: l.SiteB.Addr.Prev(), to: l.SiteB},
	}
	for _, link := range links {
		gatewayEnd := linkEnd(l.Gateway.Host, link.name, link.gatewayAddr)
		if err := netlab.Connect(gatewayEnd, link.to.linkEnd()); err != nil {
			return err
		}
	}
	// A host drops multicast from a source that it has no route to.
	return l.SiteB.Route(netip.MustParsePrefix(mappedSources), l.SiteB.Addr.Prev())
}

// useLoopback picks addresses that another lab is very unlikely to have.
func (l *Lab) useLoopback() {
	a := byte(16 + rand.N(224))
	b := byte(rand.N(256))
	for i, node := range []*Node{&l.Gateway, &l.AS, &l.SiteA, &l.SiteB} {
		node.Addr = netip.AddrFrom4([4]byte{127, a, b, byte(10 * (i + 1))})
	}
}

// configure adds msfu and msfc with their default configurations.
func (l *Lab) configure(options Options) {
	controlAddr := netip.MustParseAddr("127.0.0.1")
	userAddr := netip.MustParseAddr("127.0.0.2")
	engine := cmp.Or(options.Engine, "auto")
	siteBKeys := "type: multicast, interface: n6"
	pinDir := l.Dir + "/no-pins" // Without a BPF file system, msfu runs unpinned, and says so.
	if l.Loopback != nil {
		controlAddr = l.Gateway.Addr
		userAddr = l.Gateway.Addr.Next()
		engine = "socket"
		siteBKeys = fmt.Sprintf(`type: tunnel, address: "%s", addresses: mapped`, l.SiteB.At(TunnelPort))
	} else if bpffs, err := netlab.NewBPFFS(); err == nil {
		pinDir = bpffs.Path() + "/msfu"
		l.Defer(bpffs.Close)
	}
	controlPFCP := netip.AddrPortFrom(controlAddr, PFCPPort)
	userPFCP := netip.AddrPortFrom(userAddr, PFCPPort)

	msfuConfig := fmt.Sprintf(`
pfcp: {listen: "%s", controllers: [%s]}
mb2u: {address: %s, ports: 20000-31999}
engine: %s
xdp: {pin_dir: %q}`, userPFCP, controlAddr, l.Gateway.Addr, engine, pinDir)
	l.MSFU = l.NewDaemon("msfu", options.Binaries.MSFU, netip.AddrPortFrom(controlAddr, 9869), options.Log, msfuConfig)

	msfcConfig := fmt.Sprintf(`
plmn: 001-01
overlap: 500ms
diameter:
  origin_host: %s
  origin_realm: %s
  listen: ["tcp://%s"]
  path_failure: off
  peers:
    - {host: %s, from: [%s]}
pfcp: {listen: "%s", user_planes: ["%s"]}
targets:
  - {name: site-a, type: tunnel, address: "%s"}
  - {name: site-b, %s}`,
		GatewayHost, Realm, l.Gateway.At(DiameterPort), ASHost, l.AS.Addr,
		controlPFCP, userPFCP,
		l.SiteA.At(TunnelPort), siteBKeys)
	l.MSFC = l.NewDaemon("msfc", options.Binaries.MSFC, netip.AddrPortFrom(controlAddr, 9868), options.Log, msfcConfig)
}
