package bench

import (
	"context"
	"fmt"
	"io"
	"math/bits"
	"net/netip"
	"unsafe"

	"golang.org/x/sys/unix"
)

const relayBatch = 64

// Relay is a baseline in user space. It copies each datagram on a range of ports to
// some ports of one host, and checks, polices and counts nothing.
type Relay struct {
	// From and To are the first of the ports.
	From, To    netip.AddrPort
	Ports, Legs int
	// Batched uses recvmmsg and sendmmsg. Otherwise there is a call for each packet.
	Batched bool
}

// mmsghdr is the kernel's. Calling it directly saves the baseline the allocations that
// x/net makes for each message.
type mmsghdr struct {
	unix.Msghdr
	length uint32
}

// sendmmsg returns how many of the messages were sent. There must be at least one.
func sendmmsg(fd int, messages []mmsghdr) (int, unix.Errno) {
	n, _, errno := unix.Syscall6(unix.SYS_SENDMMSG,
		uintptr(fd), uintptr(unsafe.Pointer(&messages[0])), uintptr(len(messages)), 0, 0, 0)
	return int(n), errno
}

// recvmmsg returns how many of the messages were filled. There must be at least one.
func recvmmsg(fd int, messages []mmsghdr) (int, unix.Errno) {
	n, _, errno := unix.Syscall6(unix.SYS_RECVMMSG,
		uintptr(fd), uintptr(unsafe.Pointer(&messages[0])), uintptr(len(messages)), 0, 0, 0)
	return int(n), errno
}

// relay is a running [Relay].
type relay struct {
	// out is the socket that sends, and legs are its destinations.
	out  int
	legs []unix.RawSockaddrInet4
	// used counts the messages of inbox that hold a datagram.
	used    int
	buffers [relayBatch][2048]byte
	vectors [relayBatch]unix.Iovec
	senders [relayBatch]unix.RawSockaddrInet4
	inbox   [relayBatch]mmsghdr
	outbox  []mmsghdr
}

// Serve relays until ctx is done. The end of the process closes its sockets.
func (o Relay) Serve(ctx context.Context, ready io.Writer) error {
	epoll, err := o.listen()
	if err != nil {
		return fmt.Errorf("open the relay's %d ports: %w", o.Ports, err)
	}
	r, err := newRelay(o.To, o.Legs)
	if err != nil {
		return err
	}
	if _, err := fmt.Fprintln(ready, "listening"); err != nil {
		return err
	}

	const waitMillis = 100
	events := make([]unix.EpollEvent, relayBatch)
	for ctx.Err() == nil {
		n, _ := unix.EpollWait(epoll, events, waitMillis) // Only a signal can fail it.
		for _, event := range events[:max(n, 0)] {
			if o.Batched {
				r.receive(int(event.Fd))
			} else {
				r.relayEach(int(event.Fd))
			}
		}
		r.flush()
	}
	return nil
}

func newRelay(to netip.AddrPort, legs int) (*relay, error) {
	out, err := unix.Socket(unix.AF_INET, unix.SOCK_DGRAM, 0)
	if err != nil {
		return nil, err
	}
	r := &relay{out: out}
	for leg := range uint16(legs) {
		port := bits.ReverseBytes16(to.Port() + leg) // The kernel wants it in network byte order.
		r.legs = append(r.legs, unix.RawSockaddrInet4{Family: unix.AF_INET, Addr: to.Addr().As4(), Port: port})
	}
	for i := range r.inbox {
		r.vectors[i].Base = &r.buffers[i][0]
		r.vectors[i].SetLen(len(r.buffers[i]))
		r.inbox[i].Msghdr = messageHeader(&r.senders[i], &r.vectors[i])
	}
	return r, nil
}

// listen opens a socket on each port, and returns an epoll descriptor that watches them all.
func (o Relay) listen() (int, error) {
	epoll, err := unix.EpollCreate1(0)
	if err != nil {
		return 0, err
	}
	for i := range o.Ports {
		fd, err := unix.Socket(unix.AF_INET, unix.SOCK_DGRAM|unix.SOCK_NONBLOCK, 0)
		if err != nil {
			return 0, err
		}
		_ = unix.SetsockoptInt(fd, unix.SOL_SOCKET, unix.SO_RCVBUFFORCE, 4<<20) // A smaller one shows as loss.
		address := &unix.SockaddrInet4{Addr: o.From.Addr().As4(), Port: int(o.From.Port()) + i}
		if err := unix.Bind(fd, address); err != nil {
			return 0, err
		}
		readable := &unix.EpollEvent{Events: unix.EPOLLIN, Fd: int32(fd)}
		if err := unix.EpollCtl(epoll, unix.EPOLL_CTL_ADD, fd, readable); err != nil {
			return 0, err
		}
	}
	return epoll, nil
}

func messageHeader(name *unix.RawSockaddrInet4, vector *unix.Iovec) unix.Msghdr {
	return unix.Msghdr{Name: (*byte)(unsafe.Pointer(name)), Namelen: unix.SizeofSockaddrInet4, Iov: vector, Iovlen: 1}
}

// receive adds to the batch, which may hold the datagrams of many ports.
func (r *relay) receive(fd int) {
	if r.used == relayBatch {
		r.flush()
	}
	n, errno := recvmmsg(fd, r.inbox[r.used:])
	if errno == 0 {
		r.used += n
	}
}

// flush sends each datagram of the batch to each leg, in one call.
func (r *relay) flush() {
	r.outbox = r.outbox[:0]
	for i := range r.used {
		r.vectors[i].SetLen(int(r.inbox[i].length))
		for leg := range r.legs {
			r.outbox = append(r.outbox, mmsghdr{Msghdr: messageHeader(&r.legs[leg], &r.vectors[i])})
		}
	}
	if len(r.outbox) > 0 {
		_, _ = sendmmsg(r.out, r.outbox) // A failure shows as loss.
	}
	for i := range r.used {
		r.vectors[i].SetLen(len(r.buffers[i]))
	}
	r.used = 0
}

// relayEach relays up to a batch of one port's datagrams, with a call for each packet.
func (r *relay) relayEach(fd int) {
	for range relayBatch {
		n, err := unix.Read(fd, r.buffers[0][:])
		if err != nil {
			return
		}
		for leg := range r.legs {
			_, _, _ = unix.Syscall6(unix.SYS_SENDTO,
				uintptr(r.out), uintptr(unsafe.Pointer(&r.buffers[0])), uintptr(n), 0,
				uintptr(unsafe.Pointer(&r.legs[leg])), unix.SizeofSockaddrInet4) // A failure shows as loss.
		}
	}
}
