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

// countFrames returns how many of those that a tap has seen since the last call have a layer.
func countFrames(tap *netlab.Tap, layer gopacket.LayerType) (count int) {
	for _, frame := range tap.Frames() {
		if gopacket.NewPacket(frame, layers.LayerTypeEthernet, gopacket.Default).Layer(layer) != nil {
			count++
		}
	}
	return count
}

// association returns the command that adds one for ESP in transport mode. Its keys are for tests.
func association(from, to string) string {
	const keys = "enc cbc(aes) 0x000102030405060708090a0b0c0d0e0f auth hmac(sha256) 0x101112131415161718191a1b1c1d1e1f"
	return fmt.Sprintf("ip xfrm state add src %s dst %s proto esp spi 256 mode transport %s\n", from, to, keys)
}

func TestIPsecThatIsAddedUnderACall(t *testing.T) {
	// The guest has no /etc/protocols, so UDP goes by its number.
	const policy = "dst 198.51.100.2 proto 17 dport 6000"
	r := virtioRig(t)
	r.link(guest.Virtio, "n6", r.SiteB)
	r.MSFC.Set("targets", "[{name: a, type: tunnel, address: '198.51.100.2:6000'}, {name: b, type: tunnel, address: '203.0.113.2:6000'}]")
	r.run(r.Gateway, association("198.51.100.1", "198.51.100.2"))
	r.run(r.SiteA, association("198.51.100.1", "198.51.100.2"))
	r.call()
	a := r.listenAtSiteA()
	b := r.listen(r.SiteB, "203.0.113.2:6000")
	r.awaitLegs("xdp", "xdp")
	r.carriesInXDP("in the clear", a, b)

	// However late msfu is, nothing leaves in the clear once the policy is there.
	check.OK(t, r.MSFU.Process.Pause())
	r.run(r.SiteA, "ip xfrm policy add "+policy+" dir in tmpl proto esp mode transport")
	r.run(r.Gateway, "ip xfrm policy add "+policy+" dir out tmpl proto esp mode transport")
	wire := check.Close(t, check.Must(r.SiteA.Tap(lab.SiteLink)))
	first := r.say(20)
	check.OK(t, r.MSFU.Process.Resume())
	r.expectOnce("from the moment of the policy", first, 20, a, b)
	r.awaitLegs("socket: an IPsec policy covers packets to 198.51.100.2/32", "xdp")
	r.carries("under the policy", a, b)
	check.Equal(t, "packets in the clear", countFrames(wire, layers.LayerTypeUDP), 0)

	r.run(r.SiteA, "ip xfrm policy flush")
	r.run(r.Gateway, "ip xfrm policy flush")
	r.awaitLegs("xdp", "xdp")
	r.carriesInXDP("after the policy", a, b)
}

func TestIPsecOnTheWayIn(t *testing.T) {
	const policy = "ip xfrm policy add src 192.0.2.10 dst 192.0.2.1 proto 17 dir %s tmpl proto esp mode transport"
	r := virtioRig(t)
	r.run(r.Gateway, association("192.0.2.10", "192.0.2.1")+fmt.Sprintf(policy, "in"))
	r.call()
	a := r.listenAtSiteA()
	r.awaitLegs("socket: an IPsec policy covers MB2-U from 192.0.2.10/32")
	unprotected := r.say(20)
	r.run(r.AS, association("192.0.2.10", "192.0.2.1")+fmt.Sprintf(policy, "out"))
	r.carries("that came through ESP", a)
	check.Equal(t, "of 20 that came in the clear", a.tally(unprotected, 20), tally{missing: 20})
}

// Site B is the management router. The main table has only the default route to it.
func TestALegStaysInTheVRFOfItsSource(t *testing.T) {
	r := virtioRig(t)
	r.link(guest.Virtio, "mgmt", r.SiteB)
	r.run(r.Gateway, `ip link add core up type vrf table 10
		ip link set nmb9 master core
		ip address add 2001:db8:a::1/64 dev nmb9 nodad
		ip address add 2001:db8:b::1/64 dev mgmt nodad
		ip route add default via 203.0.113.2
		ip route add default via 2001:db8:b::2
		ip route add 100.64.0.9 via 198.51.100.2 vrf core
		ip route add 2001:db8:f::9 via 2001:db8:a::2 vrf core`)
	r.run(r.SiteA, `ip address add 2001:db8:a::2/64 dev eth0 nodad
		ip address add 100.64.0.9/32 dev lo
		ip address add 2001:db8:f::9/128 dev lo`)
	r.run(r.SiteB, "ip address add 2001:db8:b::2/64 dev eth0 nodad")
	r.MSFC.Set("targets", `[{name: a, type: tunnel, address: '100.64.0.9:6000', source: 198.51.100.1},
		{name: b, type: tunnel, address: '[2001:db8:f::9]:6000', source: '2001:db8:a::1'}]`)
	management := check.Close(t, check.Must(r.SiteB.Tap(lab.SiteLink)))
	r.call()
	ipv4 := r.listen(r.SiteA, "100.64.0.9:6000")
	ipv6 := r.listen(r.SiteA, "[2001:db8:f::9]:6000")
	r.awaitLegs("xdp", "xdp")
	r.carriesInXDP("in the VRF", ipv4, ipv6)
	r.carriesFragments("in the VRF", ipv4, ipv6)
	check.Equal(t, "the sources", ipv4.senders()+ipv6.senders(), "[198.51.100.1][2001:db8:a::1]")

	for _, engine := range []string{"xdp", "socket"} {
		check.OK(t, r.MSFU.Stop())
		r.MSFU.Set("engine", engine)
		check.OK(t, r.MSFU.Start(t.Context()))
		r.awaitLegs(engine, engine)
		r.carries("with the engine "+engine, ipv4, ipv6)
		// These wait at the bearer's socket, and are sent before msfu has seen that the routes are gone.
		check.OK(t, r.MSFU.Process.Pause())
		r.run(r.Gateway, "ip route del 100.64.0.9 vrf core\n ip route del 2001:db8:f::9 vrf core")
		r.say(20)
		check.OK(t, r.MSFU.Process.Resume())
		r.awaitLegs("down: no route to 100.64.0.9 in VRF core", "down: no route to 2001:db8:f::9 in VRF core")
		r.say(20)
		r.run(r.Gateway, "ip route add 100.64.0.9 via 198.51.100.2 vrf core\n ip route add 2001:db8:f::9 via 2001:db8:a::2 vrf core")
	}
	check.Equal(t, "packets at the management router", countFrames(management, layers.LayerTypeUDP), 0)
}

