package dataplane_test

import (
	"fmt"
	"net"
	"net/netip"
	"slices"

	"github.com/gopacket/gopacket"
	"github.com/gopacket/gopacket/layers"
	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"

	"github.com/msf-gateway/msf/dataplane"
	"github.com/msf-gateway/msf/test/check"
	"github.com/msf-gateway/msf/test/media"
	"github.com/msf-gateway/msf/test/netlab"
)

// The rig's tools for what lies below a socket.

func (r *rig) tap(host *netlab.Host) *netlab.Tap { return check.Close(r, check.Must(host.Tap("eth0"))) }

// framer returns a function that makes the frame in which the AS would send a payload.
func (r *rig) framer() func(payload []byte) []byte {
	ether := &layers.Ethernet{SrcMAC: []byte{2, 0, 0, 0, 0, 1}, EthernetType: layers.EthernetTypeIPv6}
	if r.options.Addr.Is4() {
		ether.EthernetType = layers.EthernetTypeIPv4
	}
	check.OK(r, r.gateway.OnLink("mb2", func(l netlink.Link) error { ether.DstMAC = l.Attrs().HardwareAddr; return nil }))
	return func(payload []byte) []byte {
		from := netip.AddrPortFrom(r.options.Addr.Next(), 9)
		to := netip.AddrPortFrom(r.options.Addr, port)
		return media.Serialize(ether, gopacket.Payload(media.Packet(from, to, payload)))
	}
}

// sendBurst sends payloads of one length, or a shorter last one, in a single call.
func (r *rig) sendBurst(payloads [][]byte) {
	r.Helper()
	_, _, err := r.sender.WriteMsgUDPAddrPort(slices.Concat(payloads...), netlab.Segments(len(payloads[0])), netip.AddrPortFrom(r.options.Addr, port))
	check.OK(r, err)
}

// mediaOn returns the UDP packets that a tap has seen arrive.
func mediaOn(tap *netlab.Tap) (packets []gopacket.Packet) {
	for _, frame := range tap.Frames() {
		p := gopacket.NewPacket(frame, layers.LayerTypeEthernet, gopacket.Default)
		if p.Layer(layers.LayerTypeUDP) != nil {
			packets = append(packets, p)
		}
	}
	return packets
}

// drain returns what is waiting at a socket.
func (r *rig) drain(conn *net.UDPConn) (datagrams [][]byte) {
	raw := check.Must(conn.SyscallConn())
	buffer := make([]byte, 1<<16)
	check.OK(r, raw.Control(func(fd uintptr) {
		for n, err := unix.Read(int(fd), buffer); err == nil; n, err = unix.Read(int(fd), buffer) {
			datagrams = append(datagrams, slices.Clone(buffer[:n]))
		}
	}))
	return datagrams
}

func (r *rig) usage() dataplane.Usage {
	usage, _ := r.engine.Usage(port)
	return usage
}

// expectSent waits until the bearer's legs have counted just so much.
func (r *rig) expectSent(want ...dataplane.Tally) {
	r.Helper()
	check.Eventually(r, fmt.Sprint("the legs have counted ", want), func() bool {
		return slices.EqualFunc(r.usage().Legs, want, func(leg dataplane.LegUsage, t dataplane.Tally) bool { return leg.Sent == t })
	})
}
