package socket

import (
	"encoding/binary"
	"errors"
	"fmt"
	"net"
	"net/netip"
	"os"
	"syscall"

	"golang.org/x/net/ipv4"
	"golang.org/x/net/ipv6"
	"golang.org/x/sys/unix"
)

// batchConn is what ipv4.PacketConn and ipv6.PacketConn have in common.
type batchConn interface {
	ReadBatch([]ipv4.Message, int) (int, error)
	WriteBatch([]ipv4.Message, int) (int, error)
}

// udpSocket is a UDP socket of one IP version.
type udpSocket struct {
	*net.UDPConn
	batch batchConn
	raw   syscall.RawConn
}

func listenUDP(at netip.AddrPort) (udpSocket, error) {
	network := "udp6"
	if at.Addr().Is4() {
		network = "udp4"
	}
	conn, err := net.ListenUDP(network, net.UDPAddrFromAddrPort(at))
	if err != nil {
		return udpSocket{}, err
	}
	s := udpSocket{UDPConn: conn}
	if s.raw, err = conn.SyscallConn(); err != nil {
		return udpSocket{}, errors.Join(err, conn.Close())
	}
	if at.Addr().Is4() {
		s.batch = ipv4.NewPacketConn(conn)
	} else {
		s.batch = ipv6.NewPacketConn(conn)
	}
	return s, nil
}

// growBuffer asks for a socket buffer that holds a burst: past the system's
// ceiling if we have the right, else up to it. A smaller one still works.
func growBuffer(raw syscall.RawConn, forced, plain int) {
	const size = 4 << 20
	_ = raw.Control(func(fd uintptr) {
		if unix.SetsockoptInt(int(fd), unix.SOL_SOCKET, forced, size) != nil {
			_ = unix.SetsockoptInt(int(fd), unix.SOL_SOCKET, plain, size)
		}
	})
}

// Output sends to one host or on one interface. Each has a socket of its own:
// packets that wait for a dead neighbour fill their socket's buffer, and must
// not stop those for anyone else.
type Output struct {
	udp    udpSocket
	packet *os.File
	raw    syscall.RawConn
}

// NewTunnelOutput returns an output for datagrams to the host at addr.
func NewTunnelOutput(addr netip.Addr) (*Output, error) {
	wildcard := netip.IPv6Unspecified()
	if addr.Is4() {
		wildcard = netip.IPv4Unspecified()
	}
	s, err := listenUDP(netip.AddrPortFrom(wildcard, 0))
	if err != nil {
		return nil, fmt.Errorf("open a socket toward %s: %w", addr, err)
	}
	growBuffer(s.raw, unix.SO_SNDBUFFORCE, unix.SO_SNDBUF)
	_ = s.SetReadBuffer(0) // Nothing reads it; keep what strangers send to the least.
	return &Output{udp: s}, nil
}

// NewMulticastOutput returns an output for whole IP packets. It uses a packet
// socket, because a raw IP socket would rewrite parts of the header.
func NewMulticastOutput() (*Output, error) {
	fd, err := unix.Socket(unix.AF_PACKET, unix.SOCK_DGRAM|unix.SOCK_CLOEXEC|unix.SOCK_NONBLOCK, 0)
	if err != nil {
		return nil, fmt.Errorf("open a packet socket, which needs CAP_NET_RAW: %w", err)
	}
	o := &Output{packet: os.NewFile(uintptr(fd), "packet socket")}
	if o.raw, err = o.packet.SyscallConn(); err != nil {
		return nil, errors.Join(err, o.Close())
	}
	growBuffer(o.raw, unix.SO_SNDBUFFORCE, unix.SO_SNDBUF)
	return o, nil
}

// SourcePort returns the UDP port that a tunnel output sends from.
func (o *Output) SourcePort() uint16 {
	if o.packet != nil {
		return 0
	}
	local, _ := o.udp.LocalAddr().(*net.UDPAddr)
	return local.AddrPort().Port()
}

// Close releases the socket.
func (o *Output) Close() error {
	if o.packet != nil {
		return o.packet.Close()
	}
	return o.udp.Close()
}

// multicast sends one mapped IP packet to the Ethernet address of its group
// (RFC 1112, RFC 2464).
func (o *Output) multicast(index int, packet []byte) error {
	to := unix.SockaddrLinklayer{Ifindex: index, Halen: 6}
	if packet[0]>>4 == 4 {
		to.Protocol = networkOrder(unix.ETH_P_IP)
		to.Addr = [8]byte{0x01, 0x00, 0x5E, packet[17] & 0x7F, packet[18], packet[19]}
	} else {
		to.Protocol = networkOrder(unix.ETH_P_IPV6)
		to.Addr = [8]byte{0x33, 0x33, packet[36], packet[37], packet[38], packet[39]}
	}
	var sendErr error
	err := o.raw.Control(func(fd uintptr) { sendErr = unix.Sendto(int(fd), packet, 0, &to) })
	return errors.Join(err, sendErr)
}

func networkOrder(v uint16) uint16 {
	return binary.NativeEndian.Uint16([]byte{byte(v >> 8), byte(v)})
}
