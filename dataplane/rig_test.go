package dataplane_test

import (
	"bytes"
	"cmp"
	"errors"
	"net"
	"net/netip"
	"os"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/cilium/ebpf"
	"github.com/cilium/ebpf/features"

	"github.com/msf-gateway/msf/dataplane"
	"github.com/msf-gateway/msf/test/check"
	"github.com/msf-gateway/msf/test/media"
	"github.com/msf-gateway/msf/test/need"
	"github.com/msf-gateway/msf/test/netlab"
)

func TestMain(m *testing.M) { os.Exit(netlab.Isolate(m.Run)) }

var (
	addr     = netip.MustParseAddr
	addrPort = netip.MustParseAddrPort
	prefix   = netip.MustParsePrefix

	channel4 = dataplane.Channel{Source: addr("10.0.241.16"), Group: addr("232.129.1.2")}
	channel6 = dataplane.Channel{Source: addr("fd6d:6273::f110"), Group: addr("ff3e::8081:102")}
)

const (
	port      = 20000
	innerPort = 5004
)

// rig is a gateway, in this process's namespace, between an AS and two sites.
type rig struct {
	*testing.T
	gateway, as, siteA, siteB *netlab.Host
	options                   dataplane.Options
	engine                    *dataplane.Engine
	sender                    *net.UDPConn
}

// bothEngines runs a test on each engine, with MB2-U over each IP version.
func bothEngines(t *testing.T, test func(*rig)) {
	for _, kind := range []dataplane.Kind{dataplane.Socket, dataplane.XDP} {
		for _, version := range []string{"IPv4", "IPv6"} {
			t.Run(string(kind)+"/"+version, func(t *testing.T) {
				r := newRig(t, kind, version == "IPv6")
				r.open()
				test(r)
			})
		}
	}
}

// bothEnginesOnce is for a slow test, in which the way in makes no difference.
func bothEnginesOnce(t *testing.T, test func(*rig)) {
	for _, kind := range []dataplane.Kind{dataplane.Socket, dataplane.XDP} {
		t.Run(string(kind), func(t *testing.T) {
			r := newRig(t, kind, false)
			r.open()
			test(r)
		})
	}
}

func newRig(t *testing.T, kind dataplane.Kind, ipv6 bool) *rig {
	self, err := netlab.Self()
	need.Met(t, "network namespaces", err)
	if kind != dataplane.Socket {
		need.Met(t, "the right to load XDP programs", features.HaveProgramType(ebpf.XDP))
	}
	r := &rig{T: t, gateway: check.Close(t, self), options: dataplane.Options{Kind: kind, Addr: addr("192.0.2.1"), Ports: [2]uint16{port, port + 99}, Log: check.Log(t)}}
	r.as = r.attach("mb2", "192.0.2.", "2001:db8:1::")
	r.siteA = r.attach("a", "198.51.100.", "2001:db8:a::")
	r.siteB = r.attach("b", "203.0.113.", "2001:db8:b::")
	from := addr("192.0.2.2")
	if ipv6 {
		r.options.Addr, from = addr("2001:db8:1::1"), addr("2001:db8:1::2")
	}
	r.sender = r.listen(r.as, netip.AddrPortFrom(from, 0))
	return r
}

// attach adds a host. The gateway is address 1 of their link, and the host address 2.
func (r *rig) attach(link, net4, net6 string) *netlab.Host {
	host, err := netlab.NewHost()
	check.OK(r, err)
	check.Close(r, host)
	check.OK(r, netlab.Connect(
		netlab.End{Host: r.gateway, Name: link, Addrs: []string{net4 + "1/24", net6 + "1/64"}},
		netlab.End{Host: host, Name: "eth0", Addrs: []string{net4 + "2/24", net6 + "2/64"}}))
	r.Cleanup(func() { _ = r.gateway.OnLink(link, r.gateway.Netlink.LinkDel) }) // The test may have deleted it.
	// So a veth has one ring each way, like a NIC. Otherwise it has a queue for each CPU,
	// and reorders the packets of a thread that moves.
	check.OK(r, errors.Join(r.gateway.SetGRO(link, true), r.gateway.SetSegmentationOffload(link, false)))
	if err := host.SetSegmentationOffload("eth0", false); !errors.Is(err, errors.ErrUnsupported) { // XDP may have turned it off.
		check.OK(r, err)
	}
	check.OK(r, host.Route(prefix("10.0.0.0/8"), addr(net4+"1")))
	return host
}

// run runs commands on a host, one to a line.
func (r *rig) run(host *netlab.Host, script string) string {
	r.Helper()
	need.Program(r, "ip")
	output, err := host.Run(script)
	check.OK(r, err)
	return output
}

// change runs commands on the gateway, and others when the test ends: all tests share that namespace.
func (r *rig) change(script, undo string) {
	r.Helper()
	r.Cleanup(func() { r.run(r.gateway, undo) })
	r.run(r.gateway, script)
}

// setSysctl gives one of the gateway's a value until the test ends.
func (r *rig) setSysctl(name, value string) {
	path := "/proc/sys/net/" + name
	before := check.Must(os.ReadFile(path))
	r.Cleanup(func() { check.OK(r, os.WriteFile(path, before, 0)) })
	check.OK(r, os.WriteFile(path, []byte(value), 0))
}

func (r *rig) open() {
	engine, err := dataplane.Open(r.options)
	check.OK(r, err)
	r.engine = check.Close(r, engine)
}

