package e2e

import (
	"fmt"
	"net"
	"net/netip"
	"slices"
	"testing"

	"github.com/vishvananda/netlink"

	"github.com/msf-gateway/msf/internal/pfcp"
	"github.com/msf-gateway/msf/internal/processing"
	"github.com/msf-gateway/msf/test/check"
	"github.com/msf-gateway/msf/test/lab"
	"github.com/msf-gateway/msf/test/need"
)

func TestMSFUFollowsTheHighestTerm(t *testing.T) {
	r := newRig(t).needHosts()
	need.Program(t, "tshark")
	control := check.Close(t, check.Must(r.Gateway.Tap("lo")))
	r.MSFU.Set("pfcp.controllers", "[127.0.0.1, 127.0.0.3]")
	r.restart(r.MSFU)
	old := newPFCPPeer(t, r.Lab, "127.0.0.1")
	next := newPFCPPeer(t, r.Lab, "127.0.0.3")
	s := sessionToSiteA(r.Lab)
	s.Legs = append(s.Legs, processing.Leg{Tunnel: netip.MustParseAddrPort("198.18.0.1:1")})
	old.ask(old.Claim(pfcp.Claim{Cluster: "c", Term: 1}))
	seid := old.establish(1, s)
	m := r.startMonologue(s.Ingress, check.Close(t, check.Must(lab.ListenTunnel(r.SiteA, lab.Announced()))))
	m.unbroken("at first")

	holding := check.Must(next.ask(next.Claim(pfcp.Claim{Cluster: "c", Term: 2})).Holding())
	check.Equal(t, "the holding", holding, pfcp.Holding{Own: r.Gateway.Addr, Addr: r.Gateway.Addr, Ports: [2]uint16{20000, 31999}, Engine: "xdp", TakesSource: true})
	check.Equal(t, "the old leader's deletion", fmt.Sprint(old.try(pfcp.Delete(seid)).Err()), "PFCP cause 72")
	seid = next.establish(1, s)
	next.ask(next.Sweep())
	m.unbroken("under the new leader")
	m.end()

	n := uint64(m.sent.Load())
	all := pfcp.Tally{Packets: n, Bytes: 101 * n}
	down := map[string]uint64{"leg_down": n}
	r.awaitMetric(r.MSFU, `msfu_dropped_packets_total{path="socket",reason="leg_down"}`, int(n))
	check.Equal(t, "the usage", check.Must(next.ask(pfcp.QueryUsage(seid)).Usage()), pfcp.Usage{
		Received: all, Dropped: down, Legs: []pfcp.LegUsage{{Sent: all, Path: "xdp"}, {Down: "no route to 198.18.0.1: network is unreachable"}},
	})
	check.Equal(t, "the totals", check.Must(next.ask(next.QueryTotals()).Totals()), pfcp.Totals{Received: all, Sent: all, Dropped: down, Bearers: 1, Capacity: 12000, LegsDown: 1})

	r.restart(r.MSFU)
	check.Equal(t, "fenced after SIGKILL", pfcp.IsFenced(old.try(old.Claim(pfcp.Claim{Cluster: "c", Term: 1})).Err()), true)
	c := captured(t, control)
	c.expect("pfcp && _ws.malformed", "frame.number")
	c.expect("pfcp.msg_type == 6", "ip.dst pfcp.cause", "127.0.0.1 1", "127.0.0.3 1", "127.0.0.1 64")
}

