//go:build vm

package hosts

import (
	"fmt"
	"testing"

	"github.com/gopacket/gopacket"
	"github.com/gopacket/gopacket/layers"

	"github.com/msf-gateway/msf/test/check"
	"github.com/msf-gateway/msf/test/guest"
	"github.com/msf-gateway/msf/test/lab"
	"github.com/msf-gateway/msf/test/netlab"
)

// countFrames returns how many of the frames that a tap has seen since the last call have a layer.
func countFrames(tap *netlab.Tap, layer gopacket.LayerType) (count int) {
	for _, frame := range tap.Frames() {
		if gopacket.NewPacket(frame, layers.LayerTypeEthernet, gopacket.Default).Layer(layer) != nil {
			count++
		}
	}
	return count
}

// addSecurityAssociation returns the command that adds one for ESP in transport mode. Its keys are for tests.
func addSecurityAssociation(from, to string) string {
	const keys = "enc cbc(aes) 0x000102030405060708090a0b0c0d0e0f auth hmac(sha256) 0x101112131415161718191a1b1c1d1e1f"
	return fmt.Sprintf("ip xfrm state add src %s dst %s proto esp spi 256 mode transport %s", from, to, keys)
}

func TestIPsecThatIsAddedUnderACall(t *testing.T) {
	// The guest has no /etc/protocols, so UDP goes by its number.
	const policy = "dst 198.51.100.2 proto 17 dport 6000"
	r := newVirtioRig(t)
	r.addLink(guest.Virtio, "n6", r.SiteB)
	r.setTargets(tunnelTarget("a", tunnelAtSiteA), tunnelTarget("b", tunnelAtSiteB))
	r.run(r.Gateway, addSecurityAssociation("198.51.100.1", "198.51.100.2"))
	r.run(r.SiteA, addSecurityAssociation("198.51.100.1", "198.51.100.2"))
	r.startCall()
	siteA := r.listenAtSiteA()
	siteB := r.listen(r.SiteB, tunnelAtSiteB)
	r.awaitLegs("xdp", "xdp")
	r.expectVoiceInXDP("in the clear", siteA, siteB)

	// However late msfu is, nothing leaves in the clear once the policy is there.
	check.OK(t, r.MSFU.Process.Pause())
	r.run(r.SiteA, "ip xfrm policy add "+policy+" dir in tmpl proto esp mode transport")
	r.run(r.Gateway, "ip xfrm policy add "+policy+" dir out tmpl proto esp mode transport")
	tap := check.Close(t, check.Must(r.SiteA.Tap(lab.SiteLink)))
	first := r.talk(20)
	check.OK(t, r.MSFU.Process.Resume())
	r.expectOnce("from the moment of the policy", first, 20, siteA, siteB)
	r.awaitLegs("socket: an IPsec policy covers packets to 198.51.100.2/32", "xdp")
	r.expectVoice("under the policy", siteA, siteB)
	check.Equal(t, "packets in the clear", countFrames(tap, layers.LayerTypeUDP), 0)

	r.run(r.SiteA, "ip xfrm policy flush")
	r.run(r.Gateway, "ip xfrm policy flush")
	r.awaitLegs("xdp", "xdp")
	r.expectVoiceInXDP("after the policy", siteA, siteB)
}

func TestIPsecOnTheWayIn(t *testing.T) {
	const policy = "ip xfrm policy add src 192.0.2.10 dst 192.0.2.1 proto 17 dir %s tmpl proto esp mode transport"
	r := newVirtioRig(t)
	r.run(r.Gateway, addSecurityAssociation("192.0.2.10", "192.0.2.1"), fmt.Sprintf(policy, "in"))
	r.startCall()
	siteA := r.listenAtSiteA()
	r.awaitLegs("socket: an IPsec policy covers MB2-U from 192.0.2.10/32")
	unprotected := r.talk(20)
	r.run(r.AS, addSecurityAssociation("192.0.2.10", "192.0.2.1"), fmt.Sprintf(policy, "out"))
	r.expectVoice("that came through ESP", siteA)
	check.Equal(t, "of 20 that came in the clear", siteA.tally(unprotected, 20), tally{missing: 20})
}

