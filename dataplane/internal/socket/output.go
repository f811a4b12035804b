package socket

import (
	"errors"
	"fmt"
	"net/netip"
	"sync"
	"sync/atomic"

	"golang.org/x/sys/unix"

	"github.com/msf-gateway/msf/dataplane/internal/forward"
)

// Output sends to one host or on one interface. Each has a socket of its own:
// packets that wait for a dead neighbour fill their socket's buffer, and must
// not stop those for anyone else.
type Output struct {
	id int
	// host is where a tunnel output sends, and port where from.
	host netip.Addr
	port uint16
	// segments is set while the kernel takes several datagrams in one message.
	segments atomic.Bool

	mu sync.RWMutex
	fd int // -1 once closed.
}

func newOutput(fd int) *Output {
	growBuffer(fd, unix.SO_SNDBUFFORCE, unix.SO_SNDBUF)
	return &Output{id: fd, fd: fd}
}

// NewTunnelOutput returns an output for datagrams to the host at addr.
func NewTunnelOutput(addr netip.Addr) (*Output, error) {
	// Nothing reads it; keep what strangers send to the least.
	wildcard, options := netip.IPv4Unspecified(), []option{{unix.SOL_SOCKET, unix.SO_RCVBUF, 0}, {unix.SOL_IP, unix.IP_TTL, forward.TunnelTTL}}
	// A router with a narrow link is to fragment a packet, and not drop it and say so.
	options = append(options, option{unix.SOL_IP, unix.IP_MTU_DISCOVER, unix.IP_PMTUDISC_DONT})
	if addr.Is6() {
		wildcard = netip.IPv6Unspecified()
		options = append(options, option{unix.SOL_IPV6, unix.IPV6_V6ONLY, 1}, option{unix.SOL_IPV6, unix.IPV6_UNICAST_HOPS, forward.TunnelTTL},
			option{unix.SOL_IPV6, unix.IPV6_AUTOFLOWLABEL, 0})
	}
	fd, err := bindUDP(netip.AddrPortFrom(wildcard, 0), options...)
	if err != nil {
		return nil, fmt.Errorf("open a socket toward %s: %w", addr, err)
	}
	o := newOutput(fd)
	o.host = addr
	o.segments.Store(unix.SetsockoptInt(fd, unix.SOL_UDP, unix.UDP_SEGMENT, 0) == nil)
	local, err := unix.Getsockname(fd)
	switch local := local.(type) {
	case *unix.SockaddrInet4:
		o.port = uint16(local.Port)
	case *unix.SockaddrInet6:
		o.port = uint16(local.Port)
	default:
		return nil, errors.Join(fmt.Errorf("the port of the socket toward %s: %w", addr, err), o.Close())
	}
	return o, nil
}

// NewMulticastOutput returns an output for whole IP packets. It uses a packet
// socket, because a raw IP socket would rewrite parts of the header.
func NewMulticastOutput() (*Output, error) {
	fd, err := unix.Socket(unix.AF_PACKET, unix.SOCK_DGRAM|unix.SOCK_CLOEXEC, 0)
	if err != nil {
		return nil, fmt.Errorf("open a packet socket, which needs CAP_NET_RAW: %w", err)
	}
	return newOutput(fd), nil
}

// SourcePort returns the UDP port that a tunnel output sends from.
func (o *Output) SourcePort() uint16 { return o.port }

// Close releases the socket.
func (o *Output) Close() error {
	o.mu.Lock()
	defer o.mu.Unlock()
	fd := o.fd
	o.fd = -1
	return unix.Close(fd)
}

// send returns how many messages were taken, or why the first was not. Waiting for
// one full buffer would delay every other leg, so it never waits.
func (o *Output) send(messages []message) (int, unix.Errno) {
	o.mu.RLock()
	defer o.mu.RUnlock()
	return transfer(unix.SYS_SENDMMSG, o.fd, messages)
}
