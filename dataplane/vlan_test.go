//go:build vm

package dataplane_test

import (
	"errors"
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

// vlan stacks VLANs on both ends of a link, the outermost first. Those under 100 are
// 802.1ad. The innermost gets addresses as in attach, and its name is returned for each end.
func (r *rig) vlan(link string, host *netlab.Host, net4, net6 string, ids ...int) (names [2]string) {
	names = [2]string{link, "eth0"}
	for end, h := range []*netlab.Host{r.gateway, host} {
		for _, id := range ids {
			v := &netlink.Vlan{LinkAttrs: netlink.NewLinkAttrs(), VlanId: id, VlanProtocol: netlink.VLAN_PROTOCOL_8021Q, EgressQosMap: map[uint32]uint32{0: 5}}
			if id < 100 {
				v.VlanProtocol = netlink.VLAN_PROTOCOL_8021AD
			}
			v.ParentIndex = check.Must(h.Netlink.LinkByName(names[end])).Attrs().Index
			v.Name = fmt.Sprint(names[end], ".", id)
			check.OK(r, errors.Join(h.Netlink.LinkAdd(v), h.SetUp(v.Name, true)))
			names[end] = v.Name
		}
		check.OK(r, errors.Join(h.AddAddr(names[end], prefix(fmt.Sprint(net4, end+1, "/24"))), h.AddAddr(names[end], prefix(fmt.Sprint(net6, end+1, "/64")))))
	}
	return names
}

// taggedRig has MB2-U arrive on VLANs.
func taggedRig(t *testing.T, kind dataplane.Kind, ipv6, offload bool, ids ...int) *rig {
	r := newRig(t, kind, ipv6)
	for link, host := range map[string]*netlab.Host{"mb2": r.as, "a": r.siteA, "b": r.siteB} {
		check.OK(t, errors.Join(r.gateway.SetTagOffload(link, offload), host.SetTagOffload("eth0", offload)))
	}
	r.vlan("mb2", r.as, "100.64.1.", "2001:db8:11::", ids...)
	r.options.Addr = addr("100.64.1.1")
	if ipv6 {
		r.options.Addr = addr("2001:db8:11::1")
	}
	r.sender = r.listen(r.as, netip.AddrPortFrom(r.options.Addr.Next(), 0))
	r.open()
	return r
}

func (r *rig) putFromAnyone(legs ...dataplane.Leg) {
	b := bearer(legs...)
	b.Senders = []netip.Prefix{prefix("0.0.0.0/0"), prefix("::/0")}
	check.OK(r, r.engine.Put(port, b))
}

func TestVLANsInAndOut(t *testing.T) {
	for _, c := range []struct {
		kind          dataplane.Kind
		ipv6, offload bool
		in            []int
	}{
		{dataplane.Socket, false, true, []int{100}},
		{dataplane.Socket, true, false, []int{7, 100}},
		{dataplane.XDP, false, true, []int{100}},
		{dataplane.XDP, true, false, []int{100}},
		{dataplane.XDP, true, true, []int{7, 4094}},
		{dataplane.XDP, false, false, []int{7, 4094}},
		{dataplane.XDP, true, false, []int{107, 4094}},
	} {
		t.Run(fmt.Sprintf("%s/IPv6=%t/offload=%t/%v", c.kind, c.ipv6, c.offload, c.in), func(t *testing.T) {
			r := taggedRig(t, c.kind, c.ipv6, c.offload, c.in...)
			r.vlan("a", r.siteA, "100.64.2.", "2001:db8:12::", 200)
			r.vlan("a", r.siteA, "100.64.3.", "2001:db8:13::", 8, 300)
			n6 := r.vlan("b", r.siteB, "100.64.4.", "2001:db8:14::", 400)
			legs := []dataplane.Leg{{Interface: n6[0], Mapped: true}}
			var receivers []*net.UDPConn
			for _, to := range []string{"198.51.100.2:6000", "100.64.2.2:6000", "[2001:db8:12::2]:6000", "100.64.3.2:6000", "[2001:db8:13::2]:6000"} {
				leg, receiver := r.tunnel(r.siteA, to)
				legs = append(legs, leg)
				receivers = append(receivers, receiver)
			}
			// A socket bound to the VLAN gets nothing that came untagged.
			for i, device := range []string{"eth0", "eth0.200", "eth0.200", "eth0.8.300", "eth0.8.300"} {
				check.OK(t, check.Must(receivers[i].SyscallConn()).Control(func(fd uintptr) { check.OK(t, unix.BindToDevice(int(fd), device)) }))
			}
			r.putFromAnyone(legs...)
			r.awaitLegs(len(legs))
			for _, channel := range []dataplane.Channel{channel4, channel6} {
				joined := check.Close(t, check.Must(r.siteB.Join(n6[1], channel.Source, channel.Group, innerPort)))
				for _, length := range []int{0, 73, 1390} {
					sent, _ := inner(channel, media.Noise(length, 1))
					r.send(sent)
					r.expect(joined, media.Noise(length, 1))
					for _, receiver := range receivers {
						r.expect(receiver, sent)
					}
				}
			}
			r.expectNoMore(receivers...)
			r.expectNoHelp()
		})
	}
}

func TestOtherVLANsAreNotTaken(t *testing.T) {
	for _, kind := range []dataplane.Kind{dataplane.Socket, dataplane.XDP} {
		t.Run(string(kind), func(t *testing.T) {
			r := taggedRig(t, kind, false, false, 100)
			leg, receiver := r.tunnel(r.siteA, "198.51.100.2:6000")
			r.putFromAnyone(leg)
			tap := r.tap(r.as)
			framer := r.framer()
			for _, tags := range [][]byte{{0x81, 0, 0, 101}, {0x81, 0, 0, 101, 0x81, 0, 0, 100}, {0x81, 0, 0, 100, 0x81, 0, 0, 101}} {
				check.OK(t, tap.Send(slices.Insert(framer([]byte("foreign")), 12, tags...)))
			}
			check.OK(t, tap.Send(slices.Insert(framer([]byte("ours, with a priority")), 12, 0x81, 0, 0xA0, 100)))
			r.expect(receiver, []byte("ours, with a priority"))
			r.expectNoMore(receiver)
			r.expectNoHelp()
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
		check.Equal(r, "the inner tag", fmt.Sprintf("%x", mediaOn(tap)[0].Data()[12:16]), "8100a12c")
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
				got[len(packet.NetworkLayer().LayerContents())] = packet.Data()[14] >> 5
			}
			check.Equal(r, fmt.Sprint("the priorities for DSCP ", dscp, ", by the length of the IP header"), got, map[int]byte{20: priority, 40: 1})
		}
	})
}
