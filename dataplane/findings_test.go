package dataplane_test

import (
	"fmt"
	"net"
	"net/netip"
	"os"
	"runtime"
	"testing"
	"time"

	"github.com/gopacket/gopacket"
	"github.com/gopacket/gopacket/layers"
	"golang.org/x/sys/unix"

	"github.com/msf-gateway/msf/dataplane"
	"github.com/msf-gateway/msf/internal/evidence"
	"github.com/msf-gateway/msf/internal/processing"
	"github.com/msf-gateway/msf/test/check"
	"github.com/msf-gateway/msf/test/media"
	"github.com/msf-gateway/msf/test/need"
)

func TestFindingsNameTheLinkOrTheRoute(t *testing.T) {
	bothEnginesOnce(t, func(r *rig) {
		f := r.follow()
		r.run(r.gateway, "ip route add 100.64.0.9 via 198.51.100.2")
		multicast := dataplane.Leg{Interface: "a", Mapped: true}
		f.put(port, bearer(tunnelTo("100.64.0.9:6000"), tunnelTo("[2001:db8:a::2]:6000"), multicast))
		f.put(port+1, bearer(tunnelTo("203.0.113.2:6000"), tunnelTo("127.0.0.1:6000")))
		f.expectNone(port)
		f.expectNone(port + 1)

		r.run(r.gateway, "ip route del 100.64.0.9")
		f.await(port, nil, noFinding, "route: no route to 100.64.0.9", noFinding, noFinding)
		r.run(r.gateway, "ip route add 100.64.0.9 via 198.51.100.2")
		f.await(port, nil, noFinding, noFinding, noFinding, noFinding)

		const down = "link: interface a is down"
		r.run(r.gateway, "ip link set dev a down")
		f.await(port, nil, noFinding, down, down, down)
		f.put(port+2, bearer(tunnelTo("198.51.100.7:6000")))
		check.Equal(r, "a leg that never worked", f.findings(port+2), []string{noFinding, down})

		// The default route may or may not lead there. Site B says that it does not.
		r.run(r.gateway, "ip route add default via 203.0.113.2")
		const detour = "interface a is down, so media to 100.64.0.9 takes the default route, by b"
		f.await(port, nil, noFinding, "unverified: "+detour, down, down)
		check.OK(r, r.siteB.Do(func() error {
			return os.WriteFile("/proc/sys/net/ipv4/ip_forward", []byte("1"), 0)
		}))
		r.run(r.siteB, "ip route add unreachable 100.64.0.9")
		f.await(port, func() { r.send(nil) }, noFinding, "link: "+detour, down, down)
		f.expectNone(port + 1)

		r.run(r.as, "ip link set eth0 down")
		const noCarrier = "ingress_link: MB2-U cannot arrive: interface mb2 has no carrier"
		f.await(port+1, nil, noCarrier, noFinding, noFinding)
		r.run(r.as, "ip link set eth0 up")
		f.await(port+1, nil, noFinding, noFinding, noFinding)
		r.run(r.gateway, "ip address del 192.0.2.1/24 dev mb2")
		f.await(port+1, nil, "ingress_link: no interface has the MB2-U address 192.0.2.1", noFinding, noFinding)
		check.Equal(r, "the node's own finding", r.engine.IngressFinding(), f.known[port+1].Ingress)
	})
}

func TestAnAddressOnLoopbackIsDownOnlyWithAllItsInterfaces(t *testing.T) {
	r := newRig(t, dataplane.Socket, false)
	r.runWithUndo("ip address add 100.64.9.9/32 dev lo", "ip address del 100.64.9.9/32 dev lo")
	r.options.Addr = addr("100.64.9.9")
	r.options.Interfaces = []string{"mb2", "b"}
	r.run(r.gateway, "ip link set mb2 down")
	r.open()
	check.Equal(t, "with one of two", r.engine.IngressFinding(), evidence.Finding{})
	r.run(r.gateway, "ip link set dev b down")
	check.Eventually(t, "both are named", func() bool {
		return r.engine.IngressFinding().Text == "MB2-U cannot arrive: interface mb2 is down, and interface b is down"
	})
}

