package floating_test

import (
	"bytes"
	"context"
	"net"
	"net/netip"
	"os"
	"slices"
	"sync"
	"testing"

	"github.com/gopacket/gopacket"
	"github.com/gopacket/gopacket/layers"

	"github.com/msf-gateway/msf/msfu/internal/floating"
	"github.com/msf-gateway/msf/test/check"
	"github.com/msf-gateway/msf/test/media"
	"github.com/msf-gateway/msf/test/need"
	"github.com/msf-gateway/msf/test/netlab"
)

func TestMain(m *testing.M) { os.Exit(netlab.Isolate(m.Run)) }

const link = floating.Interface("mb2")

// announce adds and announces an address. It returns the Ethernet address of the link, and
// the first frame with a given layer that reaches a neighbour in another namespace.
func announce(t *testing.T, addr netip.Addr, layer gopacket.LayerType) (mac net.HardwareAddr, frame []byte) {
	node, err := netlab.Self()
	need.Met(t, "network namespaces", err)
	check.Close(t, node)
	neighbour := check.Close(t, check.Must(netlab.NewHost()))
	check.OK(t, netlab.Connect(netlab.End{Host: node, Name: string(link)}, netlab.End{Host: neighbour, Name: "eth0"}))
	t.Cleanup(func() { check.OK(t, node.OnLink(string(link), node.Netlink.LinkDel)) })
	tap := check.Close(t, check.Must(neighbour.Tap("eth0")))

	check.OK(t, link.Add(addr))
	ctx, cancel := context.WithCancel(t.Context())
	var announcer sync.WaitGroup
	announcer.Go(func() { link.Announce(ctx, addr, func(err error) { t.Error(err) }) })
	defer announcer.Wait()
	defer cancel()

	check.Eventually(t, "an announcement arrives", func() bool {
		for _, frame = range tap.Frames() {
			if gopacket.NewPacket(frame, layers.LayerTypeEthernet, gopacket.Default).Layer(layer) != nil {
				return true
			}
		}
		return false
	})
	return check.Must(net.InterfaceByName(string(link))).HardwareAddr, frame
}

func TestAnIPv4AddressIsAnnouncedByARP(t *testing.T) {
	addr := netip.MustParseAddr("192.0.2.1")
	mac, frame := announce(t, addr, layers.LayerTypeARP)

	ethernet := slices.Concat(bytes.Repeat([]byte{0xFF}, 6), mac, []byte{0x08, 0x06})
	requestHeader := []byte{0, 1, 0x08, 0x00, 6, 4, 0, 1}
	sender := slices.Concat(mac, addr.AsSlice())
	target := slices.Concat(make([]byte, 6), addr.AsSlice())
	check.Equal(t, "the frame", frame, slices.Concat(ethernet, requestHeader, sender, target))
}

func TestAnIPv6AddressIsAnnouncedByANeighborAdvertisement(t *testing.T) {
	addr := netip.MustParseAddr("2001:db8::1")
	mac, frame := announce(t, addr, layers.LayerTypeICMPv6NeighborAdvertisement)

	ethernet := slices.Concat([]byte{0x33, 0x33, 0, 0, 0, 1}, mac, []byte{0x86, 0xDD})
	ip := &layers.IPv6{
		Version:    6,
		NextHeader: layers.IPProtocolICMPv6,
		HopLimit:   255,
		SrcIP:      addr.AsSlice(),
		DstIP:      net.IPv6linklocalallnodes,
	}
	icmp := &layers.ICMPv6{TypeCode: layers.CreateICMPv6TypeCode(layers.ICMPv6TypeNeighborAdvertisement, 0)}
	check.OK(t, icmp.SetNetworkLayerForChecksum(ip))
	overrideOnly := []byte{0x20, 0, 0, 0}
	targetLinkLayerOption := slices.Concat([]byte{2, 1}, mac)
	body := slices.Concat(overrideOnly, addr.AsSlice(), targetLinkLayerOption)
	want := slices.Concat(ethernet, media.Serialize(ip, icmp, gopacket.Payload(body)))

	copy(want[15:18], frame[15:18]) // The kernel chooses the flow label.
	check.Equal(t, "the frame", frame, want)
}
