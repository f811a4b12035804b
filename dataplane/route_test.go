package dataplane_test

import (
	"bytes"
	"net"
	"net/netip"
	"os"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/vishvananda/netlink"

	"github.com/msf-gateway/msf/dataplane"
	"github.com/msf-gateway/msf/test/check"
	"github.com/msf-gateway/msf/test/media"
	"github.com/msf-gateway/msf/test/netlab"
)

// awaitDelivery sends until a packet arrives.
func (r *rig) awaitDelivery(receiver *net.UDPConn) {
	r.Helper()
	check.Eventually(r, "a packet arrives", func() bool {
		r.send([]byte("probe"))
		_, ok := r.receive(receiver, 10*time.Millisecond)
		return ok
	})
}

func TestLegsFollowRoutes(t *testing.T) {
	bothEngines(t, func(r *rig) {
		far := prefix("100.64.0.9/32")
		r.put(dataplane.Leg{Tunnel: addrPort("100.64.0.9:6000")})
		down := r.engine.Down(port)
		if len(down) != 1 || !strings.Contains(down[0], "no route to 100.64.0.9") {
			r.Fatalf("Down = %q", down)
		}
		r.send([]byte("no route yet"))
		r.expectDrops("leg_down", 1)
		for via, site := range map[string]*netlab.Host{"198.51.100.2": r.siteA, "203.0.113.2": r.siteB} {
			check.OK(r, site.AddAddr("lo", far))
			receiver := r.listen(site, addrPort("100.64.0.9:6000"))
			check.OK(r, r.gateway.Route(far, addr(via)))
			r.awaitDelivery(receiver)
			r.awaitLegs(1)
		}
	})
}

func TestMulticastLegStartsWhenItsInterfaceAppears(t *testing.T) {
	bothEngines(t, func(r *rig) {
		r.put(dataplane.Leg{Interface: "late", Mapped: true})
		for range 2 {
			check.Eventually(r, "the leg is down", func() bool { return len(r.engine.Down(port)) == 1 })
			receiver := r.join(r.addHost("late", "100.64.1.", "2001:db8:c::"), channel4)
			r.awaitLegs(1)
			sent, _ := inner(channel4, media.Voice(1))
			r.send(sent)
			r.expect(receiver, media.Voice(1))
			check.OK(r, r.gateway.OnLink("late", r.gateway.Netlink.LinkDel))
		}
	})
}

func TestDeadNeighbourHoldsUpNoOtherLeg(t *testing.T) {
	bothEnginesOnce(t, func(r *rig) {
		alive, atAlive := r.tunnel(r.siteA, "198.51.100.2:6000")
		r.put(dataplane.Leg{Tunnel: addrPort("198.51.100.3:6000")}, alive)
		const packets = 500
		for n := range packets {
			r.send(media.Noise(1400, uint64(n)))
			r.expect(atAlive, media.Noise(1400, uint64(n)))
		}
		got := r.stats().Packets[dataplane.XDP].Sent.Packets
		if r.engine.Kind() == dataplane.XDP && got != packets {
			r.Errorf("XDP sent %d copies, want %d", got, packets)
		}
		check.OK(r, r.siteA.AddAddr("eth0", prefix("198.51.100.3/24")))
		r.awaitDelivery(r.listen(r.siteA, addrPort("198.51.100.3:6000")))
		r.awaitLegs(2)
	})
}

