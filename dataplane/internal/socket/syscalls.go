package socket

import (
	"encoding/binary"
	"errors"
	"fmt"
	"net/netip"
	"time"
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
	n, _, errno := unix.Syscall6(call, uintptr(fd),
		uintptr(unsafe.Pointer(&messages[0])), uintptr(len(messages)), unix.MSG_DONTWAIT, 0, 0)
	if errno != 0 {
		return 0, errno
	}
	return int(n), 0
}

// sockaddr holds a socket address of any family.
type sockaddr struct {
	raw    unix.RawSockaddrInet6
	length uint32
}

func udpSockaddr(at netip.AddrPort) (n sockaddr) {
	port := networkOrder(at.Port())
	if at.Addr().Is4() {
		ipv4 := (*unix.RawSockaddrInet4)(unsafe.Pointer(&n.raw))
		*ipv4 = unix.RawSockaddrInet4{Family: unix.AF_INET, Port: port, Addr: at.Addr().As4()}
		n.length = unix.SizeofSockaddrInet4
		return n
	}
	n.raw = unix.RawSockaddrInet6{Family: unix.AF_INET6, Port: port, Addr: at.Addr().As16()}
	n.length = unix.SizeofSockaddrInet6
	return n
}

// groupSockaddr returns the Ethernet address of a packet's group (RFC 1112, RFC 2464).
func groupSockaddr(index int32, packet []byte) (n sockaddr) {
	to := (*unix.RawSockaddrLinklayer)(unsafe.Pointer(&n.raw))
	*to = unix.RawSockaddrLinklayer{Family: unix.AF_PACKET, Ifindex: index, Halen: 6}
	n.length = unix.SizeofSockaddrLinklayer
	if packet[0]>>4 == 4 {
		to.Protocol = networkOrder(unix.ETH_P_IP)
		to.Addr = [8]byte{0x01, 0x00, 0x5E, packet[17] & 0x7F, packet[18], packet[19]}
	} else {
		to.Protocol = networkOrder(unix.ETH_P_IPV6)
		to.Addr = [8]byte{0x33, 0x33, packet[36], packet[37], packet[38], packet[39]}
	}
	return n
}

func (n *sockaddr) addr() netip.Addr {
	if n.raw.Family == unix.AF_INET {
		return netip.AddrFrom4((*unix.RawSockaddrInet4)(unsafe.Pointer(&n.raw)).Addr)
	}
	return netip.AddrFrom16(n.raw.Addr)
}

func networkOrder(v uint16) uint16 {
	return binary.NativeEndian.Uint16([]byte{byte(v >> 8), byte(v)})
}

// receivedControls has room for the control messages of one incoming message. Its words keep them aligned.
type receivedControls [8]uint64

// parse returns when the host received the message, in the time since 1970, and the length of each
// datagram that GRO has merged into it. Each is 0 if the kernel has not said.
func (c *receivedControls) parse(length int) (stamp time.Duration, segment int) {
	rest := unsafe.Slice((*byte)(unsafe.Pointer(c)), unsafe.Sizeof(*c))[:length]
	for len(rest) >= unix.SizeofCmsghdr {
		header, value, remainder, err := unix.ParseOneSocketControlMessage(rest)
		if err != nil {
			break
		}
		switch {
		case header.Level == unix.SOL_SOCKET && header.Type == unix.SO_TIMESTAMPNS_NEW:
			seconds := binary.NativeEndian.Uint64(value)
			nanoseconds := binary.NativeEndian.Uint64(value[8:])
			stamp = time.Duration(seconds)*time.Second + time.Duration(nanoseconds)
		case header.Level == unix.SOL_UDP && header.Type == unix.UDP_GRO:
			segment = int(binary.NativeEndian.Uint32(value))
		}
		rest = remainder
	}
	return stamp, segment
}

// controlMessages holds the control messages of one outgoing message. Its words keep them aligned.
type controlMessages struct {
	words  [11]uint64
	length int
}

// add appends a control message, and returns the place for its value.
func (c *controlMessages) add(level, kind int32, length int) []byte {
	memory := unsafe.Slice((*byte)(unsafe.Pointer(&c.words)), unsafe.Sizeof(c.words))
	message := memory[c.length:][:unix.CmsgSpace(length)]
	header := (*unix.Cmsghdr)(unsafe.Pointer(&message[0]))
	header.Level = level
	header.Type = kind
	header.SetLen(unix.CmsgLen(length))
	c.length += len(message)
	return message[unix.CmsgLen(0):][:length]
}