// Site B is the management router. The main table has only the default route to it.
func TestALegStaysInTheVRFOfItsSource(t *testing.T) {
	r := newVirtioRig(t)
	r.addLink(guest.Virtio, "mgmt", r.SiteB)
	r.run(r.Gateway,
		"ip link add core up type vrf table 10",
		"ip link set nmb9 master core",
		"ip address add 2001:db8:a::1/64 dev nmb9 nodad",
		"ip address add 2001:db8:b::1/64 dev mgmt nodad",
		"ip route add default via 203.0.113.2",
		"ip route add default via 2001:db8:b::2",
		"ip route add 100.64.0.9 via 198.51.100.2 vrf core",
		"ip route add 2001:db8:f::9 via 2001:db8:a::2 vrf core")
	r.run(r.SiteA,
		"ip address add 2001:db8:a::2/64 dev eth0 nodad",
		"ip address add 100.64.0.9/32 dev lo",
		"ip address add 2001:db8:f::9/128 dev lo")
	r.run(r.SiteB, "ip address add 2001:db8:b::2/64 dev eth0 nodad")
	r.setTargets(
		"{name: a, type: tunnel, address: '100.64.0.9:6000', source: 198.51.100.1}",
		"{name: b, type: tunnel, address: '[2001:db8:f::9]:6000', source: '2001:db8:a::1'}")
	management := check.Close(t, check.Must(r.SiteB.Tap(lab.SiteLink)))
	r.startCall()
	overIPv4 := r.listen(r.SiteA, "100.64.0.9:6000")
	overIPv6 := r.listen(r.SiteA, "[2001:db8:f::9]:6000")
	r.awaitLegs("xdp", "xdp")
	r.expectVoiceInXDP("in the VRF", overIPv4, overIPv6)
	r.expectFragmentedVoice("in the VRF", overIPv4, overIPv6)
	check.Equal(t, "the sources over IPv4", overIPv4.senders(), "[198.51.100.1]")
	check.Equal(t, "the sources over IPv6", overIPv6.senders(), "[2001:db8:a::1]")

	for _, engine := range []string{"xdp", "socket"} {
		check.OK(t, r.MSFU.Stop())
		r.MSFU.Set("engine", engine)
		check.OK(t, r.MSFU.Start(t.Context()))
		r.awaitLegs(engine, engine)
		r.expectVoice("with the engine "+engine, overIPv4, overIPv6)

		// These packets wait at the bearer's socket, and are sent before msfu has seen that the routes are gone.
		check.OK(t, r.MSFU.Process.Pause())
		r.run(r.Gateway,
			"ip route del 100.64.0.9 vrf core",
			"ip route del 2001:db8:f::9 vrf core")
		r.talk(20)
		check.OK(t, r.MSFU.Process.Resume())
		r.awaitLegs("down: no route to 100.64.0.9 in VRF core", "down: no route to 2001:db8:f::9 in VRF core")
		r.talk(20)
		r.run(r.Gateway,
			"ip route add 100.64.0.9 via 198.51.100.2 vrf core",
			"ip route add 2001:db8:f::9 via 2001:db8:a::2 vrf core")
	}
	check.Equal(t, "packets at the management router", countFrames(management, layers.LayerTypeUDP), 0)
}

// expectFragmentedVoice sends a datagram that every link must fragment, and that XDP leaves to sockets.
func (r *rig) expectFragmentedVoice(when string, listeners ...*listener) {
	r.Helper()
	first := r.packetsSent
	r.sendTogether(r.nextPacket(3000))
	r.expectOnce("in fragments "+when, first, 1, listeners...)
}

func TestMB2UFollowsItsInterfaceIntoAVRF(t *testing.T) {
	for _, engine := range []string{"xdp", "socket"} {
		t.Run(engine, func(t *testing.T) {
			r := newVirtioRig(t)
			r.MSFU.Set("engine", engine)
			r.startCall()
			siteA := r.listenAtSiteA()
			expectCallWorks := func(when string) {
				r.awaitLegs(engine)
				r.awaitVoice(siteA)
				r.expectVoice(when, siteA)
				r.expectFragmentedVoice(when, siteA)
			}
			r.run(r.Gateway,
				"ip link add agencies up type vrf table 20",
				"ip link set mb2 master agencies")
			expectCallWorks("after the move")

			check.OK(t, r.MSFU.Stop())
			check.OK(t, r.MSFU.Start(t.Context()))
			expectCallWorks("after a start in the VRF")

			r.run(r.Gateway, "ip link set mb2 nomaster")
			expectCallWorks("after the move back")
		})
	}
}

