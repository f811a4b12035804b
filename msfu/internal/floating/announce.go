package floating

import (
	"context"
	"encoding/binary"
	"fmt"
	"net"
	"net/netip"
	"slices"
	"time"

	"golang.org/x/sys/unix"
)

const (
	// carrierWatch is how long after a takeover a link's return is answered with announcements.
	// Later, the address may be another node's by the time that the link is back.
	carrierWatch = 30 * time.Second
	carrierPoll  = 50 * time.Millisecond
)

// Announce tells the link that the address is here: at once, and again for a few seconds,
// since a frame may be lost and a neighbour ignores news of an entry that it has just learnt.
// It starts over when the carrier returns, as it does after a driver has taken a first XDP program.
// It calls failed at the end of a series whose last announcement could not be sent.
func (i Interface) Announce(ctx context.Context, addr netip.Addr, failed func(error)) {
	series := []time.Duration{0, 50 * time.Millisecond, 250 * time.Millisecond, 1250 * time.Millisecond, 2250 * time.Millisecond, 4250 * time.Millisecond}
	watchEnds := time.Now().Add(carrierWatch)
	began := time.Now()
	sent := 0
	for time.Now().Before(watchEnds) || 0 < sent && sent < len(series) {
		switch {
		case !i.hasCarrier():
			sent = 0
		case sent == 0:
			began = time.Now()
			fallthrough
		case sent < len(series) && time.Since(began) >= series[sent]:
			err := i.announce(addr)
			sent++
			if err != nil && sent == len(series) {
				failed(err)
			}
		}
		select {
		case <-time.After(carrierPoll):
		case <-ctx.Done():
			return
		}
	}
	if sent == 0 {
		failed(fmt.Errorf("%s has no carrier", i))
	}
}

func (i Interface) hasCarrier() bool {
	flags, err := i.ask(unix.SIOCGIFFLAGS)
	return err == nil && flags.Uint16()&unix.IFF_RUNNING != 0
}

func (i Interface) announce(addr netip.Addr) error {
	link, err := net.InterfaceByName(string(i))
	switch {
	case err != nil:
	case len(link.HardwareAddr) != 6: // Such a link has no neighbours to tell.
	case addr.Is4():
		err = announceIPv4(link, addr)
	default:
		err = announceIPv6(link, addr)
	}
	if err != nil {
		return fmt.Errorf("announce %s on %s, which needs CAP_NET_RAW: %w", addr, i, err)
	}
	return nil
}

// announceIPv4 sends an ARP Announcement (RFC 5227).
func announceIPv4(link *net.Interface, addr netip.Addr) error {
	request := []byte{0, unix.ARPHRD_ETHER, 0x08, 0x00, 6, 4, 0, 1}
	return send(unix.AF_PACKET, unix.SOCK_DGRAM, 0, slices.Concat(request, link.HardwareAddr, addr.AsSlice(), make([]byte, 6), addr.AsSlice()), nil,
		&unix.SockaddrLinklayer{
			Protocol: binary.NativeEndian.Uint16(binary.BigEndian.AppendUint16(nil, unix.ETH_P_ARP)),
			Ifindex:  link.Index, Halen: 6, Addr: [8]byte{0xFF, 0xFF, 0xFF, 0xFF, 0xFF, 0xFF},
		})
}

// announceIPv6 sends an unsolicited Neighbor Advertisement (RFC 4861 7.2.6). The kernel fills in the checksum.
func announceIPv6(link *net.Interface, addr netip.Addr) error {
	const advertisement, override, targetAddress = 136, 0x20, 2
	message := slices.Concat([]byte{advertisement, 0, 0, 0, override, 0, 0, 0}, addr.AsSlice(), []byte{targetAddress, 1}, link.HardwareAddr)
	from := unix.PktInfo6(&unix.Inet6Pktinfo{Addr: addr.As16(), Ifindex: uint32(link.Index)})
	return send(unix.AF_INET6, unix.SOCK_RAW, unix.IPPROTO_ICMPV6, message, from, &unix.SockaddrInet6{Addr: netip.IPv6LinkLocalAllNodes().As16(), ZoneId: uint32(link.Index)})
}

func send(family, kind, protocol int, message, control []byte, to unix.Sockaddr) error {
	fd, err := unix.Socket(family, kind|unix.SOCK_CLOEXEC|unix.SOCK_NONBLOCK, protocol)
	if err != nil {
		return err
	}
	defer unix.Close(fd)
	if family == unix.AF_INET6 {
		const onLink = 255
		if err := unix.SetsockoptInt(fd, unix.SOL_IPV6, unix.IPV6_MULTICAST_HOPS, onLink); err != nil {
			return err
		}
	}
	return unix.Sendmsg(fd, message, control, to, 0)
}
