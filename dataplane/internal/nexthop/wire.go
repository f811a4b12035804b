package nexthop

import (
	"encoding/binary"
	"errors"
	"fmt"

	"github.com/mdlayher/ndp"
	"golang.org/x/net/ipv6"
	"golang.org/x/sys/unix"

	"github.com/msf-gateway/msf/dataplane/internal/route"
)

const (
	noSocket = -1
	// maxReads bounds the work that a flood of answers can cause in one round.
	maxReads = 4 * MaxProbed
	// bufferSize holds an answer from each next hop.
	bufferSize = 2 << 20
)

// Sockets is the [Wire] of the host. Its two sockets serve all interfaces.
type Sockets struct {
	// packet sends all probes, and receives ARP replies. icmp6 receives neighbour advertisements: a packet
	// socket for those would have to look at every IPv6 packet of the host.
	packet, icmp6 int
}

// OpenSockets opens what it may. Its error says why no probe can be sent, and the result is of use even then.
func OpenSockets() (*Sockets, error) {
	s := &Sockets{packet: noSocket, icmp6: noSocket}
	var err error
	s.packet, err = open(unix.AF_PACKET, unix.SOCK_DGRAM, int(networkOrder(unix.ETH_P_ARP)), takeOnlyARPReplies)
	if err != nil {
		return s, fmt.Errorf("open a packet socket, which needs CAP_NET_RAW: %w", err)
	}
	s.icmp6, _ = open(unix.AF_INET6, unix.SOCK_RAW, unix.IPPROTO_ICMPV6, takeOnlyAdvertisements) // IPv6 may be off.
	return s, nil
}

func open(family, kind, protocol int, configure func(fd int) error) (int, error) {
	fd, err := unix.Socket(family, kind|unix.SOCK_CLOEXEC|unix.SOCK_NONBLOCK, protocol)
	if err != nil {
		return noSocket, err
	}
	if err := configure(fd); err != nil {
		return noSocket, errors.Join(err, unix.Close(fd))
	}
	// Smaller buffers still serve some hundred next hops.
	_ = unix.SetsockoptInt(fd, unix.SOL_SOCKET, unix.SO_RCVBUFFORCE, bufferSize)
	_ = unix.SetsockoptInt(fd, unix.SOL_SOCKET, unix.SO_SNDBUFFORCE, bufferSize)
	return fd, nil
}

func takeOnlyARPReplies(fd int) error {
	const operationOffset, reply = 6, 2
	program := []unix.SockFilter{
		{Code: unix.BPF_LD | unix.BPF_H | unix.BPF_ABS, K: operationOffset},
		{Code: unix.BPF_JMP | unix.BPF_JEQ | unix.BPF_K, K: reply, Jf: 1},
		{Code: unix.BPF_RET | unix.BPF_K, K: maxMessage},
		{Code: unix.BPF_RET | unix.BPF_K, K: 0},
	}
	filter := &unix.SockFprog{Len: uint16(len(program)), Filter: &program[0]}
	return unix.SetsockoptSockFprog(fd, unix.SOL_SOCKET, unix.SO_ATTACH_FILTER, filter)
}

func takeOnlyAdvertisements(fd int) error {
	const advertisement = uint32(ipv6.ICMPTypeNeighborAdvertisement)
	var blocked unix.ICMPv6Filter
	for i := range blocked.Data {
		blocked.Data[i] = ^uint32(0)
	}
	blocked.Data[advertisement/32] &^= 1 << (advertisement % 32)
	return errors.Join(
		unix.SetsockoptICMPv6Filter(fd, unix.SOL_ICMPV6, unix.ICMPV6_FILTER, &blocked),
		unix.SetsockoptInt(fd, unix.SOL_IPV6, unix.IPV6_RECVPKTINFO, 1),
		unix.SetsockoptInt(fd, unix.SOL_IPV6, unix.IPV6_RECVHOPLIMIT, 1),
	)
}

// CanProbe implements [Wire].
func (s *Sockets) CanProbe(to route.NextHop) bool {
	canHear := to.Addr.Is4() || s.icmp6 != noSocket
	return s.packet != noSocket && canHear && to.Source.IsValid()
}

// Probe implements [Wire]. A probe that cannot be sent is one that is not answered.
func (s *Sockets) Probe(to route.NextHop, broadcast bool) {
	probe, err := encodeProbe(to, broadcast)
	if err != nil {
		return
	}
	address := &unix.SockaddrLinklayer{
		Protocol: networkOrder(probe.etherType),
		Ifindex:  to.Index,
		Halen:    uint8(len(probe.to)),
	}
	copy(address.Addr[:], probe.to[:])
	_ = unix.Sendto(s.packet, probe.payload, 0, address)
}

// Receive implements [Wire].
func (s *Sockets) Receive(take func(Answer)) {
	readAll(s.packet, func(message, _ []byte, from unix.Sockaddr) {
		link, isLink := from.(*unix.SockaddrLinklayer)
		if !isLink || link.Pkttype == unix.PACKET_OTHERHOST {
			return
		}
		if answer, ok := parseARPReply(message, link.Ifindex); ok {
			take(answer)
		}
	})
	readAll(s.icmp6, func(message, controls []byte, _ unix.Sockaddr) {
		var header ipv6.ControlMessage
		err := header.Parse(controls)
		// Only what no router has forwarded has the full hop limit (RFC 4861 7.1.2).
		if err != nil || header.HopLimit != ndp.HopLimit {
			return
		}
		if answer, ok := parseAdvertisement(message, header.IfIndex); ok {
			take(answer)
		}
	})
}

func readAll(fd int, take func(message, controls []byte, from unix.Sockaddr)) {
	if fd == noSocket {
		return
	}
	var message [maxMessage]byte
	var controls [128]byte
	for range maxReads {
		length, controlsLength, _, from, err := unix.Recvmsg(fd, message[:], controls[:], 0)
		if err != nil {
			return
		}
		take(message[:length], controls[:controlsLength], from)
	}
}

// Close releases the sockets.
func (s *Sockets) Close() (err error) {
	for _, fd := range []int{s.packet, s.icmp6} {
		if fd != noSocket {
			err = errors.Join(err, unix.Close(fd))
		}
	}
	return err
}

func networkOrder(number uint16) uint16 {
	return binary.NativeEndian.Uint16(binary.BigEndian.AppendUint16(nil, number))
}
