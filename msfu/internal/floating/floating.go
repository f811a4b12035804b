// Package floating adds and removes an address that moves between hosts.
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

// Interface is the name of the one on which addresses float.
type Interface string

// find returns the link, and the entries that it has for an address.
func (i Interface) find(addr netip.Addr) (netlink.Link, []netlink.Addr, error) {
	answer, err := i.ask(unix.SIOCGIFINDEX)
	if err != nil {
		return nil, nil, fmt.Errorf("interface %s: %w", i, err)
	}
	link := &netlink.Device{LinkAttrs: netlink.LinkAttrs{Index: int(answer.Uint32()), Name: string(i)}}
	const attempts = 5
	all, err := netlink.AddrList(link, unix.AF_UNSPEC)
	for n := 1; n < attempts && errors.Is(err, netlink.ErrDumpInterrupted); n++ {
		all, err = netlink.AddrList(link, unix.AF_UNSPEC)
	}
	if err != nil {
		return nil, nil, fmt.Errorf("list the addresses of %s: %w", i, err)
	}
	return link, slices.DeleteFunc(all, func(a netlink.Addr) bool { return !a.IP.Equal(addr.AsSlice()) }), nil
}

// ask reads one fact of the interface. It is asked often, and the library's lookup of a link
// would fetch the statistics of all the NIC's virtual functions.
func (i Interface) ask(request uint) (*unix.Ifreq, error) {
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

func isAbsent(err error) bool { return errors.Is(err, unix.ENODEV) }

// Has reports whether the interface exists and has the address.
func (i Interface) Has(addr netip.Addr) (bool, error) {
	_, found, err := i.find(addr)
	if isAbsent(err) {
		return false, nil
	}
	return len(found) > 0, err
}

// Raise adds the address, usable at once, unless it is there. It brings no route, and is
// deprecated so that the host does not choose it as a source.
func (i Interface) Raise(addr netip.Addr) error {
	link, found, err := i.find(addr)
	if err != nil || len(found) > 0 {
		return err
	}
	entry := &netlink.Addr{IPNet: &net.IPNet{IP: addr.AsSlice(), Mask: net.CIDRMask(addr.BitLen(), addr.BitLen())}}
	if addr.Is6() {
		entry.Flags = unix.IFA_F_NODAD | unix.IFA_F_NOPREFIXROUTE
		entry.ValidLft = math.MaxUint32
	}
	if err := netlink.AddrAdd(link, entry); err != nil {
		return fmt.Errorf("add %s to %s, which needs CAP_NET_ADMIN: %w", addr, i, err)
	}
	return nil
}

// Lower removes the address, if it is there.
func (i Interface) Lower(addr netip.Addr) error {
	link, found, err := i.find(addr)
	if isAbsent(err) {
		return nil
	}
	for _, entry := range found {
		fault := netlink.AddrDel(link, &entry)
		if fault != nil {
			err = fmt.Errorf("remove %s from %s: %w", addr, i, fault)
		}
	}
	return err
}
