package bench

import (
	"context"
	"fmt"
	"io"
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

// relay is a running [Relay].
type relay struct {
	out     int
	legs    []unix.RawSockaddrInet4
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
		return err
	}
	r := &relay{}
	if r.out, err = unix.Socket(unix.AF_INET, unix.SOCK_DGRAM, 0); err != nil {
		return err
	}
	for leg := range uint16(o.Legs) {
		port := o.To.Port() + leg
		r.legs = append(r.legs, unix.RawSockaddrInet4{Family: unix.AF_INET, Addr: o.To.Addr().As4(), Port: port<<8 | port>>8})
	}
	for i := range r.inbox {
		r.vectors[i].Base = &r.buffers[i][0]
		r.vectors[i].SetLen(len(r.buffers[i]))
		r.inbox[i].Msghdr = envelope(&r.senders[i], &r.vectors[i])
	}
	if _, err := fmt.Fprintln(ready, "listening"); err != nil {
		return err
	}
	const waitMillis = 100
	for events := make([]unix.EpollEvent, relayBatch); ctx.Err() == nil; r.flush() {
		n, _ := unix.EpollWait(epoll, events, waitMillis) // Only a signal can fail it.
		for _, event := range events[:max(n, 0)] {
			if o.Batched {
				r.receive(int(event.Fd))
			} else {
				r.relayEach(int(event.Fd))
			}
		}
	}
	return nil
}

func (o Relay) listen() (int, error) {
	epoll, err := unix.EpollCreate1(0)
	for port := int(o.From.Port()); port < int(o.From.Port())+o.Ports && err == nil; port++ {
		var fd int
		if fd, err = unix.Socket(unix.AF_INET, unix.SOCK_DGRAM|unix.SOCK_NONBLOCK, 0); err != nil {
			break
		}
		_ = unix.SetsockoptInt(fd, unix.SOL_SOCKET, unix.SO_RCVBUFFORCE, 4<<20) // A smaller one shows as loss.
		if err = unix.Bind(fd, &unix.SockaddrInet4{Addr: o.From.Addr().As4(), Port: port}); err == nil {
			err = unix.EpollCtl(epoll, unix.EPOLL_CTL_ADD, fd, &unix.EpollEvent{Events: unix.EPOLLIN, Fd: int32(fd)})
		}
	}
	if err != nil {
		return 0, fmt.Errorf("open the relay's %d ports: %w", o.Ports, err)
	}
	return epoll, nil
}

func envelope(name *unix.RawSockaddrInet4, vector *unix.Iovec) unix.Msghdr {
	return unix.Msghdr{Name: (*byte)(unsafe.Pointer(name)), Namelen: unix.SizeofSockaddrInet4, Iov: vector, Iovlen: 1}
}

// receive adds to the batch, which may hold the datagrams of many ports.
func (r *relay) receive(fd int) {
	if r.used == relayBatch {
		r.flush()
	}
	n, _, errno := unix.Syscall6(unix.SYS_RECVMMSG, uintptr(fd), uintptr(unsafe.Pointer(&r.inbox[r.used])), uintptr(relayBatch-r.used), 0, 0, 0)
	if errno == 0 {
		r.used += int(n)
	}
}

func (r *relay) flush() {
	r.outbox = r.outbox[:0]
	for i := range r.used {
		r.vectors[i].SetLen(int(r.inbox[i].length))
		for leg := range r.legs {
			r.outbox = append(r.outbox, mmsghdr{Msghdr: envelope(&r.legs[leg], &r.vectors[i])})
		}
	}
	if len(r.outbox) > 0 {
		_, _, _ = unix.Syscall6(unix.SYS_SENDMMSG, uintptr(r.out), uintptr(unsafe.Pointer(&r.outbox[0])), uintptr(len(r.outbox)), 0, 0, 0) // A failure shows as loss.
	}
	for i := range r.used {
		r.vectors[i].SetLen(len(r.buffers[i]))
	}
	r.used = 0
}

func (r *relay) relayEach(fd int) {
	for range relayBatch {
		n, err := unix.Read(fd, r.buffers[0][:])
		if err != nil {
			return
		}
		for leg := range r.legs {
			_, _, _ = unix.Syscall6(unix.SYS_SENDTO, uintptr(r.out), uintptr(unsafe.Pointer(&r.buffers[0])), uintptr(n), 0,
				uintptr(unsafe.Pointer(&r.legs[leg])), unix.SizeofSockaddrInet4) // A failure shows as loss.
		}
	}
}
