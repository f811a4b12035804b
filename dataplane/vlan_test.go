//go:build vm

package dataplane_test

import (
	"fmt"
	"net"
	"net/netip"
	"slices"
	"testing"

	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"

	"github.com/msf-gateway/msf/dataplane"
	"github.com/msf-gateway/msf/test/check"
	"github.com/msf-gateway/msf/test/media"
	"github.com/msf-gateway/msf/test/netlab"
)

// These need a kernel with VLAN devices. test/vm runs them in one.

// vlan stacks VLANs on both ends of a link, the outermost first. Those under 100 are 802.1ad. The
// innermost gets addresses as in addHost. It returns its name at the gateway and at the host.
func (r *rig) vlan(link string, host *netlab.Host, net4, net6 string, ids ...int) (names [2]string) {
	names = [2]string{link, "eth0"}
	for end, h := range []*netlab.Host{r.gateway, host} {
		for _, id := range ids {
			names[end] = r.addVLAN(h, names[end], id)
		}
		check.OK(r, h.AddAddr(names[end], prefix(fmt.Sprint(net4, end+1, "/24"))))
		check.OK(r, h.AddAddr(names[end], prefix(fmt.Sprint(net6, end+1, "/64"))))
	}
	return names
}

func (r *rig) addVLAN(host *netlab.Host, parent string, id int) (name string) {
	vlan := &netlink.Vlan{
		LinkAttrs:    netlink.NewLinkAttrs(),
		VlanId:       id,
		VlanProtocol: netlink.VLAN_PROTOCOL_8021Q,
		EgressQosMap: map[uint32]uint32{0: 5},
	}
	if id < 100 {
		vlan.VlanProtocol = netlink.VLAN_PROTOCOL_8021AD
	}
	vlan.ParentIndex = r.link(host, parent).Attrs().Index
	vlan.Name = fmt.Sprint(parent, ".", id)
	check.OK(r, host.Netlink.LinkAdd(vlan))
	check.OK(r, host.SetUp(vlan.Name, true))
	return vlan.Name
}

// taggedRig has MB2-U arrive on VLANs.
func taggedRig(t *testing.T, kind dataplane.Kind, ipv6, offload bool, ids ...int) *rig {
	r := newRig(t, kind, ipv6)
	for link, host := range map[string]*netlab.Host{"mb2": r.as, "a": r.siteA, "b": r.siteB} {
		check.OK(t, r.gateway.SetTagOffload(link, offload))
		check.OK(t, host.SetTagOffload("eth0", offload))
	}
	r.vlan("mb2", r.as, "100.64.1.", "2001:db8:11::", ids...)
	r.options.Addr = addr("100.64.1.1")
	if ipv6 {
		r.options.Addr = addr("2001:db8:11::1")
	}
	r.sender = r.listenAsAS()
	r.open()
	return r
}

func (r *rig) putFromAnyone(legs ...dataplane.Leg) {
	b := bearer(legs...)
	b.Senders = []netip.Prefix{prefix("0.0.0.0/0"), prefix("::/0")}
	check.OK(r, r.engine.Put(port, b))
}

func TestVLANsInAndOut(t *testing.T) {
	tests := []struct {
		kind          dataplane.Kind
		ipv6, offload bool
		in            []int
	}{
		{kind: dataplane.Socket, offload: true, in: []int{100}},
		{kind: dataplane.Socket, ipv6: true, in: []int{7, 100}},
		{kind: dataplane.XDP, offload: true, in: []int{100}},
		{kind: dataplane.XDP, ipv6: true, in: []int{100}},
		{kind: dataplane.XDP, ipv6: true, offload: true, in: []int{7, 4094}},
		{kind: dataplane.XDP, in: []int{7, 4094}},
		{kind: dataplane.XDP, ipv6: true, in: []int{107, 4094}},
	}
	for _, c := range tests {
		t.Run(fmt.Sprintf("%s/IPv6=%t/offload=%t/%v", c.kind, c.ipv6, c.offload, c.in), func(t *testing.T) {
			r := taggedRig(t, c.kind, c.ipv6, c.offload, c.in...)
			r.expectLegsOnVLANs()
		})
	}
}