// carriesFragments sends a datagram that every link must fragment, and that XDP leaves to sockets.
func (r *rig) carriesFragments(when string, listeners ...*listener) {
	r.Helper()
	first := r.spoken
	r.sendTogether(r.packet(3000))
	r.expectOnce("in fragments "+when, first, 1, listeners...)
}

func TestMB2UFollowsItsInterfaceIntoAVRF(t *testing.T) {
	for _, engine := range []string{"xdp", "socket"} {
		t.Run(engine, func(t *testing.T) {
			r := virtioRig(t)
			r.MSFU.Set("engine", engine)
			r.call()
			a := r.listenAtSiteA()
			moved := func(when string) {
				r.awaitLegs(engine)
				r.awaitVoice(a)
				r.carries(when, a)
				r.carriesFragments(when, a)
			}
			r.run(r.Gateway, "ip link add agencies up type vrf table 20\n ip link set mb2 master agencies")
			moved("after the move")

			check.OK(t, r.MSFU.Stop())
			check.OK(t, r.MSFU.Start(t.Context()))
			moved("after a start in the VRF")

			r.run(r.Gateway, "ip link set mb2 nomaster")
			moved("after the move back")
		})
	}
}

func TestMB2UIsNotTakenFromAnotherVRF(t *testing.T) {
	r := virtioRig(t)
	r.link(guest.Virtio, "n6", r.SiteB)
	r.run(r.Gateway, "ip link add other up type vrf table 10\n ip link set n6 master other")
	r.MSFU.Set("xdp.interfaces", "[mb2, n6]")
	r.call()
	a := r.listenAtSiteA()
	r.awaitLegs("xdp")
	r.run(r.SiteB, "ip address add 192.0.2.10/32 dev lo\n ip route add 192.0.2.1 via 203.0.113.1")
	stranger := check.Close(t, check.Must(r.SiteB.ListenUDP(r.AS.At(0))))
	first := r.spoken
	for range 10 {
		check.Must(stranger.WriteToUDPAddrPort(r.packet(0), r.bearer.Address))
	}
	r.carriesInXDP("from the AS", a)
	check.Equal(t, "of 10 from the other VRF", a.tally(first, 10), tally{missing: 10})
}

// The netlink library knows none of these, or fails on them.
func TestRoutesThatEncapsulateUseSockets(t *testing.T) {
	r := virtioRig(t)
	r.run(r.Gateway, "ip address add 2001:db8:a::1/64 dev nmb9 nodad")
	r.run(r.SiteA, "ip address add 2001:db8:a::2/64 dev eth0 nodad")
	r.MSFC.Set("targets", "[{name: a, type: tunnel, address: '[2001:db8:f::9]:6000'}]")
	r.run(r.Gateway, "ip route add 2001:db8:f::9 via 2001:db8:a::2")
	wire := check.Close(t, check.Must(r.SiteA.Tap(lab.SiteLink)))
	r.call()
	isMPLS := func(p gopacket.Packet) bool { return p.Layer(layers.LayerTypeMPLS) != nil }
	isRewritten := func(p gopacket.Packet) bool {
		ip, isIPv6 := p.NetworkLayer().(*layers.IPv6)
		return isIPv6 && ip.DstIP.String() == "2001:db8:1:1::9"
	}
	hasSegments := func(p gopacket.Packet) bool {
		ip, isIPv6 := p.NetworkLayer().(*layers.IPv6)
		return isIPv6 && ip.NextHeader == layers.IPProtocolIPv6Routing
	}
	for encapsulation, isRight := range map[string]func(gopacket.Packet) bool{
		"mpls 100": isMPLS,
		"ila 2001:db8:1:1 csum-mode no-action ident-type luid": isRewritten,
		"seg6 mode encap segs 2001:db8:a::2":                   hasSegments,
		// Without the key the kernel sends nothing, but the leg must not be down for the library's sake.
		"seg6 mode encap segs 2001:db8:a::2 hmac 7": nil,
	} {
		r.run(r.Gateway, "ip route replace 2001:db8:f::9 via 2001:db8:a::2")
		r.awaitLegs("xdp")
		r.run(r.Gateway, "ip route replace 2001:db8:f::9 encap "+encapsulation+" via 2001:db8:a::2")
		r.awaitLegs("socket: the route encapsulates or rewrites packets")
		if isRight == nil {
			continue
		}
		wire.Frames()
		r.say(10)
		right := 0
		check.Eventually(t, "10 packets have left with "+encapsulation, func() bool {
			for _, frame := range wire.Frames() {
				if isRight(gopacket.NewPacket(frame, layers.LayerTypeEthernet, gopacket.Default)) {
					right++
				}
			}
			return right == 10
		})
	}
}
