package socket

import (
	"encoding/binary"
	"errors"
	"net/netip"
	"unsafe"

	"golang.org/x/sys/unix"
)

// The sockets here are bare descriptors. The net package would put each into the
// runtime's poller too, and its batch calls allocate for every message.

// message is struct mmsghdr.
type message struct {
	unix.Msghdr
	length uint32
}

// transfer calls recvmmsg or sendmmsg, and never waits.
func transfer(call uintptr, fd int, messages []message) (int, unix.Errno) {
	n, _, errno := unix.Syscall6(call, uintptr(fd), uintptr(unsafe.Pointer(&messages[0])), uintptr(len(messages)), unix.MSG_DONTWAIT, 0, 0)
	if errno != 0 {
		return 0, errno
	}
	return int(n), 0
}

// name holds a socket address of any family.
type name struct {
	raw    unix.RawSockaddrInet6
	length uint32
}

func udpName(at netip.AddrPort) (n name) {
	if at.Addr().Is4() {
		*(*unix.RawSockaddrInet4)(unsafe.Pointer(&n.raw)) = unix.RawSockaddrInet4{Family: unix.AF_INET, Port: networkOrder(at.Port()), Addr: at.Addr().As4()}
		n.length = unix.SizeofSockaddrInet4
		return n
	}
	return name{unix.RawSockaddrInet6{Family: unix.AF_INET6, Port: networkOrder(at.Port()), Addr: at.Addr().As16()}, unix.SizeofSockaddrInet6}
}

// groupName returns the Ethernet address of a packet's group (RFC 1112, RFC 2464).
func groupName(index int32, packet []byte) (n name) {
	to := (*unix.RawSockaddrLinklayer)(unsafe.Pointer(&n.raw))
	*to, n.length = unix.RawSockaddrLinklayer{Family: unix.AF_PACKET, Ifindex: index, Halen: 6}, unix.SizeofSockaddrLinklayer
	if packet[0]>>4 == 4 {
		to.Protocol, to.Addr = networkOrder(unix.ETH_P_IP), [8]byte{0x01, 0x00, 0x5E, packet[17] & 0x7F, packet[18], packet[19]}
	} else {
		to.Protocol, to.Addr = networkOrder(unix.ETH_P_IPV6), [8]byte{0x33, 0x33, packet[36], packet[37], packet[38], packet[39]}
	}
	return n
}

func (n *name) addr() netip.Addr {
	if n.raw.Family == unix.AF_INET {
		return netip.AddrFrom4((*unix.RawSockaddrInet4)(unsafe.Pointer(&n.raw)).Addr)
	}
	return netip.AddrFrom16(n.raw.Addr)
}

func networkOrder(v uint16) uint16 {
	return binary.NativeEndian.Uint16([]byte{byte(v >> 8), byte(v)})
}

// control is a control message that holds a number.
type control struct {
	unix.Cmsghdr
	value [4]byte
}

func (c *control) set(level, kind int32, length int) {
	c.Level, c.Type = level, kind
	c.SetLen(unix.CmsgLen(length))
}

type option struct{ level, name, value int }

// bindUDP returns a socket with the options set.
func bindUDP(at netip.AddrPort, options ...option) (int, error) {
	family, to := unix.AF_INET6, unix.Sockaddr(&unix.SockaddrInet6{Addr: at.Addr().As16(), Port: int(at.Port())})
	if at.Addr().Is4() {
		family, to = unix.AF_INET, &unix.SockaddrInet4{Addr: at.Addr().As4(), Port: int(at.Port())}
	}
	fd, err := unix.Socket(family, unix.SOCK_DGRAM|unix.SOCK_CLOEXEC, 0)
	if err != nil {
		return 0, err
	}
	for _, o := range options {
		if err == nil {
			err = unix.SetsockoptInt(fd, o.level, o.name, o.value)
		}
	}
	if err == nil {
		err = unix.Bind(fd, to)
	}
	if err != nil {
		return 0, errors.Join(err, unix.Close(fd))
	}
	return fd, nil
}

// growBuffer asks for a socket buffer that holds a burst: past the system's
// ceiling if we have the right, else up to it. A smaller one still works.
func growBuffer(fd, forced, plain int) {
	const size = 4 << 20
	if unix.SetsockoptInt(fd, unix.SOL_SOCKET, forced, size) != nil {
		_ = unix.SetsockoptInt(fd, unix.SOL_SOCKET, plain, size)
	}
}

// kernelDrops returns how many datagrams the kernel has dropped at a socket.
func kernelDrops(fd int) (uint32, bool) {
	var info [unix.SK_MEMINFO_VARS]uint32
	length := uint32(unsafe.Sizeof(info))
	_, _, errno := unix.Syscall6(unix.SYS_GETSOCKOPT, uintptr(fd), unix.SOL_SOCKET, unix.SO_MEMINFO, uintptr(unsafe.Pointer(&info)), uintptr(unsafe.Pointer(&length)), 0)
	return info[unix.SK_MEMINFO_DROPS], errno == 0
}