// expectLegsOnVLANs sends on tunnels with no tag, one and two, and on a multicast leg with one.
func (r *rig) expectLegsOnVLANs() {
	r.vlan("a", r.siteA, "100.64.2.", "2001:db8:12::", 200)
	r.vlan("a", r.siteA, "100.64.3.", "2001:db8:13::", 8, 300)
	n6 := r.vlan("b", r.siteB, "100.64.4.", "2001:db8:14::", 400)

	legs := []dataplane.Leg{{Interface: n6[0], Mapped: true}}
	var receivers []*net.UDPConn
	tunnelEnds := []struct{ to, device string }{
		{"198.51.100.2:6000", "eth0"},
		{"100.64.2.2:6000", "eth0.200"},
		{"[2001:db8:12::2]:6000", "eth0.200"},
		{"100.64.3.2:6000", "eth0.8.300"},
		{"[2001:db8:13::2]:6000", "eth0.8.300"},
	}
	for _, end := range tunnelEnds {
		leg, receiver := r.tunnel(r.siteA, end.to)
		// A socket bound to the VLAN gets nothing that came untagged.
		raw := check.Must(receiver.SyscallConn())
		check.OK(r, raw.Control(func(fd uintptr) { check.OK(r, unix.BindToDevice(int(fd), end.device)) }))
		legs = append(legs, leg)
		receivers = append(receivers, receiver)
	}
	r.putFromAnyone(legs...)
	r.awaitLegs(len(legs))

	for _, channel := range []dataplane.Channel{channel4, channel6} {
		joined := check.Close(r, check.Must(r.siteB.Join(n6[1], channel.Source, channel.Group, innerPort)))
		for _, length := range []int{0, 73, 1390} {
			sent, _ := inner(channel, media.Noise(length, 1))
			r.send(sent)
			r.expect(joined, media.Noise(length, 1))
			for _, receiver := range receivers {
				r.expect(receiver, sent)
			}
		}
	}
	r.expectSentinelNext(staysInXDP, receivers...)
	r.expectNoUserSpace()
}

func TestOtherVLANsAreNotTaken(t *testing.T) {
	for _, kind := range []dataplane.Kind{dataplane.Socket, dataplane.XDP} {
		t.Run(string(kind), func(t *testing.T) {
			r := taggedRig(t, kind, false, false, 100)
			leg, receiver := r.tunnel(r.siteA, "198.51.100.2:6000")
			r.putFromAnyone(leg)
			tap := r.tap(r.as)
			framer := r.framer()

			// Each list of VLANs has the outermost first.
			for _, vlans := range [][]byte{{101}, {101, 100}, {100, 101}} {
				frame := framer([]byte("foreign"))
				for _, vlan := range slices.Backward(vlans) {
					frame = withTag(frame, 0, vlan)
				}
				check.OK(t, tap.Send(frame))
			}
			ours := withTag(framer([]byte("ours, with a priority")), 5, 100)
			check.OK(t, tap.Send(ours))

			r.expect(receiver, []byte("ours, with a priority"))
			r.expectSentinelNext(staysInXDP, receiver)
			r.expectNoUserSpace()
		})
	}
}

// The receiving kernel has taken the outer tag off by the time a tap sees the frame.
func TestAVLANsPriorityIsWritten(t *testing.T) {
	bothEngines(t, func(r *rig) {
		r.vlan("a", r.siteA, "100.64.3.", "2001:db8:13::", 8, 300)
		leg, receiver := r.tunnel(r.siteA, "100.64.3.2:6000")
		r.put(leg)
		r.awaitLegs(1)
		tap := r.tap(r.siteA)
		r.send(media.Voice(1))
		r.expect(receiver, media.Voice(1))
		tag := mediaOn(tap)[0].Data()[etherTypeAt:][:4]
		check.Equal(r, "the inner tag, with priority 5 and VLAN 300", fmt.Sprintf("%x", tag), "8100a12c")
	})
}

// For IPv4 the kernel derives a packet's priority from its DSCP, and the VLAN maps that into the tag.
func TestAVLANsPriorityFollowsTheDSCPAsTheKernelDoes(t *testing.T) {
	bothEnginesOnce(t, func(r *rig) {
		names := r.vlan("a", r.siteA, "100.64.3.", "2001:db8:13::", 8, 300)
		r.run(r.gateway, "ip link set "+names[0]+" type vlan egress-qos-map 0:1 2:2 4:4 6:6")
		overIPv4, atIPv4 := r.tunnel(r.siteA, "100.64.3.2:6000")
		overIPv6, atIPv6 := r.tunnel(r.siteA, "[2001:db8:13::2]:6000")
		tap := r.tap(r.siteA)
		for dscp, priority := range map[uint8]byte{0: 1, 10: 2, 36: 6, 40: 1, 46: 4} {
			b := bearer(overIPv4, overIPv6)
			b.Marked = true
			b.DSCP = dscp
			check.OK(r, r.engine.Put(port, b))
			r.awaitLegs(2)
			r.send(media.Voice(1))
			r.expect(atIPv4, media.Voice(1))
			r.expect(atIPv6, media.Voice(1))
			got := map[int]byte{}
			for _, packet := range mediaOn(tap) {
				headerLength := len(packet.NetworkLayer().LayerContents())
				got[headerLength] = packet.Data()[etherTypeAt+2] >> 5
			}
			what := fmt.Sprint("the priorities for DSCP ", dscp, ", by the length of the IP header")
			check.Equal(r, what, got, map[int]byte{20: priority, 40: 1})
		}
	})
}
