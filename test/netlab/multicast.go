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
	if err := h.joinChannel(conn, iface, source, group); err != nil {
		return nil, errors.Join(fmt.Errorf("join (%s, %s) on %s: %w", source, group, iface, err), conn.Close())
	}
	return conn, nil
}

func (h *Host) joinChannel(conn *net.UDPConn, iface string, source, group netip.Addr) error {
	link, err := h.Netlink.LinkByName(iface)
	if err != nil {
		return err
	}
	on := &net.Interface{Index: link.Attrs().Index}
	sourceAddr := &net.UDPAddr{IP: source.AsSlice()}
	groupAddr := &net.UDPAddr{IP: group.AsSlice()}
	if group.Is4() {
		return ipv4.NewPacketConn(conn).JoinSourceSpecificGroup(on, groupAddr, sourceAddr)
	}
	return ipv6.NewPacketConn(conn).JoinSourceSpecificGroup(on, groupAddr, sourceAddr)
}
