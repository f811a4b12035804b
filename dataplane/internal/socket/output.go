package socket

import (
	"cmp"
	"errors"
	"fmt"
	"net/netip"
	"sync"
	"sync/atomic"

	"golang.org/x/sys/unix"

	"github.com/msf-gateway/msf/dataplane/internal/forward"
	"github.com/msf-gateway/msf/dataplane/internal/route"
)

// Output sends to one host or on one interface. Each has a socket of its own:
// packets that wait for a dead neighbour fill their socket's buffer, and must
// not stop those for anyone else.
type Output struct {
	id int
	// host is where a tunnel output sends, and source and port where from. source may be zero.
	host, source netip.Addr
	port         uint16
	// device and mark are what the process's cgroup gave the socket, as under "ip vrf exec".
	device int
	mark   uint32
	// segments is set while the kernel takes several datagrams in one message.
	segments atomic.Bool

	// failures counts the copies that the kernel has refused, and lastFailure is the unix.Errno of the last.
	failures, lastFailure atomic.Uint64
	// errorFD takes a tunnel's ICMP errors.
	errorFD int

	mu sync.RWMutex
	fd int // noSocket once closed.
}

const noSocket = -1

func newOutput(fd int) *Output {
	growBuffer(fd, unix.SO_SNDBUFFORCE, unix.SO_SNDBUF)
	return &Output{id: fd, fd: fd, errorFD: noSocket}
}

// NewTunnelOutput returns an output for datagrams to a host. If source is zero, the kernel
// chooses one for each datagram.
func NewTunnelOutput(host, source netip.Addr) (*Output, error) {
	if source.IsValid() && source.Is4() != host.Is4() {
		return nil, fmt.Errorf("the source %s has another IP version than %s", source, host)
	}
	wildcard := netip.IPv4Unspecified()
	options := []option{
		// Nothing reads it, so it is to keep little of what is sent to it.
		{unix.SOL_SOCKET, unix.SO_RCVBUF, 0},
		{unix.SOL_IP, unix.IP_TTL, forward.TunnelTTL},
		// A router with a narrow link is to fragment a packet, and not drop it and say so.
		{unix.SOL_IP, unix.IP_MTU_DISCOVER, unix.IP_PMTUDISC_DONT},
		// The source may be in a VRF, or away for a moment.
		{unix.SOL_IP, unix.IP_FREEBIND, 1},
	}
	if host.Is6() {
		wildcard = netip.IPv6Unspecified()
		options = append(options,
			option{unix.SOL_IPV6, unix.IPV6_V6ONLY, 1},
			option{unix.SOL_IPV6, unix.IPV6_UNICAST_HOPS, forward.TunnelTTL},
			option{unix.SOL_IPV6, unix.IPV6_AUTOFLOWLABEL, 0},
		)
	}
	local := netip.AddrPortFrom(cmp.Or(source, wildcard), 0)
	fd, err := bindUDP(local, 0, options...)
	if err != nil {
		return nil, fmt.Errorf("open a socket toward %s: %w", host, err)
	}
	o := newOutput(fd)
	o.host = host
	o.source = source
	hasGSO := unix.SetsockoptInt(fd, unix.SOL_UDP, unix.UDP_SEGMENT, 0) == nil
	o.segments.Store(hasGSO)
	err = o.readBinding()
	if err == nil {
		err = o.openErrorSocket(netip.AddrPortFrom(local.Addr(), o.port), options)
	}
	if err != nil {
		return nil, errors.Join(fmt.Errorf("the socket toward %s: %w", host, err), o.Close())
	}
	return o, nil
}

// readBinding learns what the kernel has chosen for a new socket.
func (o *Output) readBinding() error {
	local, nameErr := unix.Getsockname(o.fd)
	o.port = addrPortOf(local).Port()
	device, deviceErr := unix.GetsockoptInt(o.fd, unix.SOL_SOCKET, unix.SO_BINDTOIFINDEX)
	mark, markErr := unix.GetsockoptInt(o.fd, unix.SOL_SOCKET, unix.SO_MARK)
	o.device = device
	o.mark = uint32(mark)
	return errors.Join(nameErr, deviceErr, markErr)
}

// Flow makes a tunnel output send in the VRF of its source, and returns how the kernel
// sees its datagrams, but for their destination port and DSCP.
func (o *Output) Flow(view *route.View) (route.Flow, error) {
	flow := route.Flow{
		To:         netip.AddrPortFrom(o.host, 0),
		Source:     o.source,
		SourcePort: o.port,
		Device:     o.device,
		Mark:       o.mark,
	}
	if !o.source.IsValid() {
		return flow, nil
	}
	addrLink, err := view.LinkWithAddress(o.source)
	if err != nil {
		return route.Flow{}, fmt.Errorf("the source: %w", err)
	}
	flow.Device = addrLink.VRF()
	if err := bindToDevice(o.fd, flow.Device); err != nil {
		return flow, err
	}
	return flow, bindToDevice(o.errorFD, flow.Device)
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

// TakeFailures returns how many copies the kernel has refused since the last call, and why it refused the last.
func (o *Output) TakeFailures() (uint64, unix.Errno) {
	return o.failures.Swap(0), unix.Errno(o.lastFailure.Load())
}

func (o *Output) countFailure(errno unix.Errno) {
	o.lastFailure.Store(uint64(errno))
	o.failures.Add(1)
}

// Close releases the sockets.
func (o *Output) Close() error {
	o.mu.Lock()
	defer o.mu.Unlock()
	err := unix.Close(o.fd)
	if o.errorFD != noSocket {
		err = errors.Join(err, unix.Close(o.errorFD))
	}
	o.fd = noSocket
	o.errorFD = noSocket
	return err
}

// send returns how many messages were taken, or why the first was not. Waiting for
// one full buffer would delay every other leg, so it never waits.
func (o *Output) send(messages []message) (int, unix.Errno) {
	o.mu.RLock()
	defer o.mu.RUnlock()
	return transfer(unix.SYS_SENDMMSG, o.fd, messages)
}
