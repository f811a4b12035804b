package dataplane_test

import (
	"fmt"
	"net"
	"net/netip"
	"testing"
	"time"

	"github.com/msf-gateway/msf/dataplane"
	"github.com/msf-gateway/msf/test/check"
	"github.com/msf-gateway/msf/test/media"
	"github.com/msf-gateway/msf/test/netlab"
)

// family is the rig's addresses of one IP version.
type family struct {
	// flag selects it for the program ip.
	flag string
	// far is a host that both sites answer for, and service an address of the gateway on no link.
	far, service netip.Addr
	// viaA and viaB are the sites. The gateway has the address before each.
	viaA, viaB netip.Addr
}

var (
	version4 = family{
		flag:    "-4",
		far:     addr("100.64.0.9"),
		service: addr("10.44.0.5"),
		viaA:    addr("198.51.100.2"),
		viaB:    addr("203.0.113.2"),
	}
	version6 = family{
		flag:    "-6",
		far:     addr("2001:db8:f::9"),
		service: addr("2001:db8:44::5"),
		viaA:    addr("2001:db8:a::2"),
		viaB:    addr("2001:db8:b::2"),
	}
	families = []family{version4, version6}
)

// addFarHost makes the far host reachable by either site, and gives the gateway its service address.
func (r *rig) addFarHost(f family) {
	for site, via := range map[*netlab.Host]netip.Addr{r.siteA: f.viaA, r.siteB: f.viaB} {
		check.OK(r, site.AddAddr("lo", netip.PrefixFrom(f.far, f.far.BitLen())))
		r.run(site, fmt.Sprint("ip route replace default via ", via.Prev()))
	}
	service := netip.PrefixFrom(f.service, f.service.BitLen())
	check.OK(r, r.gateway.AddAddr("lo", service))
	r.Cleanup(func() { r.run(r.gateway, fmt.Sprint("ip address del ", service, " dev lo")) })
}

// addRule sends some packets by a table that leads to site B.
func (r *rig) addRule(f family, selector string) {
	r.run(r.gateway, fmt.Sprintf("ip route replace %s via %s table 100", f.far, f.viaB))
	add := fmt.Sprintf("ip %s rule add %s table 100", f.flag, selector)
	del := fmt.Sprintf("ip %s rule del %s table 100", f.flag, selector)
	r.runWithUndo(add, del)
}

// farEnd is a tunnel's sockets at both sites.
type farEnd struct {
	leg      dataplane.Leg
	atA, atB *net.UDPConn
}

func (r *rig) farEnd(f family, port uint16) farEnd {
	to := netip.AddrPortFrom(f.far, port)
	return farEnd{leg: dataplane.Leg{Tunnel: to}, atA: r.listen(r.siteA, to), atB: r.listen(r.siteB, to)}
}

// arrival returns the site that gets the next datagram, and its source.
func (r *rig) arrival(end farEnd) (site string, from netip.AddrPort) {
	r.Helper()
	buffer := make([]byte, 1<<16)
	check.Eventually(r, fmt.Sprint("a datagram reaches ", end.leg.Tunnel), func() bool {
		for name, conn := range map[string]*net.UDPConn{"A": end.atA, "B": end.atB} {
			check.OK(r, conn.SetReadDeadline(time.Now().Add(time.Millisecond)))
			if _, source, err := conn.ReadFromUDPAddrPort(buffer); err == nil {
				site = name
				from = source
				return true
			}
		}
		return false
	})
	return site, from
}

// expectRoutes sends voice, and then a datagram that sockets must fragment. Each must reach the
// ends as wanted, which is a site and a source.
func (r *rig) expectRoutes(at uint16, ends []farEnd, want ...string) {
	r.Helper()
	for _, payload := range [][]byte{media.Voice(1), media.Noise(3000, 1)} {
		r.sendFrom(r.sender, at, payload)
		for i, end := range ends {
			site, from := r.arrival(end)
			what := fmt.Sprint("the route of ", len(payload), " bytes to ", end.leg.Tunnel)
			check.Equal(r, what, fmt.Sprint(site, " ", from.Addr()), want[i])
		}
	}
}

func (f family) byA() string { return fmt.Sprint("A ", f.viaA.Prev()) }
func (f family) byB() string { return fmt.Sprint("B ", f.viaB.Prev()) }

