package netlab

import (
	"errors"
	"fmt"
	"net"
	"net/netip"

	"golang.org/x/net/ipv4"
	"golang.org/x/net/ipv6"
)

// Join opens an ordinary UDP socket on a port, and joins it to the channel
// (source, group) on an interface.
func (h *Host) Join(iface string, source, group netip.Addr, port uint16) (*net.UDPConn, error) {
	// Go binds a multicast address as the wildcard, and lets others share the port.
	conn, err := h.ListenUDP(netip.AddrPortFrom(group, port))
	if err != nil {
		return nil, err
	}
	link, err := h.Netlink.LinkByName(iface)
	if err == nil {
		on := &net.Interface{Index: link.Attrs().Index}
		s := &net.UDPAddr{IP: source.AsSlice()}
		g := &net.UDPAddr{IP: group.AsSlice()}
		if group.Is4() {
			err = ipv4.NewPacketConn(conn).JoinSourceSpecificGroup(on, g, s)
		} else {
			err = ipv6.NewPacketConn(conn).JoinSourceSpecificGroup(on, g, s)
		}
	}
	if err != nil {
		return nil, errors.Join(fmt.Errorf("join (%s, %s) on %s: %w", source, group, iface, err), conn.Close())
	}
	return conn, nil
}