func TestNeighbourChanges(t *testing.T) {
	bothEngines(t, func(r *rig) {
		leg, receiver := r.tunnel(r.siteA, "198.51.100.2:6000")
		r.put(leg)
		r.awaitDelivery(receiver)
		r.discardUpToSentinel(receiver) // A second probe may be on its way.

		entry := &netlink.Neigh{
			LinkIndex:    r.link(r.gateway, "a").Attrs().Index,
			IP:           leg.Tunnel.Addr().AsSlice(),
			State:        netlink.NUD_PERMANENT,
			HardwareAddr: []byte{2, 0, 0, 0, 0, 9},
		}
		for n := range 20 {
			_ = r.gateway.Netlink.NeighDel(entry) // It may not be back yet.
			r.send(media.Voice(n))
			r.expect(receiver, media.Voice(n))
		}
		r.expectNoUserSpace()

		r.setMAC(r.siteA, "eth0", entry.HardwareAddr)
		check.OK(r, r.gateway.Netlink.NeighSet(entry))
		r.awaitDelivery(receiver)
		entries, err := r.gateway.Netlink.NeighList(entry.LinkIndex, netlink.FAMILY_V4)
		check.OK(r, err)
		for _, e := range entries {
			if e.IP.Equal(entry.IP) && e.State != netlink.NUD_PERMANENT {
				r.Errorf("the operator's static entry became %#x", e.State)
			}
		}
	})
}

// Nothing is sent while the neighbour's entry ages and its address changes unannounced.
func TestFirstPacketAfterSilenceFindsANewMAC(t *testing.T) {
	bothEnginesOnce(t, func(r *rig) {
		quickProbes := map[string]string{
			"base_reachable_time_ms": "100",
			"delay_first_probe_time": "0",
			"retrans_time_ms":        "100",
			"ucast_solicit":          "1",
		}
		for name, value := range quickProbes {
			check.OK(r, os.WriteFile("/proc/sys/net/ipv4/neigh/a/"+name, []byte(value), 0))
		}
		leg, receiver := r.tunnel(r.siteA, "198.51.100.2:6000")
		r.put(leg)
		r.send(media.Voice(1))
		r.expect(receiver, media.Voice(1))
		mac := net.HardwareAddr{2, 0, 0, 0, 0, 9}
		r.setMAC(r.siteA, "eth0", mac)
		check.Eventually(r, "the gateway has asked again", func() bool {
			entries := check.Must(r.gateway.Netlink.NeighList(0, netlink.FAMILY_V4))
			return slices.ContainsFunc(entries, func(n netlink.Neigh) bool { return bytes.Equal(n.HardwareAddr, mac) })
		})
		r.awaitLegs(1)
		r.send(media.Voice(2))
		r.expect(receiver, media.Voice(2))
	})
}

// The old way still works while the new one is being found, so nothing may be lost.
func TestRouteChangesUnderTraffic(t *testing.T) {
	bothEngines(t, func(r *rig) {
		far := prefix("100.64.0.9/32")
		gateways := []netip.Addr{addr("198.51.100.2"), addr("203.0.113.2")}
		var receivers []*net.UDPConn
		for _, site := range []*netlab.Host{r.siteA, r.siteB} {
			check.OK(r, site.AddAddr("lo", far))
			receivers = append(receivers, r.listen(site, addrPort("100.64.0.9:6000")))
		}
		check.OK(r, r.gateway.Route(far, gateways[0]))
		r.put(dataplane.Leg{Tunnel: addrPort("100.64.0.9:6000")})

		var sent int
		for _, site := range []int{1, 0, 1, 0} {
			check.OK(r, r.gateway.Route(far, gateways[site]))
			var byNewRoute int
			for byNewRoute < 5 {
				r.send(media.Voice(sent))
				if r.expectAtAny(receivers, media.Voice(sent)) == site {
					byNewRoute++
				}
				check.Equal(r, "the route is followed in good time", sent < 5000, true)
				sent++
			}
		}

		for site, receiver := range receivers {
			check.OK(r, r.gateway.Route(far, gateways[site]))
			r.awaitReconciled(1)
			r.expectNoMore(receiver)
		}
	})
}

// expectAtAny requires that the next datagram at any of some receivers is want, and returns the index of that one.
func (r *rig) expectAtAny(receivers []*net.UDPConn, want []byte) (index int) {
	r.Helper()
	check.Eventually(r, "the packet arrives by one route or the other", func() bool {
		for i, receiver := range receivers {
			if got, ok := r.receive(receiver, time.Millisecond); ok {
				check.Equal(r, "the packet", got, want)
				index = i
				return true
			}
		}
		return false
	})
	return index
}
