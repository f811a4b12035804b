package floating

import (
	"context"
	"encoding/binary"
	"fmt"
	"net"
	"net/netip"
	"time"

	"github.com/mdlayher/arp"
	"github.com/mdlayher/ndp"
	"golang.org/x/sys/unix"

	"github.com/msf-gateway/msf/internal/backoff"
)

const (
	// carrierWatch is how long after a takeover a link's return is answered with announcements.
	// Later, the address may be another node's by the time that the link is back.
	carrierWatch        = 30 * time.Second
	carrierPollInterval = 50 * time.Millisecond

	macLength = 6
)

// schedule says when each announcement of a series is due, counted from the first.
var schedule = [...]time.Duration{
	0,
	50 * time.Millisecond,
	250 * time.Millisecond,
	1250 * time.Millisecond,
	2250 * time.Millisecond,
	4250 * time.Millisecond,
}

// series is the progress through the schedule.
type series struct {
	began time.Time
	sent  int
}

func (s *series) hasBegun() bool   { return s.sent > 0 }
func (s *series) isComplete() bool { return s.sent == len(schedule) }
func (s *series) isUnderWay() bool { return s.hasBegun() && !s.isComplete() }
func (s *series) isDue() bool      { return !s.isComplete() && time.Since(s.began) >= schedule[s.sent] }

// Announce tells the neighbours that the address is here: at once, and again for a few seconds,
// since a frame may be lost and a neighbour ignores an update of an entry that it has just learnt.
// It starts over when the carrier returns, as it does after a driver has taken a first XDP program.
// It calls failed at the end of a series whose last announcement could not be sent.
func (i Interface) Announce(ctx context.Context, addr netip.Addr, failed func(error)) {
	watchEnds := time.Now().Add(carrierWatch)
	var progress series
	for time.Now().Before(watchEnds) || progress.isUnderWay() {
		if !i.hasCarrier() {
			progress = series{}
		} else if err := i.announceIfDue(addr, &progress); err != nil {
			failed(err)
		}
		if !backoff.Sleep(ctx, carrierPollInterval) {
			return
		}
	}
	if !progress.hasBegun() {
		failed(fmt.Errorf("%s has no carrier", i))
	}
}

// announceIfDue returns an error only for the last announcement of a series.
func (i Interface) announceIfDue(addr netip.Addr, progress *series) error {
	if !progress.hasBegun() {
		progress.began = time.Now()
	}
	if !progress.isDue() {
		return nil
	}
	err := i.announceOnce(addr)
	progress.sent++
	if err != nil && progress.isComplete() {
		return fmt.Errorf("announce %s on %s, which needs CAP_NET_RAW: %w", addr, i, err)
	}
	return nil
}

func (i Interface) hasCarrier() bool {
	flags, err := i.ioctl(unix.SIOCGIFFLAGS)
	return err == nil && flags.Uint16()&unix.IFF_RUNNING != 0
}

// announceOnce uses the libraries only to encode. Their connections list the host's addresses when
// they are opened, and that of ndp binds the address, which fails if the interface is in a VRF.
func (i Interface) announceOnce(addr netip.Addr) error {
	link, err := net.InterfaceByName(string(i))
	switch {
	case err != nil:
		return err
	case len(link.HardwareAddr) != macLength:
		return nil // Such a link has no neighbours to tell.
	case addr.Is4():
		return announceIPv4(link, addr)
	default:
		return announceIPv6(link, addr)
	}
}

// announceIPv4 sends an ARP Announcement (RFC 5227).
func announceIPv4(link *net.Interface, addr netip.Addr) error {
	noTargetMAC := make(net.HardwareAddr, macLength)
	request, err := arp.NewPacket(arp.OperationRequest, link.HardwareAddr, addr, noTargetMAC, addr)
	if err != nil {
		return err
	}
	message, err := request.MarshalBinary()
	if err != nil {
		return err
	}

	fd, err := unix.Socket(unix.AF_PACKET, unix.SOCK_DGRAM|unix.SOCK_CLOEXEC|unix.SOCK_NONBLOCK, 0)
	if err != nil {
		return err
	}
	defer unix.Close(fd)

	broadcast := &unix.SockaddrLinklayer{
		Protocol: htons(unix.ETH_P_ARP),
		Ifindex:  link.Index,
		Halen:    macLength,
		Addr:     [8]byte{0xFF, 0xFF, 0xFF, 0xFF, 0xFF, 0xFF},
	}
	return unix.Sendmsg(fd, message, nil, broadcast, 0)
}

// announceIPv6 sends an unsolicited Neighbor Advertisement (RFC 4861 7.2.6). The kernel fills in the checksum.
func announceIPv6(link *net.Interface, addr netip.Addr) error {
	message, err := ndp.MarshalMessage(&ndp.NeighborAdvertisement{
		Override:      true,
		TargetAddress: addr,
		Options:       []ndp.Option{&ndp.LinkLayerAddress{Direction: ndp.Target, Addr: link.HardwareAddr}},
	})
	if err != nil {
		return err
	}

	fd, err := unix.Socket(unix.AF_INET6, unix.SOCK_RAW|unix.SOCK_CLOEXEC|unix.SOCK_NONBLOCK, unix.IPPROTO_ICMPV6)
	if err != nil {
		return err
	}
	defer unix.Close(fd)
	if err := unix.SetsockoptInt(fd, unix.SOL_IPV6, unix.IPV6_MULTICAST_HOPS, ndp.HopLimit); err != nil {
		return err
	}

	source := unix.PktInfo6(&unix.Inet6Pktinfo{Addr: addr.As16(), Ifindex: uint32(link.Index)})
	allNodes := &unix.SockaddrInet6{Addr: netip.IPv6LinkLocalAllNodes().As16(), ZoneId: uint32(link.Index)}
	return unix.Sendmsg(fd, message, source, allNodes, 0)
}

// htons puts a number into network byte order.
func htons(number uint16) uint16 {
	return binary.NativeEndian.Uint16(binary.BigEndian.AppendUint16(nil, number))
}
