package e2e

import (
	"fmt"
	"net"
	"net/netip"
	"slices"
	"testing"

	"github.com/vishvananda/netlink"

	"github.com/msf-gateway/msf/internal/evidence"
	"github.com/msf-gateway/msf/internal/pfcp"
	"github.com/msf-gateway/msf/internal/processing"
	"github.com/msf-gateway/msf/test/check"
	"github.com/msf-gateway/msf/test/lab"
	"github.com/msf-gateway/msf/test/need"
)

// Values of PFCP's IE Cause (TS 29.244 8.2.1).
const (
	causeNoAssociation = 72
	causeNoResources   = 75
)

func TestMSFUFollowsTheHighestTerm(t *testing.T) {
	r := newNamespaceRig(t)
	need.Program(t, "tshark")
	pfcpTap := startTap(t, r.Gateway, "lo")
	r.MSFU.Set("pfcp.controllers", "[127.0.0.1, 127.0.0.3]")
	r.restart(r.MSFU)
	oldLeader := newPFCPPeer(t, r.Lab, "127.0.0.1")
	newLeader := newPFCPPeer(t, r.Lab, "127.0.0.3")
	firstTerm := pfcp.Claim{Cluster: "c", Term: 1}
	secondTerm := pfcp.Claim{Cluster: "c", Term: 2}
	session := sessionToSiteA(r.Lab)
	unroutable := processing.Leg{Tunnel: netip.MustParseAddrPort("198.18.0.1:1")}
	session.Legs = append(session.Legs, unroutable)

	oldLeader.ask(oldLeader.Claim(firstTerm))
	seid := oldLeader.establish(1, session)
	call := r.startBackgroundCall(session.Ingress, listenToTunnel(t, r.SiteA))
	call.expectNoLoss("at first")

	addressState := check.Must(newLeader.ask(newLeader.Claim(secondTerm)).AddressState())
	check.Equal(t, "what msfu reports", addressState, pfcp.AddressState{
		Own: r.Gateway.Addr, Addr: r.Gateway.Addr, Ports: [2]uint16{20000, 31999}, Engine: "xdp", TakesSource: true,
	})
	oldLeader.expectCause("the old leader's deletion", pfcp.Delete(seid), causeNoAssociation)
	seid = newLeader.establish(1, session)
	newLeader.ask(newLeader.Sweep())
	call.expectNoLoss("under the new leader")
	call.end()

	// The counters cover the time under both leaders.
	packets := uint64(call.packetsSent())
	all := pfcp.Tally{Packets: packets, Bytes: voicePacketBytes * packets}
	dropped := map[string]uint64{"leg_down": packets}
	r.awaitMetric(r.MSFU, `msfu_dropped_packets_total{path="socket",reason="leg_down"}`, int(packets))
	usage := check.Must(newLeader.ask(pfcp.QueryUsage(seid)).Usage())
	check.Equal(t, "the usage", usage, pfcp.Usage{
		Received: all,
		Dropped:  dropped,
		Legs:     []pfcp.LegUsage{{Sent: all, Path: "xdp"}, {Down: "no route to 198.18.0.1: network is unreachable"}},
	})
	totals := check.Must(newLeader.ask(newLeader.QueryTotals()).Totals())
	check.Equal(t, "the totals", totals, pfcp.Totals{
		Received: all, Sent: all, Dropped: dropped, Bearers: 1, Capacity: 12000, LegsDown: 1,
	})

	// So do the counts in the feed. The leg without a route has a finding.
	firstPoll := pfcp.Poll{PollID: pfcp.PollID{Reader: 1, Number: 1}, Size: pfcp.LargePage}
	page := check.Must(newLeader.ask(newLeader.Poll(firstPoll)).Page())
	check.Equal(t, "the increases", page.Increases, []pfcp.Increase{{SEID: 1, Counts: pfcp.Counts{
		Received: all,
		Dropped:  []pfcp.DropCount{{Reason: "leg_down", Packets: packets}},
		Sent:     []pfcp.LegCount{{Key: pfcp.LegKeys(session.Legs)[0], Tally: all}},
	}}})
	check.Equal(t, "the second leg's finding", page.Changes[0].Leg(1).Cause, evidence.Route)
	r.awaitMetric(r.MSFU, `msfu_leg_findings{cause="route"}`, 1)
	r.awaitMetric(r.MSFU, `msfu_bearer_findings{cause="sender"}`, 0)

	r.restart(r.MSFU)
	err := oldLeader.try(oldLeader.Claim(firstTerm)).Err()
	check.Equal(t, "the old leader is fenced after SIGKILL", pfcp.IsFenced(err), true)

	const associationSetupResponse = "pfcp.msg_type == 6"
	frames := captureOf(t, pfcpTap)
	frames.expectNone(badPFCP)
	frames.expect("pfcp.enterprise_ie == 32781", "pfcp.msg_type pfcp.cause", "8 1") // The page
	frames.expect(associationSetupResponse, "ip.dst pfcp.cause", "127.0.0.1 1", "127.0.0.3 1", "127.0.0.1 64")
}