// One wait serves several faults here, since each takes seconds to show or to end.
func TestFaultsBeyondTheHostAreFoundAndTheirEndToo(t *testing.T) {
	need.Integration(t, "seconds of real time")
	bothEnginesOnce(t, func(r *rig) {
		f := r.follow()
		const silent, talking = port + 1, port
		atSiteA := []*net.UDPConn{
			r.listen(r.siteA, addrPort("0.0.0.0:6004")), r.listen(r.siteA, addrPort("[::]:6006")),
		}
		f.put(silent, bearer(tunnelTo("198.51.100.2:6004"), tunnelTo("[2001:db8:a::2]:6006")))
		open, atOpen := r.tunnel(r.siteB, "203.0.113.2:6000")
		closed := []dataplane.Leg{tunnelTo("203.0.113.2:6001"), tunnelTo("[2001:db8:b::2]:6002")}
		f.put(talking, bearer(closed[0], open, closed[1]))
		f.expectNone(silent)
		f.expectNone(talking)
		r.awaitLegs(5)

		// Each packet must arrive, although those beside it draw errors.
		var n int
		talk := func() {
			n++
			r.send(media.Voice(n))
			r.expect(atOpen, media.Voice(n))
		}
		r.run(r.siteA, "ip address del 198.51.100.2/24 dev eth0\n ip address del 2001:db8:a::2/64 dev eth0")
		closedPorts := []string{
			noFinding, "far_port: the far port 203.0.113.2:6001 is closed",
			noFinding, "far_port: the far port [2001:db8:b::2]:6002 is closed",
		}
		f.await(talking, talk, closedPorts...)
		f.await(silent, talk, noFinding,
			"neighbour: the next hop 198.51.100.2 on a does not answer ARP",
			"neighbour: the next hop 2001:db8:a::2 on a does not answer neighbour solicitations")
		check.Equal(r, "the closed ports meanwhile", f.findings(talking), closedPorts)

		// The next hop comes back as another machine.
		r.listen(r.siteB, closed[0].Tunnel)
		r.listen(r.siteB, closed[1].Tunnel)
		r.setMAC(r.siteA, "eth0", net.HardwareAddr{2, 0, 0, 0, 0, 0x77})
		r.run(r.siteA, "ip address add 198.51.100.2/24 dev eth0\n ip address add 2001:db8:a::2/64 dev eth0 nodad")
		f.await(silent, talk, noFinding, noFinding, noFinding)
		r.sendFrom(r.sender, silent, []byte("the first"))
		for _, receiver := range atSiteA {
			r.expect(receiver, []byte("the first"))
		}
		f.await(talking, talk, noFinding, noFinding, noFinding, noFinding)
		r.expectNoUserSpace()
	})
}

func TestASilentSYNCLegShowsItsClosedPort(t *testing.T) {
	r := newRig(t, dataplane.Socket, false)
	r.open()
	f := r.follow()
	leg := tunnelTo("198.51.100.2:6000")
	leg.SYNC = processing.SYNC{Sequence: 80 * time.Millisecond}
	f.put(port, bearer(leg))
	f.await(port, nil, noFinding, "far_port")
}

// Site A makes up errors, as one that has mistaken the gateway for another would.
func TestOnlyAnErrorAboutOurOwnDatagramCounts(t *testing.T) {
	r := newRig(t, dataplane.XDP, false)
	r.open()
	f := r.follow()
	first, atFirst := r.tunnel(r.siteA, "198.51.100.2:6000")
	second, _ := r.tunnel(r.siteA, "198.51.100.2:6001")
	f.put(port, bearer(first, second))
	f.put(port+1, bearer(tunnelTo("198.51.100.2:6002")))
	r.send(nil)
	check.OK(t, atFirst.SetReadDeadline(time.Now().Add(check.Timeout)))
	_, gateway, err := atFirst.ReadFromUDPAddrPort(make([]byte, 1))
	check.OK(t, err)

	r.sendProhibited(gateway, addrPort("198.51.100.9:6000"))
	r.sendProhibited(netip.AddrPortFrom(gateway.Addr(), gateway.Port()+1), first.Tunnel)
	r.sendProhibited(gateway, addrPort("198.51.100.2:6002"))
	r.sendProhibited(gateway, second.Tunnel)
	f.await(port, nil, noFinding, noFinding,
		"far_host: 198.51.100.2 says that media to 198.51.100.2:6001 is prohibited")
	f.expectNone(port + 1)

	_, err = net.ListenUDP("udp4", net.UDPAddrFromAddrPort(gateway))
	check.Is(t, "binding the port that takes the errors", err, unix.EADDRINUSE)
}

