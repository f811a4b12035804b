package dataplane_test

import (
	"log/slog"
	"net"
	"slices"
	"strings"
	"testing"

	"github.com/vishvananda/netlink"

	"github.com/msf-gateway/msf/dataplane"
	"github.com/msf-gateway/msf/test/check"
	"github.com/msf-gateway/msf/test/media"
	"github.com/msf-gateway/msf/test/netlab"
)

// The kernel discards XDP frames for a veth whose peer has neither GRO nor a program.
func TestEveryKindOfVethPeerGetsTheFirstPacket(t *testing.T) {
	pathByPeer := map[string]dataplane.Kind{
		"bare":    dataplane.Socket,
		"GRO":     dataplane.XDP,
		"program": dataplane.XDP,
	}
	for peer, path := range pathByPeer {
		t.Run(peer, func(t *testing.T) {
			var log strings.Builder
			r := newRig(t, dataplane.XDP, false)
			r.options.Log = slog.New(slog.NewTextHandler(&log, nil))
			r.open()
			check.OK(t, r.siteA.SetGRO("eth0", peer == "GRO"))
			if peer == "program" {
				check.Close(t, check.Must(r.siteA.AttachPass("eth0", netlab.NativeXDP)))
			}
			leg, receiver := r.tunnel(r.siteA, "198.51.100.2:6000")
			r.put(leg)
			r.send(media.Voice(1))
			r.expect(receiver, media.Voice(1))
			check.Equal(t, "legs on the path", r.stats().Legs[path], 1)
			check.OK(t, r.siteA.SetGRO("eth0", true))
			r.awaitLegs(1)
			check.OK(t, r.engine.Close())
			warns := strings.Contains(log.String(), "the peer of veth a takes no XDP frames; turn GRO on there")
			check.Equal(t, "the log warns", warns, peer == "bare")
		})
	}
}

// Sixteen copies of a burst are more than a veth's ring holds.
func TestFramesThatADriverRefusesAreCounted(t *testing.T) {
	r := newRig(t, dataplane.XDP, false)
	r.open()
	leg, receiver := r.tunnel(r.siteA, "198.51.100.2:6000")
	r.put(slices.Repeat([]dataplane.Leg{leg}, 16)...)
	r.sendBurst(slices.Repeat([][]byte{media.Voice(1)}, 64))
	var arrived uint64
	check.Eventually(t, "each copy has arrived or is counted", func() bool {
		arrived += uint64(len(r.drain(receiver)))
		return arrived+r.drops("driver_refused") == 16*64
	})
	check.Equal(t, "some were refused", arrived < 16*64, true)
}

func TestALinkThatStopsTakingFramesIsLeftToSockets(t *testing.T) {
	r := newRig(t, dataplane.XDP, false)
	r.open()
	leg, receiver := r.tunnel(r.siteA, "198.51.100.2:6000")
	r.put(leg, leg)
	check.OK(t, r.siteA.SetGRO("eth0", false))
	var due, arrived uint64
	check.Eventually(t, "packets arrive again", func() bool {
		r.send(media.Voice(1))
		due += 2
		arrived = uint64(len(r.drain(receiver)))
		return arrived > 0
	})
	check.Eventually(t, "each copy has arrived or is counted", func() bool {
		arrived += uint64(len(r.drain(receiver)))
		return arrived+r.drops("driver_refused", "not_copied") == due
	})
}

func TestALegWithoutCarrierIsDownUntilItReturns(t *testing.T) {
	bothEngines(t, func(r *rig) {
		steady, atSteady := r.tunnel(r.siteB, "203.0.113.2:6000")
		flapping, atFlapping := r.tunnel(r.siteA, "198.51.100.2:6000")
		r.put(flapping, steady)
		check.OK(r, r.siteA.SetUp("eth0", false))
		check.Eventually(r, "the leg is down", func() bool {
			return slices.Equal(r.engine.Down(port), []string{"interface a has no carrier"})
		})
		r.send(media.Voice(1))
		r.expect(atSteady, media.Voice(1))
		r.expectDrops("leg_down", 1)
		check.OK(r, r.siteA.SetUp("eth0", true))
		r.awaitDelivery(atFlapping)
		r.awaitLegs(2)
	})
}

// awaitEnginePath sends until the engine's own path receives, and a packet arrives.
func (r *rig) awaitEnginePath(receiver *net.UDPConn) {
	r.Helper()
	before := r.stats().Packets[r.engine.Kind()].Received
	check.Eventually(r, "the engine's own path takes MB2-U", func() bool {
		r.awaitDelivery(receiver)
		return r.stats().Packets[r.engine.Kind()].Received != before
	})
}

func TestXDPIsNotReportedWhileMB2UMayBypassIt(t *testing.T) {
	r := newRig(t, dataplane.XDP, false)
	r.options.Interfaces = []string{"b"}
	r.open()
	leg, receiver := r.tunnel(r.siteA, "198.51.100.2:6000")
	r.put(leg)
	r.awaitDelivery(receiver)
	r.awaitLegPaths("socket: MB2-U arrives by sockets: mb2 has mb2u.address, and is not in xdp.interfaces")

	// A host also takes packets for one interface's address on another.
	r.run(r.siteB, "ip address add 192.0.2.3/32 dev lo\n ip route add 192.0.2.1 via 203.0.113.1")
	r.sender = r.listen(r.siteB, addrPort("192.0.2.3:0"))
	r.awaitEnginePath(receiver)
	r.awaitLegPaths("xdp")
}

func TestTheIngressInterfaceMayChange(t *testing.T) {
	bothEngines(t, func(r *rig) {
		leg, receiver := r.tunnel(r.siteA, "198.51.100.2:6000")
		check.OK(r, r.gateway.OnLink("mb2", r.gateway.Netlink.LinkDel))
		r.put(leg) // While the address is missing.
		r.as = r.addHost("other", "192.0.2.", "2001:db8:1::")
		r.sender = r.listenAsAS()
		r.awaitEnginePath(receiver)

		mac := []byte{2, 0, 0, 0, 0, 7}
		r.setMAC(r.gateway, "other", mac)
		check.OK(r, r.as.Netlink.NeighSet(&netlink.Neigh{
			LinkIndex:    r.link(r.as, "eth0").Attrs().Index,
			IP:           r.options.Addr.AsSlice(),
			HardwareAddr: mac,
			State:        netlink.NUD_PERMANENT,
		}))
		r.awaitEnginePath(receiver)
	})
}
