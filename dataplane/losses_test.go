package dataplane_test

import (
	"bytes"
	"os"
	"slices"
	"testing"

	"github.com/cilium/ebpf"

	"github.com/msf-gateway/msf/dataplane"
	"github.com/msf-gateway/msf/test/check"
	"github.com/msf-gateway/msf/test/media"
)

// A veth claims to send XDP frames, and refuses each that is too long for its peer.
func TestADriverThatKeepsRefusingIsLeftToSockets(t *testing.T) {
	r := newRig(t, dataplane.XDP, false)
	r.open()
	r.run(r.siteA, "ip link set eth0 mtu 1280")
	refused, _ := r.tunnel(r.siteA, "198.51.100.2:6000")
	taken, _ := r.tunnel(r.siteB, "203.0.113.2:6000")
	r.put(refused, taken)
	check.Eventually(t, "the leg has left XDP", func() bool {
		r.send(media.Noise(1400, 1))
		return r.usage().Legs[0].Path == dataplane.Socket
	})
	r.awaitLegPaths("socket: a: its driver kept refusing XDP frames", "xdp")
}

// With its device maps emptied, the kernel makes no copy, as it does for a frame without headroom.
func TestAKernelThatMakesNoCopiesIsLeftToSockets(t *testing.T) {
	r := newRig(t, dataplane.XDP, false)
	r.usePins()
	r.open()
	leg, receiver := r.tunnel(r.siteA, "198.51.100.2:6000")
	r.put(leg, leg)
	fanouts := check.Close(t, check.Must(ebpf.LoadPinnedMap(r.options.PinDir+"/msf_map_fanouts", nil)))
	emptySpec := &ebpf.MapSpec{Type: ebpf.DevMap, KeySize: 4, ValueSize: 8, MaxEntries: 2}
	empty := check.Close(t, check.Must(ebpf.NewMap(emptySpec)))
	check.OK(t, fanouts.Put(uint32(0), empty))
	r.awaitDelivery(receiver)
	const why = "socket: MB2-U arrives by sockets: the kernel made no copies"
	r.awaitLegPaths(why, why)
	check.Equal(t, "losses were counted", r.drops("not_copied") > 0, true)
}

func TestAWideLegStaysInXDPBesideANarrowOrAMappedOne(t *testing.T) {
	r := newRig(t, dataplane.XDP, false)
	r.usePins()
	r.open()
	r.run(r.gateway, "ip route add 198.51.100.2 dev a mtu 1000")
	narrow, atNarrow := r.tunnel(r.siteA, "198.51.100.2:6000")
	mapped, atMapped := r.tunnel(r.siteA, "[2001:db8:a::2]:6001")
	mapped.Mapped = true
	wide, atWide := r.tunnel(r.siteA, "[2001:db8:a::2]:6002")
	r.put(narrow, mapped, wide)
	check.OK(t, r.engine.Close())
	for _, payload := range [][]byte{media.Noise(1400, 1), []byte("not IP")} {
		r.send(payload)
		r.expect(atWide, payload)
	}
	r.expectSentinelNext(staysInXDP, atNarrow, atMapped, atWide) // With the engine closed, there is no other way.
}

// A link that is kept is one that the driver does not restart.
func TestAStandbyNodeKeepsItsLinkThroughEveryChangeOfRole(t *testing.T) {
	r := newRig(t, dataplane.XDP, false)
	r.usePins()
	r.options.Interfaces = []string{"mb2"}
	leg, receiver := r.tunnel(r.siteA, "198.51.100.2:6000")
	check.OK(t, dataplane.Standby(r.options))
	link := check.Must(r.gateway.XDPLink("mb2"))
	for n := range 2 {
		r.open()
		r.put(leg)
		r.send(media.Voice(n))
		r.expect(receiver, media.Voice(n))
		r.expectNoUserSpace()
		check.OK(t, r.engine.Close())
		check.OK(t, dataplane.Standby(r.options))
		r.send([]byte("on standby"))
		r.awaitUnforwarded([]byte("on standby"))
		check.Equal(t, "the link", check.Must(r.gateway.XDPLink("mb2")), link)
	}

	// The voice of the second round was the sentinel for the first standby, and this is for the second.
	r.open()
	r.put(leg)
	r.expectNoMore(receiver)
	check.OK(t, r.engine.Close())
	check.OK(t, dataplane.Standby(r.options))

	check.OK(t, dataplane.Unload(r.options.PinDir))
	_, err := r.gateway.XDPLink("mb2")
	check.Is(t, "the link after Unload", err, os.ErrNotExist)
}

func TestABridgePortThatDoesNotForwardTakesNoMB2U(t *testing.T) {
	r := newRig(t, dataplane.XDP, false)
	r.runWithUndo("ip link add br0 up type bridge", "ip link del br0")
	r.run(r.gateway, "ip address flush mb2\n ip link set mb2 master br0\n ip address add 192.0.2.1/24 dev br0")
	r.expectRefusal("br0 is a bridge, which has no XDP; name its ports in xdp.interfaces")
	r.options.Interfaces = []string{"mb2"}
	r.open()
	leg, receiver := r.tunnel(r.siteA, "198.51.100.2:6000")
	r.put(leg)
	r.awaitEnginePath(receiver)
	r.discardUpToSentinel(receiver)

	r.run(r.gateway, "ip link set mb2 type bridge_slave state 1") // Listening, as spanning tree would have it.
	r.awaitLegPaths("socket: MB2-U arrives by sockets: mb2 is on standby")
	tap := check.Close(t, check.Must(r.gateway.Tap("mb2")))
	r.send(media.Voice(1))
	r.sendFrom(r.sender, port+1, []byte("after it"))
	check.Eventually(t, "the gateway has dealt with the voice, and come to the next frame", func() bool {
		return slices.ContainsFunc(tap.Frames(), func(frame []byte) bool {
			return bytes.HasSuffix(frame, []byte("after it"))
		})
	})

	r.run(r.gateway, "ip link set mb2 type bridge_slave state 3") // Forwarding.
	r.awaitLegPaths("xdp")
	r.expectNoMore(receiver)
}