func TestMB2UIsNotTakenFromAnotherVRF(t *testing.T) {
	r := newVirtioRig(t)
	r.addLink(guest.Virtio, "n6", r.SiteB)
	r.run(r.Gateway,
		"ip link add other up type vrf table 10",
		"ip link set n6 master other")
	r.MSFU.Set("xdp.interfaces", "[mb2, n6]")
	r.startCall()
	siteA := r.listenAtSiteA()
	r.awaitLegs("xdp")

	// Site B sends with the address of the AS.
	r.run(r.SiteB,
		"ip address add 192.0.2.10/32 dev lo",
		"ip route add 192.0.2.1 via 203.0.113.1")
	otherVRF := check.Close(t, check.Must(r.SiteB.ListenUDP(r.AS.At(0))))
	first := r.packetsSent
	for range 10 {
		check.Must(otherVRF.WriteToUDPAddrPort(r.nextPacket(0), r.bearer.Address))
	}
	r.expectVoiceInXDP("from the AS", siteA)
	check.Equal(t, "of 10 from the other VRF", siteA.tally(first, 10), tally{missing: 10})
}

// The netlink library knows none of these encapsulations, or fails on them.
func TestRoutesThatEncapsulateUseSockets(t *testing.T) {
	r := newVirtioRig(t)
	r.run(r.Gateway, "ip address add 2001:db8:a::1/64 dev nmb9 nodad")
	r.run(r.SiteA, "ip address add 2001:db8:a::2/64 dev eth0 nodad")
	r.setTargets(tunnelTarget("a", "[2001:db8:f::9]:6000"))
	r.run(r.Gateway, "ip route add 2001:db8:f::9 via 2001:db8:a::2")
	tap := check.Close(t, check.Must(r.SiteA.Tap(lab.SiteLink)))
	r.startCall()

	isMPLS := func(p gopacket.Packet) bool { return p.Layer(layers.LayerTypeMPLS) != nil }
	isRewritten := func(p gopacket.Packet) bool {
		ip, isIPv6 := p.NetworkLayer().(*layers.IPv6)
		return isIPv6 && ip.DstIP.String() == "2001:db8:1:1::9"
	}
	hasSegments := func(p gopacket.Packet) bool {
		ip, isIPv6 := p.NetworkLayer().(*layers.IPv6)
		return isIPv6 && ip.NextHeader == layers.IPProtocolIPv6Routing
	}
	encapsulations := map[string]func(gopacket.Packet) bool{
		"mpls 100": isMPLS,
		"ila 2001:db8:1:1 csum-mode no-action ident-type luid": isRewritten,
		"seg6 mode encap segs 2001:db8:a::2":                   hasSegments,
		// Without the key the kernel sends nothing, but the leg must not be down for the library's sake.
		"seg6 mode encap segs 2001:db8:a::2 hmac 7": nil,
	}
	for encapsulation, isEncapsulated := range encapsulations {
		r.run(r.Gateway, "ip route replace 2001:db8:f::9 via 2001:db8:a::2")
		r.awaitLegs("xdp")
		r.run(r.Gateway, "ip route replace 2001:db8:f::9 encap "+encapsulation+" via 2001:db8:a::2")
		r.awaitLegs("socket: the route encapsulates or rewrites packets")
		if isEncapsulated != nil {
			r.expectVoiceOnTap("with "+encapsulation, tap, isEncapsulated)
		}
	}
}

// expectVoiceOnTap talks, and waits until a tap has seen each packet in a frame that matches.
func (r *rig) expectVoiceOnTap(how string, tap *netlab.Tap, matches func(gopacket.Packet) bool) {
	r.Helper()
	const count = 10
	tap.Frames() // This discards the earlier frames.
	r.talk(count)

	var seen int
	check.Eventually(r, "the packets have left "+how, func() bool {
		for _, frame := range tap.Frames() {
			if matches(gopacket.NewPacket(frame, layers.LayerTypeEthernet, gopacket.Default)) {
				seen++
			}
		}
		return seen == count
	})
}