func (r *rig) listen(host *netlab.Host, at netip.AddrPort) *net.UDPConn {
	conn, err := host.ListenUDP(at)
	check.OK(r, err)
	return check.Close(r, conn)
}

// tunnel returns a leg to a site, and the socket where it ends.
func (r *rig) tunnel(site *netlab.Host, at string) (dataplane.Leg, *net.UDPConn) {
	return dataplane.Leg{Tunnel: addrPort(at)}, r.listen(site, addrPort(at))
}

func (r *rig) join(site *netlab.Host, c dataplane.Channel) *net.UDPConn {
	conn, err := site.Join("eth0", c.Source, c.Group, innerPort)
	check.OK(r, err)
	return check.Close(r, conn)
}

func bearer(legs ...dataplane.Leg) dataplane.Bearer {
	return dataplane.Bearer{Senders: []netip.Prefix{prefix("192.0.2.2/31"), prefix("2001:db8:1::2/127")}, Legs: legs, IPv4: channel4, IPv6: channel6}
}

func (r *rig) put(legs ...dataplane.Leg) {
	r.Helper()
	check.OK(r, r.engine.Put(port, bearer(legs...)))
}

func (r *rig) send(payload []byte) { r.sendFrom(r.sender, port, payload) }

func (r *rig) sendFrom(conn *net.UDPConn, to uint16, payload []byte) {
	r.Helper()
	_, err := conn.WriteToUDPAddrPort(payload, netip.AddrPortFrom(r.options.Addr, to))
	check.OK(r, err)
}

// inner returns a packet as the AS addresses it, and as a mapped leg must.
func inner(c dataplane.Channel, payload []byte) (sent, mapped []byte) {
	from := addrPort("192.0.2.77:4000")
	to := addrPort("239.1.2.3:5004")
	if c.Group.Is6() {
		from, to = addrPort("[2001:db8:77::7]:4000"), addrPort("[ff15::1:2:3]:5004")
	}
	return media.Packet(from, to, payload),
		media.Packet(netip.AddrPortFrom(c.Source, from.Port()), netip.AddrPortFrom(c.Group, to.Port()), payload)
}

func (r *rig) receive(conn *net.UDPConn, wait time.Duration) ([]byte, bool) {
	r.Helper()
	buffer := make([]byte, 1<<16)
	check.OK(r, conn.SetReadDeadline(time.Now().Add(wait)))
	n, err := conn.Read(buffer)
	if errors.Is(err, os.ErrDeadlineExceeded) {
		return nil, false
	}
	check.OK(r, err)
	return buffer[:n], true
}

// expect requires that the next datagram on conn is want.
func (r *rig) expect(conn *net.UDPConn, want []byte) {
	r.Helper()
	got, ok := r.receive(conn, check.Patience)
	if !ok || !bytes.Equal(got, want) {
		r.Fatalf("%s received (%v) %d bytes: %.80x\nwant %d bytes: %.80x\n%+v", conn.LocalAddr(), ok, len(got), got, len(want), want, r.stats())
	}
}

func (r *rig) expectNoMore(conns ...*net.UDPConn) {
	r.Helper()
	time.Sleep(20 * time.Millisecond)
	for _, conn := range conns {
		if got, ok := r.receive(conn, time.Millisecond); ok {
			r.Fatalf("%s received an extra datagram: %.80x", conn.LocalAddr(), got)
		}
	}
}

func (r *rig) stats() dataplane.Stats {
	stats, err := r.engine.Stats()
	check.OK(r, err)
	return stats
}

// drops returns how many packets have been dropped for some reasons.
func (r *rig) drops(reasons ...string) (total uint64) {
	for _, counters := range r.stats().Packets {
		for i, dropped := range counters.Dropped {
			if slices.Contains(reasons, dataplane.Reason(i).String()) {
				total += dropped
			}
		}
	}
	return total
}

// expectDrops waits until exactly n packets have been dropped for a reason.
func (r *rig) expectDrops(reason string, n uint64) {
	r.Helper()
	check.Eventually(r, "the drops for "+reason+" are counted", func() bool { return r.drops(reason) == n })
}

// expectNoHelp requires that, under XDP, user space has touched no packet.
func (r *rig) expectNoHelp() {
	r.Helper()
	got := r.stats().Packets[dataplane.Socket]
	if r.engine.Kind() == dataplane.XDP && got != (dataplane.Counters{}) {
		r.Errorf("user space handled packets: %+v", got)
	}
}

// awaitLegs waits until n legs are served by the engine's own path.
func (r *rig) awaitLegs(n int) {
	r.Helper()
	check.Eventually(r, "the legs are on the engine's own path", func() bool { return r.stats().Legs[r.engine.Kind()] == n })
}

// awaitWays waits until what is said of each leg starts as wanted: "xdp", "socket: WHY" or "down: WHY".
func (r *rig) awaitWays(want ...string) {
	r.Helper()
	var ways []string
	for deadline := time.Now().Add(check.Patience); time.Now().Before(deadline); time.Sleep(5 * time.Millisecond) {
		ways = nil
		for _, leg := range r.usage().Legs {
			ways = append(ways, cmp.Or(string(leg.Path), "down")+": "+leg.Down+leg.WhySockets)
		}
		if slices.EqualFunc(ways, want, strings.HasPrefix) {
			return
		}
	}
	r.Fatalf("the legs are %q, want %q", ways, want)
}
