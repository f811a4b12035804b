package dataplane_test

import (
	"fmt"
	"net"
	"net/netip"
	"slices"

	"github.com/gopacket/gopacket"
	"github.com/gopacket/gopacket/layers"
	"golang.org/x/sys/unix"

	"github.com/msf-gateway/msf/dataplane"
	"github.com/msf-gateway/msf/test/check"
	"github.com/msf-gateway/msf/test/media"
	"github.com/msf-gateway/msf/test/netlab"
)

// The rig's tools for what lies below a socket.

// Lengths and offsets in an untagged Ethernet frame whose IP header has no options.
const (
	etherTypeAt    = 12
	ethernetHeader = 14

	ipv4IDAt       = ethernetHeader + 4
	ipv4ProtocolAt = ethernetHeader + 9
	ipv4ChecksumAt = ethernetHeader + 10
	udpOverIPv4At  = ethernetHeader + 20

	ipv6PayloadLengthAt = ethernetHeader + 4
	ipv6NextHeaderAt    = ethernetHeader + 6
	udpOverIPv6At       = ethernetHeader + 40

	// udpChecksumOffset counts from the UDP header.
	udpChecksumOffset = 6
)

// withTag returns a frame with one more 802.1Q tag, outside any that it has.
func withTag(frame []byte, priority, vlan byte) []byte {
	return slices.Insert(frame, etherTypeAt, 0x81, 0x00, priority<<5, vlan)
}

func (r *rig) tap(host *netlab.Host) *netlab.Tap { return check.Close(r, check.Must(host.Tap("eth0"))) }

// framer returns a function that makes the frame in which the AS would send a payload.
func (r *rig) framer() func(payload []byte) []byte {
	ether := &layers.Ethernet{
		SrcMAC:       []byte{2, 0, 0, 0, 0, 1},
		DstMAC:       r.link(r.gateway, "mb2").Attrs().HardwareAddr,
		EthernetType: layers.EthernetTypeIPv6,
	}
	if r.options.Addr.Is4() {
		ether.EthernetType = layers.EthernetTypeIPv4
	}
	from := netip.AddrPortFrom(r.options.Addr.Next(), 9)
	to := netip.AddrPortFrom(r.options.Addr, port)
	return func(payload []byte) []byte {
		return media.Serialize(ether, gopacket.Payload(media.Packet(from, to, payload)))
	}
}

// sendBurst sends payloads of one length, or a shorter last one, in a single call.
func (r *rig) sendBurst(payloads [][]byte) {
	r.Helper()
	segments := netlab.Segments(len(payloads[0]))
	to := netip.AddrPortFrom(r.options.Addr, port)
	_, _, err := r.sender.WriteMsgUDPAddrPort(slices.Concat(payloads...), segments, to)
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
		for {
			n, err := unix.Read(int(fd), buffer)
			if err != nil {
				return
			}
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
		var sent []dataplane.Tally
		for _, leg := range r.usage().Legs {
			sent = append(sent, leg.Sent)
		}
		return slices.Equal(sent, want)
	})
}