func (c *controlMessages) addClass(ipv6 bool, class uint8) {
	level := int32(unix.SOL_IP)
	kind := int32(unix.IP_TOS)
	if ipv6 {
		level = unix.SOL_IPV6
		kind = unix.IPV6_TCLASS
	}
	binary.NativeEndian.PutUint32(c.add(level, kind, 4), uint32(class))
}

// addInterface allows only the routes by one interface. source may be zero.
func (c *controlMessages) addInterface(ipv6 bool, index int32, source netip.Addr) {
	if ipv6 {
		value := c.add(unix.SOL_IPV6, unix.IPV6_PKTINFO, unix.SizeofInet6Pktinfo)
		*(*unix.Inet6Pktinfo)(unsafe.Pointer(&value[0])) = unix.Inet6Pktinfo{Ifindex: uint32(index)}
		return
	}
	// For IPv4, the message also replaces the address that the socket is bound to.
	info := unix.Inet4Pktinfo{Ifindex: index}
	if source.IsValid() {
		info.Spec_dst = source.As4()
	}
	value := c.add(unix.SOL_IP, unix.IP_PKTINFO, unix.SizeofInet4Pktinfo)
	*(*unix.Inet4Pktinfo)(unsafe.Pointer(&value[0])) = info
}

// option is the arguments of one setsockopt.
type option struct{ level, name, value int }

// bindUDP returns a socket with the options set, in a VRF unless that is 0.
func bindUDP(at netip.AddrPort, vrf int, options ...option) (int, error) {
	family := unix.AF_INET6
	var local unix.Sockaddr = &unix.SockaddrInet6{Addr: at.Addr().As16(), Port: int(at.Port())}
	if at.Addr().Is4() {
		family = unix.AF_INET
		local = &unix.SockaddrInet4{Addr: at.Addr().As4(), Port: int(at.Port())}
	}
	fd, err := unix.Socket(family, unix.SOCK_DGRAM|unix.SOCK_CLOEXEC, 0)
	if err != nil {
		return 0, err
	}
	if err := configureAndBind(fd, local, vrf, options); err != nil {
		return 0, errors.Join(err, unix.Close(fd))
	}
	return fd, nil
}

func configureAndBind(fd int, local unix.Sockaddr, vrf int, options []option) error {
	for _, o := range options {
		if err := unix.SetsockoptInt(fd, o.level, o.name, o.value); err != nil {
			return err
		}
	}
	if vrf != 0 {
		if err := bindToDevice(fd, vrf); err != nil {
			return err
		}
	}
	return unix.Bind(fd, local)
}

// bindToDevice leaves a socket alone if it is bound so already, since only the first binding needs no rights.
func bindToDevice(fd, index int) error {
	present, err := unix.GetsockoptInt(fd, unix.SOL_SOCKET, unix.SO_BINDTOIFINDEX)
	if err != nil || present == index {
		return err
	}
	if err := unix.SetsockoptInt(fd, unix.SOL_SOCKET, unix.SO_BINDTOIFINDEX, index); err != nil {
		return fmt.Errorf("move a socket to another VRF, which needs CAP_NET_RAW: %w", err)
	}
	return nil
}

// growBuffer asks for a socket buffer that holds a burst: past the system's
// ceiling if we have the right, else up to it. A smaller one still works.
func growBuffer(fd, forced, plain int) {
	const size = 4 << 20
	if err := unix.SetsockoptInt(fd, unix.SOL_SOCKET, forced, size); err != nil {
		_ = unix.SetsockoptInt(fd, unix.SOL_SOCKET, plain, size)
	}
}

// kernelDrops returns how many datagrams the kernel has dropped at a socket.
func kernelDrops(fd int) (uint32, bool) {
	var info [unix.SK_MEMINFO_VARS]uint32
	length := uint32(unsafe.Sizeof(info))
	_, _, errno := unix.Syscall6(unix.SYS_GETSOCKOPT, uintptr(fd), unix.SOL_SOCKET, unix.SO_MEMINFO,
		uintptr(unsafe.Pointer(&info)), uintptr(unsafe.Pointer(&length)), 0)
	return info[unix.SK_MEMINFO_DROPS], errno == 0
}