func bothEnginesAndFamilies(t *testing.T, test func(*rig, family)) {
	for _, f := range families {
		t.Run(f.flag, func(t *testing.T) {
			bothEnginesOnce(t, func(r *rig) {
				r.addFarHost(f)
				test(r, f)
			})
		})
	}
}

// awaitReconciled returns once the engine has taken in every change so far, and has n legs on
// its own path. Put does that first of all.
func (r *rig) awaitReconciled(n int) {
	r.Helper()
	const spare = port + 99
	check.OK(r, r.engine.Put(spare, bearer()))
	check.OK(r, r.engine.Remove(spare))
	r.awaitLegs(n)
}

func TestARuleByPortMovesOnlyItsOwnLeg(t *testing.T) {
	bothEnginesAndFamilies(t, func(r *rig, f family) {
		r.run(r.gateway, fmt.Sprintf("ip route add %s via %s", f.far, f.viaA))
		ends := []farEnd{r.farEnd(f, 4099), r.farEnd(f, 4100), r.farEnd(f, 4101)}
		r.put(ends[0].leg, ends[1].leg, ends[2].leg)
		r.expectRoutes(port, ends, f.byA(), f.byA(), f.byA())
		r.addRule(f, "ipproto 17 dport 4100")
		r.awaitReconciled(3)
		r.expectRoutes(port, ends, f.byA(), f.byB(), f.byA())
		r.addRule(f, "dport 4101-5000")
		r.awaitReconciled(3)
		r.expectRoutes(port, ends, f.byA(), f.byB(), f.byB())
	})
}

func TestEachBearerTakesTheRouteOfItsDSCP(t *testing.T) {
	bothEnginesAndFamilies(t, func(r *rig, f family) {
		r.run(r.gateway, fmt.Sprintf("ip route add %s via %s", f.far, f.viaA))
		r.addRule(f, "tos 0x10")
		end := r.farEnd(f, 6000)
		for i, dscp := range []uint8{4, 8} {
			marked := bearer(end.leg)
			marked.Marked = true
			marked.DSCP = dscp
			check.OK(r, r.engine.Put(port+uint16(i), marked))
		}
		r.awaitLegs(2)
		r.expectRoutes(port, []farEnd{end}, f.byB())
		r.expectRoutes(port+1, []farEnd{end}, f.byA())
	})
}

func TestALegThatOnlyARuleLeadsToIsUp(t *testing.T) {
	for _, selector := range []string{"dport 4100", "ipproto 17", "sport 1024-65534"} {
		t.Run(selector, func(t *testing.T) {
			bothEnginesAndFamilies(t, func(r *rig, f family) {
				r.addRule(f, selector)
				end := r.farEnd(f, 4100)
				r.put(end.leg)
				check.Equal(r, "why the leg is down", r.engine.Down(port), nil)
				r.awaitLegs(1)
				r.expectRoutes(port, []farEnd{end}, f.byB())
			})
		})
	}
}

func TestALegLeavesFromItsSource(t *testing.T) {
	bothEnginesAndFamilies(t, func(r *rig, f family) {
		r.run(r.gateway, fmt.Sprintf("ip route add %s via %s", f.far, f.viaA))
		r.addRule(f, fmt.Sprint("from ", f.service))
		ends := []farEnd{r.farEnd(f, 6000), r.farEnd(f, 6001)}
		ends[0].leg.Source = f.service
		r.put(ends[0].leg, ends[1].leg)
		r.awaitLegs(2)
		r.expectRoutes(port, ends, fmt.Sprint("B ", f.service), f.byA())
	})
}

func TestALegWithAWrongSourceIsDownAlone(t *testing.T) {
	bothEnginesOnce(t, func(r *rig) {
		good, atGood := r.tunnel(r.siteA, "198.51.100.2:6000")
		absent, atAbsent := r.tunnel(r.siteA, "198.51.100.2:6001")
		absent.Source = addr("198.51.100.77")
		r.put(good, absent, dataplane.Leg{Tunnel: good.Tunnel, Source: addr("2001:db8:a::1")})
		own := string(r.engine.Kind())
		r.awaitLegPaths(
			own,
			"down: the source: no interface has the address 198.51.100.77",
			"down: the source 2001:db8:a::1 has another IP version",
		)
		r.send(media.Voice(1))
		r.expect(atGood, media.Voice(1))
		r.expectDrops("leg_down", 2)

		check.OK(r, r.gateway.AddAddr("a", prefix("198.51.100.77/24")))
		r.awaitLegPaths(own, own, "down")
		r.send(media.Voice(2))
		r.expect(atGood, media.Voice(2))
		r.expect(atAbsent, media.Voice(2))
		r.expectNoMore(atGood, atAbsent)
	})
}

