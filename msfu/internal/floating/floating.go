// Package floating adds, announces and removes an address that moves between hosts.
package floating

import (
	"errors"
	"fmt"
	"math"
	"net"
	"net/netip"
	"slices"

	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"
)

// Interface names the network interface that floating addresses are added to.
type Interface string

// Has reports whether the interface exists and has the address.
func (i Interface) Has(addr netip.Addr) (bool, error) {
	_, entries, err := i.find(addr)
	if isNoSuchDevice(err) {
		return false, nil
	}
	return len(entries) > 0, err
}

// Add adds the address, usable at once, unless it is there. The address brings no route, and is
// deprecated so that the host does not choose it as a source.
func (i Interface) Add(addr netip.Addr) error {
	link, entries, err := i.find(addr)
	if err != nil || len(entries) > 0 {
		return err
	}

	hostMask := net.CIDRMask(addr.BitLen(), addr.BitLen())
	entry := &netlink.Addr{IPNet: &net.IPNet{IP: addr.AsSlice(), Mask: hostMask}}
	if addr.Is6() {
		entry.Flags = unix.IFA_F_NODAD | unix.IFA_F_NOPREFIXROUTE
		entry.ValidLft = math.MaxUint32
	}
	if err := netlink.AddrAdd(link, entry); err != nil {
		return fmt.Errorf("add %s to %s, which needs CAP_NET_ADMIN: %w", addr, i, err)
	}
	return nil
}

// Remove removes the address, if it is there.
func (i Interface) Remove(addr netip.Addr) error {
	link, entries, err := i.find(addr)
	if isNoSuchDevice(err) {
		return nil
	}
	if err != nil {
		return err
	}

	var lastErr error
	for _, entry := range entries {
		if err := netlink.AddrDel(link, &entry); err != nil {
			lastErr = fmt.Errorf("remove %s from %s: %w", addr, i, err)
		}
	}
	return lastErr
}

// find returns the link, and the entries that it has for an address.
func (i Interface) find(addr netip.Addr) (netlink.Link, []netlink.Addr, error) {
	answer, err := i.ioctl(unix.SIOCGIFINDEX)
	if err != nil {
		return nil, nil, fmt.Errorf("interface %s: %w", i, err)
	}
	link := &netlink.Device{LinkAttrs: netlink.LinkAttrs{Index: int(answer.Uint32()), Name: string(i)}}

	entries, err := listAddresses(link)
	if err != nil {
		return nil, nil, fmt.Errorf("list the addresses of %s: %w", i, err)
	}
	isOther := func(entry netlink.Addr) bool { return !entry.IP.Equal(addr.AsSlice()) }
	return link, slices.DeleteFunc(entries, isOther), nil
}

// listAddresses tries again if the addresses change while the kernel lists them.
func listAddresses(link netlink.Link) (entries []netlink.Addr, err error) {
	const attempts = 5
	for range attempts {
		entries, err = netlink.AddrList(link, unix.AF_UNSPEC)
		if !errors.Is(err, netlink.ErrDumpInterrupted) {
			break
		}
	}
	return entries, err
}

// ioctl reads one attribute of the interface. It is called often, and the netlink library's
// lookup of a link would fetch the statistics of all the NIC's virtual functions.
func (i Interface) ioctl(request uint) (*unix.Ifreq, error) {
	answer, err := unix.NewIfreq(string(i))
	if err != nil {
		return nil, err
	}
	fd, err := unix.Socket(unix.AF_INET, unix.SOCK_DGRAM|unix.SOCK_CLOEXEC, 0)
	if err != nil {
		return nil, err
	}
	defer unix.Close(fd)
	return answer, unix.IoctlIfreq(fd, request, answer)
}

func isNoSuchDevice(err error) bool { return errors.Is(err, unix.ENODEV) }