// sendProhibited has site A tell the gateway that a datagram was filtered.
func (r *rig) sendProhibited(from, to netip.AddrPort) {
	header := &layers.ICMPv4{TypeCode: layers.CreateICMPv4TypeCode(
		layers.ICMPv4TypeDestinationUnreachable, layers.ICMPv4CodeCommAdminProhibited)}
	quoted := gopacket.Payload(media.Packet(from, to, []byte("voice")))
	message := gopacket.NewSerializeBuffer()
	check.OK(r, gopacket.SerializeLayers(message, gopacket.SerializeOptions{ComputeChecksums: true}, header, quoted))
	conn := check.Close(r, check.Must(r.siteA.Dial(r.Context(), "ip4:icmp", from.Addr().String())))
	check.Must(conn.Write(message.Bytes()))
}

func TestRefusedAndLostMediaIsFound(t *testing.T) {
	bothEngines(t, func(r *rig) {
		f := r.follow()
		plain, _ := r.tunnel(r.siteA, "198.51.100.2:6000")
		mapped, _ := r.tunnel(r.siteA, "198.51.100.2:6001")
		mapped.Mapped = true
		refusing := bearer(plain)
		refusing.Senders = []netip.Prefix{prefix("100.64.0.0/24")}
		policed := bearer(plain)
		policed.MaxBitrate = 1000
		f.put(port, refusing)
		f.put(port+1, policed)
		f.put(port+2, bearer(plain, mapped))

		r.send(nil)
		for range 5 {
			r.sendFrom(r.sender, port+2, []byte("not IP"))
		}
		f.await(port+1, func() { r.sendFrom(r.sender, port+1, make([]byte, 40000)) }, "rate: ", noFinding)
		f.await(port, nil, fmt.Sprintf("sender: media from %s is refused", r.options.Addr.Next()), noFinding)

		f.put(port, bearer(plain))
		f.expectNone(port)
		f.put(port+1, bearer(plain))
		f.expectNone(port + 1)
		talk := func() { r.sendFrom(r.sender, port+2, []byte("not IP")) }
		f.await(port+2, talk, noFinding, noFinding, "egress_drops: copies are lost, because the leg needs IP")
	})
}

func TestCopiesThatTheHostOrTheDriverRefusesAreFound(t *testing.T) {
	need.Integration(t, "seconds of real time")
	r := newRig(t, dataplane.XDP, false)
	r.open()
	f := r.follow()
	r.run(r.siteA, "ip link set eth0 mtu 1280")
	refused, _ := r.tunnel(r.siteA, "198.51.100.2:6000")
	taken, _ := r.tunnel(r.siteB, "203.0.113.2:6000")
	// A socket may not send to a broadcast address unasked.
	f.put(port, bearer(refused, taken, tunnelTo("203.0.113.255:6000")))
	f.await(port, func() { r.send(media.Noise(1400, 1)) }, noFinding,
		"egress_drops: copies for 198.51.100.2 are lost, because the NIC's driver refuses them", noFinding,
		"egress_drops: copies for 203.0.113.255 are lost, because the host refuses them")
}

func TestANextHopThatNeedNotAnswerIsNotCalledDead(t *testing.T) {
	r := newRig(t, dataplane.Socket, false)
	r.run(r.gateway, "ip link set dev b arp off\n ip neighbour add 198.51.100.9 dev a lladdr 02:00:00:00:00:09")
	r.open()
	f := r.follow()
	f.put(port, bearer(tunnelTo("198.51.100.9:6000"), tunnelTo("203.0.113.9:6000")))
	f.await(port, nil, noFinding, "unverified: the next hop 198.51.100.9 on a has not yet answered ARP at", noFinding)
}

func TestWithoutCapabilitiesTheKernelsTableIsUsed(t *testing.T) {
	need.Integration(t, "seconds of real time")
	r := newRig(t, dataplane.Socket, false)
	f := r.follow()
	legs := []dataplane.Leg{
		tunnelTo("198.51.100.2:6000"), tunnelTo("[2001:db8:a::2]:6000"), tunnelTo("198.51.100.3:6000"),
	}
	done := make(chan error)
	go func() {
		runtime.LockOSThread() // The thread ends with the goroutine.
		var none [2]unix.CapUserData
		err := unix.Capset(&unix.CapUserHeader{Version: unix.LINUX_CAPABILITY_VERSION_3}, &none[0])
		if err == nil {
			r.engine, err = dataplane.Open(r.options)
		}
		if err == nil {
			err = r.engine.Put(port, bearer(legs...))
		}
		done <- err
	}()
	check.OK(t, <-done)
	check.Close(t, r.engine)

	check.Equal(t, "the legs to a live host", f.findings(port)[1:3], []string{noFinding, noFinding})
	check.Contains(t, f.findings(port)[3], "the next hop 198.51.100.3")
	f.await(port, func() { r.send(nil) }, noFinding, "far_port", "far_port", "neighbour: the next hop 198.51.100.3")
}