// An IPv6 socket that finds no route tries again with the source that it would have.
func TestAnIPv6RouteForOneSourceIsFound(t *testing.T) {
	bothEnginesOnce(t, func(r *rig) {
		r.addFarHost(version6)
		r.addRule(version6, "from 2001:db8::/32")
		end := r.farEnd(version6, 6000)
		want := r.routeOfSocket(end, 0)
		check.Contains(r, want, "B 2001:db8:")
		r.put(end.leg)
		r.awaitLegs(1)
		r.expectRoutes(port, []farEnd{end}, want)
	})
}

// The fragments leave by the leg's socket, so the kernel itself checks XDP's choice for each port.
func TestARouteThatHashesPortsSpreadsLegsAsTheKernelDoes(t *testing.T) {
	for _, f := range families {
		t.Run(f.flag, func(t *testing.T) {
			r := newRig(t, dataplane.XDP, false)
			r.addFarHost(f)
			r.setSysctl("ipv"+f.flag[1:]+"/fib_multipath_hash_policy", "1")
			r.run(r.gateway, fmt.Sprintf("ip route add %s nexthop via %s nexthop via %s", f.far, f.viaA, f.viaB))
			r.open()
			const legs = 40
			var ends []farEnd
			for n := range uint16(legs) {
				ends = append(ends, r.farEnd(f, 6000+n))
				check.OK(t, r.engine.Put(port+n, bearer(ends[n].leg)))
			}
			r.awaitLegs(legs)
			sites := map[string]bool{}
			for n, end := range ends {
				r.sendFrom(r.sender, port+uint16(n), media.Voice(1))
				site, from := r.arrival(end)
				sites[site] = true
				r.expectRoutes(port+uint16(n), []farEnd{end}, fmt.Sprint(site, " ", from.Addr()))
			}
			check.Equal(t, "the sites in use", len(sites), 2)
		})
	}
}

func TestAPathThatTheKernelDoesNotTellIsLeftToSockets(t *testing.T) {
	r := newRig(t, dataplane.XDP, false)
	r.addFarHost(version4)
	r.setSysctl("ipv4/fib_multipath_hash_policy", "3")
	r.run(r.gateway, "ip route add 100.64.0.9 nexthop via 198.51.100.2 nexthop via 203.0.113.2")
	r.open()
	r.put(r.farEnd(version4, 6000).leg, dataplane.Leg{Tunnel: addrPort("198.51.100.2:6000")})
	r.awaitLegPaths("socket: the route has several paths", "xdp")
}

func TestARouteThatEncapsulatesIsLeftToSockets(t *testing.T) {
	r := newRig(t, dataplane.XDP, false)
	r.open()
	r.run(r.gateway, "ip route add 198.51.100.2 encap ip id 1 dst 203.0.113.2 dev a")
	r.put(dataplane.Leg{Tunnel: addrPort("198.51.100.2:6000")})
	r.awaitLegPaths("socket: the route encapsulates or rewrites packets")
}

func TestAnInterfaceThatIsNotUnderstoodIsLeftToSockets(t *testing.T) {
	r := newRig(t, dataplane.XDP, false)
	r.open()
	r.runWithUndo("ip link add br0 up type bridge", "ip link del br0")
	r.run(r.gateway, "ip address flush dev a\n ip link set dev a master br0\n ip address add 198.51.100.1/24 dev br0")
	leg, receiver := r.tunnel(r.siteA, "198.51.100.2:6000")
	r.put(leg)
	r.awaitLegPaths("socket: br0 is a bridge interface, on which XDP does not send")
	r.awaitDelivery(receiver)
}

func TestAnIPv6TunnelKeepsToTheMTUThatARouterHasAdvertised(t *testing.T) {
	bothEnginesOnce(t, func(r *rig) {
		r.setSysctl("ipv6/conf/a/mtu", "1300")
		leg, receiver := r.tunnel(r.siteA, "[2001:db8:a::2]:6000")
		r.put(leg)
		tap := r.tap(r.siteA)
		r.send(media.Noise(1400, 1))
		r.expect(receiver, media.Noise(1400, 1))
		for _, frame := range tap.Frames() {
			check.Equal(r, "a frame fits", len(frame) <= 1300+ethernetHeader, true)
		}
	})
}
