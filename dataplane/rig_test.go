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
	"sync"
	"testing"
	"time"

	"github.com/cilium/ebpf"
	"github.com/cilium/ebpf/features"
	"github.com/vishvananda/netlink"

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
	// port is the MB2-U port of the bearer that a test is about.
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

	// joined has the channel of each multicast receiver.
	joined map[*net.UDPConn]dataplane.Channel
	// sentinels counts those that were sent.
	sentinels int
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

// bothEnginesOnce is for a slow test, to which the IP version of MB2-U makes no difference.
func bothEnginesOnce(t *testing.T, test func(*rig)) {
	for _, kind := range []dataplane.Kind{dataplane.Socket, dataplane.XDP} {
		t.Run(string(kind), func(t *testing.T) {
			r := newRig(t, kind, false)
			r.open()
			test(r)
		})
	}
}

// newRig makes the hosts and links. The test may change the options before it calls open.
func newRig(t *testing.T, kind dataplane.Kind, ipv6 bool) *rig {
	self, err := netlab.Self()
	need.Met(t, "network namespaces", err)
	if kind != dataplane.Socket {
		need.Met(t, "the right to load XDP programs", features.HaveProgramType(ebpf.XDP))
	}
	r := &rig{
		T:       t,
		gateway: check.Close(t, self),
		options: dataplane.Options{Kind: kind, Ports: [2]uint16{port, port + 99}, Log: check.Log(t)},
		joined:  map[*net.UDPConn]dataplane.Channel{},
	}
	r.as = r.addHost("mb2", "192.0.2.", "2001:db8:1::")
	r.siteA = r.addHost("a", "198.51.100.", "2001:db8:a::")
	r.siteB = r.addHost("b", "203.0.113.", "2001:db8:b::")
	r.Cleanup(func() { r.deleteLinks("mb2", "a", "b") }) // That is quicker than the cleanups of addHost.

	r.options.Addr = addr("192.0.2.1")
	if ipv6 {
		r.options.Addr = addr("2001:db8:1::1")
	}
	r.sender = r.listenAsAS()
	return r
}

// listenAsAS returns a socket at the AS's address, which follows the MB2-U address.
func (r *rig) listenAsAS() *net.UDPConn {
	return r.listen(r.as, netip.AddrPortFrom(r.options.Addr.Next(), 0))
}

// addHost adds a host. The gateway is address 1 of their link, and the host address 2.
func (r *rig) addHost(link, net4, net6 string) *netlab.Host {
	host, err := netlab.NewHost()
	check.OK(r, err)
	check.Close(r, host)
	check.OK(r, netlab.Connect(
		netlab.End{Host: r.gateway, Name: link, Addrs: []string{net4 + "1/24", net6 + "1/64"}},
		netlab.End{Host: host, Name: "eth0", Addrs: []string{net4 + "2/24", net6 + "2/64"}},
	))
	r.Cleanup(func() { r.deleteLinks(link) })

	// With these settings a veth has one ring each way, like a NIC. Otherwise it has a queue
	// for each CPU, and reorders the packets of a thread that moves.
	check.OK(r, r.gateway.SetGRO(link, true))
	check.OK(r, r.gateway.SetSegmentationOffload(link, false))
	err = host.SetSegmentationOffload("eth0", false)
	if !errors.Is(err, errors.ErrUnsupported) { // XDP may have turned it off.
		check.OK(r, err)
	}
	check.OK(r, host.Route(prefix("10.0.0.0/8"), addr(net4+"1")))
	return host
}

// deleteLinks deletes those of the gateway's links that are still there. It does so side by
// side, since the kernel waits tens of milliseconds after each.
func (r *rig) deleteLinks(names ...string) {
	var deleting sync.WaitGroup
	for _, name := range names {
		// The gateway is this process's namespace, and its own netlink handle would serve one request at a time.
		deleting.Go(func() {
			if link, err := netlink.LinkByName(name); err == nil {
				_ = netlink.LinkDel(link) // If it stays, the next rig cannot be made, and says so.
			}
		})
	}
	deleting.Wait()
}

// run runs commands on a host, one to a line.
func (r *rig) run(host *netlab.Host, script string) string {
	r.Helper()
	need.Program(r, "ip")
	output, err := host.Run(script)
	check.OK(r, err)
	return output
}

// runWithUndo runs commands on the gateway, and others when the test ends: all tests share that namespace.
func (r *rig) runWithUndo(script, undo string) {
	r.Helper()
	r.Cleanup(func() { r.run(r.gateway, undo) })
	r.run(r.gateway, script)
}

