package route

import (
	"errors"
	"fmt"
	"os"
	"time"

	"golang.org/x/sys/unix"
)

// Watcher notices changes to links, addresses, routes, rules and neighbours. It
// does not say which: resolving again is always right, even after lost events.
type Watcher struct {
	socket *os.File
}

// NewWatcher subscribes to the kernel's events.
func NewWatcher() (*Watcher, error) {
	const groups = unix.RTMGRP_LINK | unix.RTMGRP_NEIGH | unix.RTMGRP_IPV4_IFADDR | unix.RTMGRP_IPV6_IFADDR |
		unix.RTMGRP_IPV4_ROUTE | unix.RTMGRP_IPV6_ROUTE | unix.RTMGRP_IPV4_RULE | 1<<(unix.RTNLGRP_IPV6_RULE-1)
	fd, err := unix.Socket(unix.AF_NETLINK, unix.SOCK_RAW|unix.SOCK_CLOEXEC|unix.SOCK_NONBLOCK, unix.NETLINK_ROUTE)
	if err != nil {
		return nil, fmt.Errorf("open netlink: %w", err)
	}
	if err := unix.Bind(fd, &unix.SockaddrNetlink{Family: unix.AF_NETLINK, Groups: groups}); err != nil {
		return nil, errors.Join(fmt.Errorf("subscribe to netlink: %w", err), unix.Close(fd))
	}
	return &Watcher{os.NewFile(uintptr(fd), "netlink")}, nil
}

// Wait returns true after a change or at the deadline, and false once the
// watcher is closed.
func (w *Watcher) Wait(deadline time.Time) bool {
	// Changes come in bursts, and one pass serves a whole burst.
	const burst = 10 * time.Millisecond
	var discard [64]byte
	for {
		if w.socket.SetReadDeadline(deadline) != nil {
			return false
		}
		if _, err := w.socket.Read(discard[:]); err != nil && !errors.Is(err, unix.ENOBUFS) {
			return !errors.Is(err, os.ErrClosed)
		}
		if time.Until(deadline) > burst {
			deadline = time.Now().Add(burst)
		}
	}
}

// Close ends Wait.
func (w *Watcher) Close() error { return w.socket.Close() }