func TestMSFURaisesAnAddressOnlyWhenToldTo(t *testing.T) {
	for _, addr := range []netip.Addr{netip.MustParseAddr("192.0.2.50"), netip.MustParseAddr("2001:db8:1::50")} {
		t.Run(addr.String(), func(t *testing.T) {
			r := newRig(t).needHosts()
			other := addr.Next()
			if addr.Is6() {
				r.AS.Addr = netip.MustParseAddr("2001:db8:1::a")
				check.OK(t, r.AS.AddAddr(lab.SiteLink, netip.PrefixFrom(r.AS.Addr, 64)))
				check.OK(t, r.Gateway.AddAddr("mb2", netip.MustParsePrefix("2001:db8:1::1/64")))
			}
			r.MSFU.Set("mb2u", fmt.Sprintf("{interface: mb2, spare_for: ['%s', '%s']}", addr, other))
			r.restart(r.MSFU)
			p := newPFCPPeer(t, r.Lab, "127.0.0.1")
			s := sessionToSiteA(r.Lab)
			gateway := check.Must(r.Gateway.Netlink.LinkByName("mb2"))
			as := check.Must(r.AS.Netlink.LinkByName(lab.SiteLink))
			raised := func() []netlink.Addr {
				return slices.DeleteFunc(check.Must(r.Gateway.Netlink.AddrList(gateway, netlink.FAMILY_ALL)), func(a netlink.Addr) bool {
					return !a.IP.Equal(addr.AsSlice()) && !a.IP.Equal(other.AsSlice())
				})
			}
			expect := func(when string, c pfcp.Claim, want netip.Addr) {
				t.Helper()
				c.Cluster = "c"
				h := check.Must(p.ask(p.Claim(c)).Holding())
				check.Equal(t, "served "+when, []netip.Addr{h.Addr, h.CanTake[0], h.CanTake[1]}, []netip.Addr{want, addr, other})
				got := raised()
				if len(got) > 1 || (len(got) == 1) != want.IsValid() || want.IsValid() && !got[0].IP.Equal(want.AsSlice()) {
					t.Fatalf("%s the interface has %v, want %s", when, got, want)
				}
			}
			expect("at first", pfcp.Claim{}, netip.Addr{})
			check.Equal(t, "a session", fmt.Sprint(p.try(p.Establish(1, *s)).Err()), "PFCP cause 75")
			check.Equal(t, "its ports", r.metric(r.MSFU, "msfu_ports"), 10000)

			// The AS still believes in the node that died.
			check.OK(t, r.AS.Netlink.NeighSet(&netlink.Neigh{LinkIndex: as.Attrs().Index, IP: addr.AsSlice(), HardwareAddr: net.HardwareAddr{2, 0, 0, 0, 0, 1}, State: netlink.NUD_REACHABLE}))
			expect("once assigned", pfcp.Claim{Assign: true, Addr: addr}, addr)
			p.ask(p.Sweep())
			check.Eventually(t, "the AS has been told", func() bool {
				return slices.ContainsFunc(check.Must(r.AS.Netlink.NeighList(as.Attrs().Index, netlink.FAMILY_ALL)), func(n netlink.Neigh) bool {
					return n.IP.Equal(addr.AsSlice()) && slices.Equal(n.HardwareAddr, gateway.Attrs().HardwareAddr)
				})
			})
			s.Ingress = netip.AddrPortFrom(addr, 20007)
			p.establish(1, s)
			r.carries(s.Ingress)
			r.restart(r.MSFU)
			expect("after a restart", pfcp.Claim{}, addr)
			r.carries(s.Ingress)

			stamp := check.Must(p.try(p.Heartbeat()).Stamp())
			check.OK(t, r.Gateway.Netlink.AddrDel(gateway, &raised()[0]))
			check.Eventually(t, "the stamp has changed", func() bool { return check.Must(p.try(p.Heartbeat()).Stamp()) != stamp })
			expect("when it was taken away", pfcp.Claim{}, netip.Addr{})
			expect("when assigned again", pfcp.Claim{Assign: true, Addr: addr}, addr)
			r.carries(s.Ingress)

			expect("after a change", pfcp.Claim{Assign: true, Addr: other}, other)
			r.awaitMetric(r.MSFU, "msfu_bearers", 0)
			s = sessionToSiteA(r.Lab)
			p.establish(1, s)
			r.carries(s.Ingress)
			check.OK(t, r.MSFU.Kill())
			check.OK(t, r.Gateway.Netlink.AddrDel(gateway, &raised()[0]))
			r.restart(r.MSFU)
			expect("after a reboot", pfcp.Claim{}, netip.Addr{})
			expect("once more", pfcp.Claim{Assign: true, Addr: addr}, addr)
			expect("when given up", pfcp.Claim{Assign: true}, netip.Addr{})
			hasProgram := func() bool { return check.Must(r.Gateway.Netlink.LinkByName("mb2")).Attrs().Xdp.Attached }
			check.Equal(t, "a spare keeps an XDP program", hasProgram(), true)
			check.OK(t, r.MSFU.Stop())
			check.Equal(t, "unload", r.runMSFU(r.MSFU, "unload"), "<nil>")
			check.Equal(t, "an XDP program after that", hasProgram(), false)
		})
	}
}
