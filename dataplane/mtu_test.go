package dataplane_test

import (
	"testing"

	"github.com/vishvananda/netlink"

	"github.com/msf-gateway/msf/dataplane"
	"github.com/msf-gateway/msf/test/check"
	"github.com/msf-gateway/msf/test/media"
)

func (r *rig) setMTU(link string, mtu int) {
	check.OK(r, r.gateway.OnLink(link, func(l netlink.Link) error { return r.gateway.Netlink.LinkSetMTU(l, mtu) }))
}

// Past 1,472 bytes the AS fragments, and past each leg's limit the gateway must.
func TestTunnelsDeliverLargePayloadsWhole(t *testing.T) {
	bothEngines(t, func(r *rig) {
		r.setMTU("a", 1300)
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
				r.expectNoHelp()
			}
		}
		r.expectNoMore(atNarrow4, atNarrow6, atWide)
	})
}

func TestMulticastOverTheMTUIsCountedAndNeverCut(t *testing.T) {
	bothEngines(t, func(r *rig) {
		r.setMTU("b", 1300)
		receiver := r.join(r.siteB, channel4)
		r.put(dataplane.Leg{Interface: "b", Mapped: true})
		for _, length := range []int{1273, 1272} {
			sent, _ := inner(channel4, media.Noise(length, 1))
			r.send(sent)
		}
		r.expect(receiver, media.Noise(1272, 1))
		r.expectDrops("too_big", 1)
	})
}
