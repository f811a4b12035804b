package route

import (
	"encoding/binary"
	"errors"
	"fmt"
	"os"
	"syscall"
	"time"

	"github.com/vishvananda/netlink/nl"
	"golang.org/x/sys/unix"
)

const noSocket = -1

// Watcher notices changes to links, addresses, routes, rules, neighbours and IPsec policies.
// One goroutine may wait, and any may wake it, while another calls the other methods.
type Watcher struct {
	epoll, wakeup  int
	routing, ipsec int
	// ipsecFilter is the program for the IPsec socket, which may be opened late.
	ipsecFilter int
	buffer      []byte
}

// NewWatcher subscribes to the kernel's events.
func NewWatcher() (*Watcher, error) {
	w := &Watcher{
		epoll:       noSocket,
		wakeup:      noSocket,
		routing:     noSocket,
		ipsec:       noSocket,
		ipsecFilter: noSocket,
		buffer:      make([]byte, 1<<16),
	}
	if err := w.open(); err != nil {
		return nil, errors.Join(fmt.Errorf("subscribe to netlink: %w", err), w.Close())
	}
	return w, nil
}

func (w *Watcher) open() (err error) {
	const groups = unix.RTMGRP_LINK | unix.RTMGRP_NEIGH | unix.RTMGRP_IPV4_IFADDR | unix.RTMGRP_IPV6_IFADDR |
		unix.RTMGRP_IPV4_ROUTE | unix.RTMGRP_IPV6_ROUTE | unix.RTMGRP_IPV4_RULE |
		1<<(unix.RTNLGRP_IPV6_RULE-1) | 1<<(unix.RTNLGRP_NEXTHOP-1)
	w.epoll, err = unix.EpollCreate1(unix.EPOLL_CLOEXEC)
	if err != nil {
		return err
	}
	w.wakeup, err = unix.Eventfd(0, unix.EFD_CLOEXEC|unix.EFD_NONBLOCK)
	if err != nil {
		return err
	}
	if err := w.poll(w.wakeup); err != nil {
		return err
	}
	w.routing, err = w.subscribe(unix.NETLINK_ROUTE, groups)
	if err != nil {
		return err
	}
	// A kernel may lack IPsec. Without the right to watch it, the policies cannot be read either.
	err = w.watchIPsec()
	if errors.Is(err, unix.EPROTONOSUPPORT) || errors.Is(err, unix.EPERM) {
		return nil
	}
	return err
}

func (w *Watcher) watchIPsec() (err error) {
	const groups = 1<<(nl.XFRMNLGRP_POLICY-1) | 1<<(nl.XFRMNLGRP_EXPIRE-1)
	w.ipsec, err = w.subscribe(unix.NETLINK_XFRM, groups)
	if err != nil {
		return err
	}
	return attachFilter(w.ipsec, w.ipsecFilter)
}

func (w *Watcher) subscribe(protocol int, groups uint32) (int, error) {
	fd, err := unix.Socket(unix.AF_NETLINK, unix.SOCK_RAW|unix.SOCK_CLOEXEC|unix.SOCK_NONBLOCK, protocol)
	if err != nil {
		return noSocket, err
	}
	if err := unix.Bind(fd, &unix.SockaddrNetlink{Family: unix.AF_NETLINK, Groups: groups}); err != nil {
		return noSocket, errors.Join(err, unix.Close(fd))
	}
	if err := w.poll(fd); err != nil {
		return noSocket, errors.Join(err, unix.Close(fd))
	}
	return fd, nil
}

func (w *Watcher) poll(fd int) error {
	return unix.EpollCtl(w.epoll, unix.EPOLL_CTL_ADD, fd, &unix.EpollEvent{Events: unix.EPOLLIN})
}

// SetFilters has the kernel run two BPF programs, given by their descriptors, on the events.
func (w *Watcher) SetFilters(routing, ipsec int) error {
	w.ipsecFilter = ipsec
	routingErr := attachFilter(w.routing, routing)
	ipsecErr := attachFilter(w.ipsec, ipsec)
	return errors.Join(routingErr, ipsecErr)
}

func attachFilter(socket, program int) error {
	if socket == noSocket || program == noSocket {
		return nil
	}
	if err := unix.SetsockoptInt(socket, unix.SOL_SOCKET, unix.SO_ATTACH_BPF, program); err != nil {
		return fmt.Errorf("attach a filter to netlink: %w", err)
	}
	return nil
}

// WatchIPsecIfLoaded starts to watch IPsec if its module has been loaded since the watcher was made.
// It reports whether the policies are to be read.
func (w *Watcher) WatchIPsecIfLoaded() bool {
	if w.ipsec != noSocket {
		return false
	}
	// Each try at the socket would have the kernel start modprobe.
	if _, err := os.Stat("/sys/module/xfrm_user"); err != nil {
		return false
	}
	err := w.watchIPsec()
	return !errors.Is(err, unix.EPERM)
}

// Wait returns when there is an event to read, at the deadline, or when it is woken. It
// reports whether it was woken.
func (w *Watcher) Wait(deadline time.Time) (woken bool) {
	var events [1]unix.EpollEvent
	timeout := max(time.Until(deadline).Milliseconds()+1, 0)
	_, _ = unix.EpollWait(w.epoll, events[:], int(timeout)) // Only a signal can fail it.
	var count [8]byte
	_, err := unix.Read(w.wakeup, count[:])
	return err == nil
}

// Wake ends the present or the next [Watcher.Wait].
func (w *Watcher) Wake() {
	one := binary.NativeEndian.AppendUint64(nil, 1)
	_, _ = unix.Write(w.wakeup, one) // It fails only if a wake-up is due already.
}

// Changes takes the events that have come, without waiting.
func (w *Watcher) Changes(interest Interest) Changes {
	changes := w.drain(w.routing, AnyChange&^IPsecChange, interest.classify)
	if w.ipsec != noSocket {
		changes |= w.drain(w.ipsec, IPsecChange, classifyIPsec)
	}
	return changes
}

// drain returns ifLost for events that were lost or cannot be read.
func (w *Watcher) drain(socket int, ifLost Changes, classify func(syscall.NetlinkMessage) Changes) Changes {
	const maxReads = 4096 // A flood of events must not hold up the caller.
	var changes Changes
	for range maxReads {
		length, err := unix.Read(socket, w.buffer)
		if errors.Is(err, unix.EAGAIN) {
			return changes
		}
		if err != nil {
			changes |= ifLost
			continue
		}
		messages, err := syscall.ParseNetlinkMessage(w.buffer[:length])
		if err != nil {
			changes |= ifLost
		}
		for _, message := range messages {
			changes |= classify(message)
		}
	}
	return changes | ifLost
}

// Close releases the sockets. Nothing may be waiting.
func (w *Watcher) Close() (err error) {
	for _, fd := range []int{w.ipsec, w.routing, w.wakeup, w.epoll} {
		if fd != noSocket {
			err = errors.Join(err, unix.Close(fd))
		}
	}
	return err
}