// noAddr stands for none of the floating addresses.
var noAddr netip.Addr

// spareRig is an msfu without an address of its own, which can take either of two floating addresses.
type spareRig struct {
	*rig
	msfc        *pfcpPeer
	addr, other netip.Addr
}

func newSpareRig(t *testing.T, addr netip.Addr) *spareRig {
	r := &spareRig{rig: newNamespaceRig(t), addr: addr, other: addr.Next()}
	if addr.Is6() {
		r.addIPv6(&r.AS, lab.SiteLink, "2001:db8:1::a")
		check.OK(t, r.Gateway.AddAddr("mb2", netip.MustParsePrefix("2001:db8:1::1/64")))
	}
	r.MSFU.Set("mb2u", fmt.Sprintf("{interface: mb2, spare_for: ['%s', '%s']}", r.addr, r.other))
	r.restart(r.MSFU)
	r.msfc = newPFCPPeer(t, r.Lab, "127.0.0.1")
	return r
}

// mb2Link returns the gateway's link toward the AS, as it is now.
func (r *rig) mb2Link() netlink.Link {
	return check.Must(r.Gateway.Netlink.LinkByName("mb2"))
}

// floatingAddrs returns those that the interface has.
func (r *spareRig) floatingAddrs() []netlink.Addr {
	all := check.Must(r.Gateway.Netlink.AddrList(r.mb2Link(), netlink.FAMILY_ALL))
	return slices.DeleteFunc(all, func(addr netlink.Addr) bool {
		return !addr.IP.Equal(r.addr.AsSlice()) && !addr.IP.Equal(r.other.AsSlice())
	})
}

// removeFloatingAddr takes it from the interface without asking msfu.
func (r *spareRig) removeFloatingAddr() {
	r.Helper()
	check.OK(r, r.Gateway.Netlink.AddrDel(r.mb2Link(), &r.floatingAddrs()[0]))
}

// assign tells msfu to serve an address, or none, and checks that it does.
func (r *spareRig) assign(when string, addr netip.Addr) {
	r.Helper()
	r.expectAfterClaim(when, pfcp.Claim{Cluster: "c", Assign: true, Addr: addr}, addr)
}

// expectServed associates without assigning an address, and checks which one msfu serves.
func (r *spareRig) expectServed(when string, want netip.Addr) {
	r.Helper()
	r.expectAfterClaim(when, pfcp.Claim{Cluster: "c"}, want)
}

func (r *spareRig) expectAfterClaim(when string, claim pfcp.Claim, want netip.Addr) {
	r.Helper()
	addressState := check.Must(r.msfc.ask(r.msfc.Claim(claim)).AddressState())
	check.Equal(r, "the address served "+when, addressState.Addr, want)
	check.Equal(r, "the addresses that it can take "+when, addressState.CanTake, []netip.Addr{r.addr, r.other})

	var onInterface, wantOnInterface []string
	for _, addr := range r.floatingAddrs() {
		onInterface = append(onInterface, addr.IP.String())
	}
	if want.IsValid() {
		wantOnInterface = []string{want.String()}
	}
	check.Equal(r, "the addresses on the interface "+when, onInterface, wantOnInterface)
}

