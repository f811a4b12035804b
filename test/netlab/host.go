// Package netlab makes hosts out of network namespaces, through netlink alone.
//
// The namespaces have no names and no way out. They live only as long as a
// descriptor or a process refers to them, so nothing is left behind however the
// owner ends, and any number of labs can run at once.
//
// Start with host.go. link.go and switch.go connect hosts, process.go and commands.go run
// programs on them, and isolate.go moves a whole test binary into a namespace.
package netlab

import (
	"context"
	"errors"
	"fmt"
	"net"
	"net/netip"
	"os"
	"runtime"

	"github.com/vishvananda/netlink"
	"github.com/vishvananda/netns"
	"golang.org/x/sys/unix"
)

// Host is a network namespace. A nil *Host stands for the caller's own: it can
// run code and processes, but not be given links.
type Host struct {
	Netlink *netlink.Handle
	ns      netns.NsHandle
}

// NewHost returns a host with only a loopback interface.
func NewHost() (*Host, error) {
	var h *Host
	unshare := func() error { return unix.Unshare(unix.CLONE_NEWNET) }
	err := onThread(unshare, func() (err error) {
		h, err = currentHost()
		return err
	})
	if err != nil {
		return nil, fmt.Errorf("make a network namespace: %w", err)
	}
	return h, nil
}

func currentHost() (*Host, error) {
	ns, err := netns.Get()
	if err != nil {
		return nil, err
	}
	// Duplicate address detection would hold up IPv6 for a second on each new link.
	_ = os.WriteFile("/proc/sys/net/ipv6/conf/default/accept_dad", []byte("0"), 0)
	h := &Host{ns: ns}
	h.Netlink, err = netlink.NewHandle(unix.NETLINK_ROUTE)
	if err != nil {
		return nil, errors.Join(err, ns.Close())
	}
	if err := h.SetUp("lo", true); err != nil {
		return nil, errors.Join(err, h.Close())
	}
	return h, nil
}

// Available returns why this process cannot make hosts, or nil.
func Available() error {
	h, err := NewHost()
	if err != nil {
		return err
	}
	return h.Close()
}

// onThread runs f on a thread that enter has moved to another namespace.
func onThread(enter, f func() error) error {
	runtime.LockOSThread()
	defer runtime.UnlockOSThread()
	home, err := netns.Get()
	if err != nil {
		return err
	}
	defer home.Close()
	if err := enter(); err != nil {
		return err
	}
	defer func() {
		if err := netns.Set(home); err != nil {
			panic(fmt.Sprint("a thread is stuck in a lab namespace: ", err))
		}
	}()
	return f()
}

// Do runs f inside the host. Sockets that f opens stay there; goroutines that it
// starts do not.
func (h *Host) Do(f func() error) error {
	if h == nil {
		return f()
	}
	return onThread(func() error { return netns.Set(h.ns) }, f)
}

// Path returns a file that nsenter --net takes, while this process lives.
func (h *Host) Path() string { return fmt.Sprintf("/proc/%d/fd/%d", os.Getpid(), int(h.ns)) }

// Close drops this process's hold on the namespace.
func (h *Host) Close() error {
	if h == nil {
		return nil
	}
	h.Netlink.Close()
	return h.ns.Close()
}

// Dial connects from the host to a numeric address.
func (h *Host) Dial(ctx context.Context, network, address string) (conn net.Conn, err error) {
	err = h.Do(func() error {
		conn, err = new(net.Dialer).DialContext(ctx, network, address)
		return err
	})
	return conn, err
}

// ListenUDP opens an ordinary UDP socket on the host, with room for a burst.
func (h *Host) ListenUDP(at netip.AddrPort) (conn *net.UDPConn, err error) {
	network := "udp6"
	if at.Addr().Is4() {
		network = "udp4"
	}
	err = h.Do(func() error {
		conn, err = net.ListenUDP(network, net.UDPAddrFromAddrPort(at))
		return err
	})
	if err != nil {
		return nil, err
	}
	raw, err := conn.SyscallConn()
	if err != nil {
		return conn, err
	}
	return conn, raw.Control(func(fd uintptr) { growReceiveBuffer(int(fd)) })
}

func growReceiveBuffer(fd int) {
	const size = 16 << 20
	if err := unix.SetsockoptInt(fd, unix.SOL_SOCKET, unix.SO_RCVBUFFORCE, size); err != nil {
		_ = unix.SetsockoptInt(fd, unix.SOL_SOCKET, unix.SO_RCVBUF, size) // Best effort without root.
	}
}
