package dataplane_test

import (
	"bytes"
	"net"
	"os"
	"slices"
	"testing"
	"time"

	"github.com/gopacket/gopacket/layers"

	"github.com/msf-gateway/msf/dataplane"
	"github.com/msf-gateway/msf/test/check"
	"github.com/msf-gateway/msf/test/media"
	"github.com/msf-gateway/msf/test/netlab"
)

// Past 1,472 bytes the AS fragments, and past each leg's limit the gateway must.
func TestTunnelsDeliverLargePayloadsWhole(t *testing.T) {
	bothEngines(t, func(r *rig) {
		r.setMTU(r.gateway, "a", 1300)
		narrow4, atNarrow4 := r.tunnel(r.siteA, "198.51.100.2:6000")
		narrow6, atNarrow6 := r.tunnel(r.siteA, "[2001:db8:a::2]:6000")
		wide, atWide := r.tunnel(r.siteB, "203.0.113.2:6000")
		r.put(narrow4, wide, narrow6)
		for i, length := range []int{1252, 1253, 1272, 1273, 1304, 1305, 1452, 1453, 1472, 1473, 9000, 65000} {
			payload := media.Noise(length, 1)
			r.send(payload)
			r.expect(atNarrow4, payload)
			r.expect(atNarrow6, payload)
			r.expect(atWide, payload)
			if i == 0 {
				r.expectNoUserSpace()
			}
		}
		r.expectNoMore(atNarrow4, atNarrow6, atWide)
	})
}

// The receiver's kernel checks the fragments, by putting them together.
func TestMulticastOverTheMTUIsDeliveredWhole(t *testing.T) {
	bothEngines(t, func(r *rig) {
		r.setMTU(r.gateway, "b", 1300)
		r.put(dataplane.Leg{Interface: "b", Mapped: true})
		joined := []*net.UDPConn{r.join(r.siteB, channel4), r.join(r.siteB, channel6)}
		var want dataplane.Tally
		for _, length := range []int{1275, 1276, 1277, 1299, 1300, 1301, 1400, 9000, 65000} {
			for i, channel := range []dataplane.Channel{channel4, channel6} {
				headersOnly, _ := inner(channel, nil)
				payload := media.Noise(length-len(headersOnly), 1)
				sent, _ := inner(channel, payload)
				r.send(sent)
				r.expect(joined[i], payload)
				want.Add(dataplane.Tally{Packets: 1, Bytes: uint64(length)})
			}
			if length <= 1300 {
				r.expectNoUserSpace()
			}
		}
		r.expectSent(want)
		r.expectNoMore(joined...)
	})
}

func TestWhatCannotBeSentWholeIsCounted(t *testing.T) {
	r := newRig(t, dataplane.XDP, true)
	r.open()
	overIPv4, _ := r.tunnel(r.siteA, "198.51.100.2:6000")
	overIPv6, receiver := r.tunnel(r.siteA, "[2001:db8:a::2]:6000")
	r.put(overIPv4, overIPv6)
	longest := media.Noise(65527, 1)
	r.send(longest)
	r.expect(receiver, longest)
	r.expectDrops("too_big", 1)
}

func TestJumboFrames(t *testing.T) {
	for _, kind := range []dataplane.Kind{dataplane.Socket, dataplane.Auto} {
		t.Run(string(kind), func(t *testing.T) {
			r := newRig(t, kind, false)
			for name, host := range map[string]*netlab.Host{"mb2": r.as, "a": r.siteA} {
				r.setMTU(r.gateway, name, 9000)
				r.setMTU(host, "eth0", 9000)
			}
			r.open()
			check.Equal(t, "XDP is in use", r.engine.Kind() == dataplane.XDP, kind == dataplane.Auto)
			overIPv4, atIPv4 := r.tunnel(r.siteA, "198.51.100.2:6000")
			overIPv6, atIPv6 := r.tunnel(r.siteA, "[2001:db8:a::2]:6000")
			r.put(overIPv4, overIPv6)
			for _, length := range []int{101, 3000, 3400, 3478, 3479, 3700, 3800, 4096, 4097, 8952, 8972} {
				r.send(media.Noise(length, 1))
				r.expect(atIPv4, media.Noise(length, 1))
				r.expect(atIPv6, media.Noise(length, 1))
				if length <= 3000 {
					r.expectNoUserSpace()
				}
			}
		})
	}
}

// Site A is a router here, with a narrow link behind it. It fragments IPv4, and for
// IPv6 the gateway must learn to.
func TestTunnelsCrossANarrowPath(t *testing.T) {
	bothEngines(t, func(r *rig) {
		far := check.Close(r, check.Must(netlab.NewHost()))
		check.OK(r, netlab.Connect(
			netlab.End{Host: r.siteA, Name: "far", Addrs: []string{"100.64.0.1/24", "2001:db8:f::1/64"}},
			netlab.End{Host: far, Name: "eth0", Addrs: []string{"100.64.0.2/24", "2001:db8:f::2/64"}},
		))
		r.setMTU(r.siteA, "far", 1280)
		for _, forwarding := range []string{"ipv4/ip_forward", "ipv6/conf/all/forwarding"} {
			check.OK(r, r.siteA.Do(func() error { return os.WriteFile("/proc/sys/net/"+forwarding, []byte("1"), 0) }))
		}
		check.OK(r, r.gateway.Route(prefix("100.64.0.0/24"), addr("198.51.100.2")))
		check.OK(r, far.Route(prefix("198.51.100.0/24"), addr("100.64.0.1")))
		check.OK(r, r.gateway.Route(prefix("2001:db8:f::/64"), addr("2001:db8:a::2")))
		check.OK(r, far.Route(prefix("2001:db8:a::/64"), addr("2001:db8:f::1")))

		overIPv4, atIPv4 := r.tunnel(far, "100.64.0.2:6000")
		overIPv6, atIPv6 := r.tunnel(far, "[2001:db8:f::2]:6000")
		r.put(overIPv4, overIPv6)
		large := media.Noise(1400, 1)
		check.Eventually(r, "a large packet arrives whole over IPv6", func() bool {
			r.send(large)
			r.expect(atIPv4, large)
			got, _ := r.receive(atIPv6, 50*time.Millisecond)
			return bytes.Equal(got, large)
		})
	})
}

// Fragments with one identification would be put together, whatever their bearers.
func TestTunnelPacketsHaveTheirOwnIdentifications(t *testing.T) {
	r := newRig(t, dataplane.XDP, false)
	r.open()
	leg, receiver := r.tunnel(r.siteA, "198.51.100.2:6000")
	tap := r.tap(r.siteA)
	ids := map[uint16]bool{}
	for _, legs := range [][]dataplane.Leg{{leg}, {leg, leg}} {
		r.put(legs...)
		r.sendBurst(slices.Repeat([][]byte{media.Voice(1)}, 4))
		for range 4 * len(legs) {
			r.expect(receiver, media.Voice(1))
		}
	}
	for _, p := range mediaOn(tap) {
		ip, _ := p.NetworkLayer().(*layers.IPv4)
		ids[ip.Id] = true
	}
	check.Equal(r, "different identifications", len(ids), 12)
}