func (r *spareRig) asLinkIndex() int {
	return check.Must(r.AS.Netlink.LinkByName(lab.SiteLink)).Attrs().Index
}

// addStaleNeighbour has the AS send the floating address's packets to a node that has died.
func (r *spareRig) addStaleNeighbour() {
	r.Helper()
	check.OK(r, r.AS.Netlink.NeighSet(&netlink.Neigh{
		LinkIndex:    r.asLinkIndex(),
		IP:           r.addr.AsSlice(),
		HardwareAddr: net.HardwareAddr{2, 0, 0, 0, 0, 1},
		State:        netlink.NUD_REACHABLE,
	}))
}

// awaitAnnouncement waits until the AS has the gateway's MAC address for the floating address.
func (r *spareRig) awaitAnnouncement() {
	r.Helper()
	gatewayMAC := r.mb2Link().Attrs().HardwareAddr
	isGateway := func(neighbour netlink.Neigh) bool {
		return neighbour.IP.Equal(r.addr.AsSlice()) && slices.Equal(neighbour.HardwareAddr, gatewayMAC)
	}
	check.Eventually(r, "the AS has had the announcement", func() bool {
		neighbours := check.Must(r.AS.Netlink.NeighList(r.asLinkIndex(), netlink.FAMILY_ALL))
		return slices.ContainsFunc(neighbours, isGateway)
	})
}

func TestMSFURaisesAnAddressOnlyWhenToldTo(t *testing.T) {
	t.Parallel()
	for _, addr := range []string{"192.0.2.50", "2001:db8:1::50"} {
		t.Run(addr, func(t *testing.T) { testFloatingAddress(t, netip.MustParseAddr(addr)) })
	}
}

func testFloatingAddress(t *testing.T, addr netip.Addr) {
	r := newSpareRig(t, addr)
	msfc := r.msfc
	session := sessionToSiteA(r.Lab)
	r.expectServed("at first", noAddr)
	msfc.expectCause("a session", msfc.Establish(1, *session), causeNoResources)
	check.Equal(t, "its ports", metric(t, r.MSFU, "msfu_ports"), 10000)

	r.addStaleNeighbour()
	r.assign("once assigned", addr)
	msfc.ask(msfc.Sweep())
	r.awaitAnnouncement()
	session.Ingress = netip.AddrPortFrom(addr, 20007)
	msfc.establish(1, session)
	r.expectVoiceAtSiteA(session.Ingress)

	r.restart(r.MSFU)
	r.expectServed("after a restart", addr)
	r.expectVoiceAtSiteA(session.Ingress)

	// msfu changes its recovery time stamp when it loses the address, so that msfc associates again.
	stamp := check.Must(msfc.try(msfc.Heartbeat()).Stamp())
	r.removeFloatingAddr()
	check.Eventually(t, "the time stamp has changed", func() bool {
		return check.Must(msfc.try(msfc.Heartbeat()).Stamp()) != stamp
	})
	r.expectServed("when it was taken away", noAddr)
	r.assign("when assigned again", addr)
	r.expectVoiceAtSiteA(session.Ingress)

	r.assign("after a change", r.other)
	r.awaitMetric(r.MSFU, "msfu_bearers", 0)
	session = sessionToSiteA(r.Lab)
	msfc.establish(1, session)
	r.expectVoiceAtSiteA(session.Ingress)

	check.OK(t, r.MSFU.Kill())
	r.removeFloatingAddr()
	r.restart(r.MSFU)
	r.expectServed("after a reboot", noAddr)
	r.assign("once more", addr)
	r.assign("when given up", noAddr)

	check.Equal(t, "a spare keeps an XDP program", r.mb2Link().Attrs().Xdp.Attached, true)
	check.OK(t, r.MSFU.Stop())
	r.unloadXDP()
	check.Equal(t, "an XDP program after the unload", r.mb2Link().Attrs().Xdp.Attached, false)
}
