package socket

import (
	"encoding/binary"
	"errors"
	"net/netip"
	"unsafe"

	"golang.org/x/sys/unix"
)

// maxErrorsPerRead bounds the work that a flood of ICMP can cause. The kernel drops what the queue cannot hold.
const maxErrorsPerRead = 256

// ICMPError is an ICMP or ICMPv6 error that quotes a datagram from an output's port to its host.
type ICMPError struct {
	// From has sent the error, and Port is where the datagram was going.
	From       netip.Addr
	Port       uint16
	Type, Code uint8
}

// openErrorSocket binds a second socket to the output's port, for the ICMP errors that its datagrams draw.
// XDP sends from that port too.
//
// The sending socket cannot take them: once it asks for errors, each one makes its next send fail. Of two
// sockets on one port, the kernel gives everything to the later. They allow sharing only while that
// is bound, so that no other program can join them.
func (o *Output) openErrorSocket(local netip.AddrPort, options []option) error {
	receiveErrors := option{unix.SOL_IP, unix.IP_RECVERR, 1}
	if o.host.Is6() {
		receiveErrors = option{unix.SOL_IPV6, unix.IPV6_RECVERR, 1}
	}
	const queueSize = 128 << 10
	options = append(options, receiveErrors,
		option{unix.SOL_SOCKET, unix.SO_RCVBUF, queueSize},
		option{unix.SOL_SOCKET, unix.SO_REUSEADDR, 1})

	if err := unix.SetsockoptInt(o.fd, unix.SOL_SOCKET, unix.SO_REUSEADDR, 1); err != nil {
		return err
	}
	fd, err := bindUDP(local, 0, options...)
	if err != nil {
		return err
	}
	o.errorFD = fd
	return errors.Join(
		unix.SetsockoptInt(o.fd, unix.SOL_SOCKET, unix.SO_REUSEADDR, 0),
		unix.SetsockoptInt(fd, unix.SOL_SOCKET, unix.SO_REUSEADDR, 0),
		refuseDatagrams(fd),
	)
}

// refuseDatagrams keeps a socket's buffer free for errors, which pass no filter.
func refuseDatagrams(fd int) error {
	dropAll := unix.SockFilter{Code: unix.BPF_RET | unix.BPF_K, K: 0}
	filter := &unix.SockFprog{Len: 1, Filter: &dropAll}
	return unix.SetsockoptSockFprog(fd, unix.SOL_SOCKET, unix.SO_ATTACH_FILTER, filter)
}

// ReadErrors gives take the ICMP errors that have come. It must not run beside [Output.Close].
func (o *Output) ReadErrors(take func(ICMPError)) {
	if o.errorFD == noSocket {
		return
	}
	var quoted [1]byte
	var controls [128]byte
	for range maxErrorsPerRead {
		_, length, _, to, err := unix.Recvmsg(o.errorFD, quoted[:], controls[:], unix.MSG_ERRQUEUE|unix.MSG_DONTWAIT)
		if err != nil {
			return
		}
		destination := addrPortOf(to)
		icmp, isICMP := parseExtendedError(controls[:length])
		if isICMP && destination.Addr() == o.host.WithZone("") {
			icmp.Port = destination.Port()
			take(icmp)
		}
	}
}

// SendProbe sends an empty datagram with a TTL to a port of the output's IPv4 host. [Output.ReadErrors] has
// the answer. One that cannot be sent is like one that is lost.
func (o *Output) SendProbe(port uint16, ttl int) {
	var controls controlMessages
	binary.NativeEndian.PutUint32(controls.add(unix.SOL_IP, unix.IP_TTL, 4), uint32(ttl))
	to := udpSockaddr(netip.AddrPortFrom(o.host, port))

	var probe message
	probe.Name = (*byte)(unsafe.Pointer(&to.raw))
	probe.Namelen = to.length
	probe.Control = (*byte)(unsafe.Pointer(&controls.words))
	probe.SetControllen(controls.length)
	_, _ = o.send([]message{probe})
}

// extendedError is the control message of an error: struct sock_extended_err, and the address of its sender.
type extendedError struct {
	unix.SockExtendedErr
	from unix.RawSockaddrInet6
}

func parseExtendedError(controls []byte) (ICMPError, bool) {
	if len(controls) < unix.SizeofCmsghdr {
		return ICMPError{}, false
	}
	_, value, _, err := unix.ParseOneSocketControlMessage(controls)
	if err != nil {
		return ICMPError{}, false
	}
	var extended extendedError
	copy(unsafe.Slice((*byte)(unsafe.Pointer(&extended)), unsafe.Sizeof(extended)), value)
	from := sockaddr{raw: extended.from}
	isICMP := extended.Origin == unix.SO_EE_ORIGIN_ICMP || extended.Origin == unix.SO_EE_ORIGIN_ICMP6
	return ICMPError{From: from.addr(), Type: extended.Type, Code: extended.Code}, isICMP
}

func addrPortOf(address unix.Sockaddr) netip.AddrPort {
	switch address := address.(type) {
	case *unix.SockaddrInet4:
		return netip.AddrPortFrom(netip.AddrFrom4(address.Addr), uint16(address.Port))
	case *unix.SockaddrInet6:
		return netip.AddrPortFrom(netip.AddrFrom16(address.Addr), uint16(address.Port))
	}
	return netip.AddrPort{}
}