// setSysctl changes a setting of the gateway until the test ends.
func (r *rig) setSysctl(name, value string) {
	path := "/proc/sys/net/" + name
	before := check.Must(os.ReadFile(path))
	r.Cleanup(func() { check.OK(r, os.WriteFile(path, before, 0)) })
	check.OK(r, os.WriteFile(path, []byte(value), 0))
}

// link returns an interface of a host.
func (r *rig) link(host *netlab.Host, name string) netlink.Link {
	r.Helper()
	link, err := host.Netlink.LinkByName(name)
	check.OK(r, err)
	return link
}

func (r *rig) setMTU(host *netlab.Host, name string, mtu int) {
	r.Helper()
	check.OK(r, host.Netlink.LinkSetMTU(r.link(host, name), mtu))
}

func (r *rig) setMAC(host *netlab.Host, name string, mac net.HardwareAddr) {
	r.Helper()
	check.OK(r, host.Netlink.LinkSetHardwareAddr(r.link(host, name), mac))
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

func (r *rig) join(site *netlab.Host, channel dataplane.Channel) *net.UDPConn {
	conn, err := site.Join("eth0", channel.Source, channel.Group, innerPort)
	check.OK(r, err)
	r.joined[conn] = channel
	return check.Close(r, conn)
}

// bearer returns one to which the AS may send.
func bearer(legs ...dataplane.Leg) dataplane.Bearer {
	return dataplane.Bearer{
		Senders: []netip.Prefix{prefix("192.0.2.2/31"), prefix("2001:db8:1::2/127")},
		Legs:    legs,
		IPv4:    channel4,
		IPv6:    channel6,
	}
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
func inner(channel dataplane.Channel, payload []byte) (sent, mapped []byte) {
	from := addrPort("192.0.2.77:4000")
	to := addrPort("239.1.2.3:5004")
	if channel.Group.Is6() {
		from = addrPort("[2001:db8:77::7]:4000")
		to = addrPort("[ff15::1:2:3]:5004")
	}
	mappedFrom := netip.AddrPortFrom(channel.Source, from.Port())
	mappedTo := netip.AddrPortFrom(channel.Group, to.Port())
	return media.Packet(from, to, payload), media.Packet(mappedFrom, mappedTo, payload)
}

// receive returns the next datagram, or false if none comes in time. That is no proof that none
// will come: see expectNoMore.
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

// receiveNext returns the next datagram, which must come.
func (r *rig) receiveNext(conn *net.UDPConn) []byte {
	r.Helper()
	got, ok := r.receive(conn, check.Timeout)
	if !ok {
		stats, _ := r.engine.Stats() // A closed engine has none.
		r.Fatalf("nothing came to %s: %+v", conn.LocalAddr(), stats)
	}
	return got
}

// expect requires that the next datagram on conn is want.
func (r *rig) expect(conn *net.UDPConn, want []byte) {
	r.Helper()
	got := r.receiveNext(conn)
	if !bytes.Equal(got, want) {
		r.Fatalf("%s received %d bytes: %.80x\nwant %d bytes: %.80x", conn.LocalAddr(), len(got), got, len(want), want)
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

// expectNoUserSpace requires that, under XDP, user space has touched no packet.
func (r *rig) expectNoUserSpace() {
	r.Helper()
	got := r.stats().Packets[dataplane.Socket]
	if r.engine.Kind() == dataplane.XDP && got != (dataplane.Counters{}) {
		r.Errorf("user space handled packets: %+v", got)
	}
}

// awaitLegs waits until n legs are served by the path that the engine is named for.
func (r *rig) awaitLegs(n int) {
	r.Helper()
	check.Eventually(r, "the legs are on the engine's own path", func() bool {
		return r.stats().Legs[r.engine.Kind()] == n
	})
}

// awaitLegPaths waits until what is said of each leg starts as wanted: "xdp", "socket: WHY" or "down: WHY".
func (r *rig) awaitLegPaths(want ...string) {
	r.Helper()
	deadline := time.Now().Add(check.Timeout)
	for {
		var paths []string
		for _, leg := range r.usage().Legs {
			path := cmp.Or(string(leg.Path), "down")
			paths = append(paths, path+": "+leg.Down+leg.WhySockets)
		}
		if slices.EqualFunc(paths, want, strings.HasPrefix) {
			return
		}
		if time.Now().After(deadline) {
			r.Fatalf("the legs are %q, want %q", paths, want)
		}
		time.Sleep(5 * time.Millisecond)
	}
}
