// Package radio receives the subchannels of bearers: as multicast on an interface, or out
// of a tunnel.
package radio

import (
	"errors"
	"fmt"
	"net"
	"net/netip"
	"sync"

	"golang.org/x/net/ipv4"
	"golang.org/x/net/ipv6"

	"github.com/msf-gateway/msf/mcx/usage"
	"github.com/msf-gateway/msf/tmgimap"
)

const maxDatagram = 1 << 16

// Flow is a subchannel of a bearer.
type Flow struct {
	TMGI tmgimap.TMGI
	// To is its address and port, as they were announced.
	To   netip.AddrPort
	ROHC *usage.ROHC
}

// Receiver is a way to hear flows.
type Receiver interface {
	// Join calls deliver with each UDP payload, which is valid during the call. It may
	// still do so once after leave. Neither Join nor leave waits for deliver.
	Join(f Flow, deliver func(payload []byte)) (leave func(), err error)
	// Close waits for deliver. All flows must have been left.
	Close() error
}

// Addressing says on which channel a flow arrives. Without a mapping, that is the
// announced address, from any source.
type Addressing struct{ Mapping *tmgimap.Mapping }

// Channel returns that of a flow.
func (a Addressing) Channel(f Flow) tmgimap.Channel {
	switch {
	case a.Mapping == nil:
		return tmgimap.Channel{Group: f.To.Addr()}
	case f.To.Addr().Is4():
		return a.Mapping.IPv4(f.TMGI)
	}
	return a.Mapping.IPv6(f.TMGI)
}

func carries(c tmgimap.Channel, from, to netip.Addr) bool {
	return to == c.Group && (from == c.Source || !c.Source.IsValid())
}

// Multicast joins groups on an interface. ROHC does not reach that far: a modem undoes it.
type Multicast struct {
	Addressing
	Interface string
	reading   sync.WaitGroup
}

// member is what the two IP versions have in common.
type member interface {
	JoinGroup(*net.Interface, net.Addr) error
	JoinSourceSpecificGroup(on *net.Interface, group, source net.Addr) error
}

// Join implements [Receiver].
func (m *Multicast) Join(f Flow, deliver func([]byte)) (leave func(), err error) {
	channel := m.Channel(f)
	link, err := net.InterfaceByName(m.Interface)
	if err != nil {
		return nil, fmt.Errorf("%s: %w", m.Interface, err)
	}
	network := "udp6"
	if channel.Group.Is4() {
		network = "udp4"
	}
	// Go binds a multicast address as the wildcard, and lets others share the port. So
	// the socket also gets other bearers' packets, and must be told where each was going.
	conn, err := net.ListenUDP(network, net.UDPAddrFromAddrPort(netip.AddrPortFrom(channel.Group, f.To.Port())))
	if err != nil {
		return nil, err
	}
	socket, destination, err := withDestination(conn, channel.Group.Is4())
	group := (&net.UDPAddr{IP: channel.Group.AsSlice()})
	if err == nil && channel.Source.IsValid() {
		err = socket.JoinSourceSpecificGroup(link, group, &net.UDPAddr{IP: channel.Source.AsSlice()})
	} else if err == nil {
		err = socket.JoinGroup(link, group)
	}
	if err != nil {
		return nil, errors.Join(fmt.Errorf("join %s on %s: %w", channel, m.Interface, err), conn.Close())
	}
	m.reading.Go(func() {
		for buffer, control := make([]byte, maxDatagram), make([]byte, 128); ; {
			n, told, _, from, err := conn.ReadMsgUDPAddrPort(buffer, control)
			if err != nil {
				return
			}
			to, _ := netip.AddrFromSlice(destination(control[:told]))
			if carries(channel, from.Addr().Unmap().WithZone(""), to.Unmap()) {
				deliver(buffer[:n])
			}
		}
	})
	return func() { _ = conn.Close() }, nil // That only leaves the group.
}

func withDestination(conn *net.UDPConn, is4 bool) (member, func(control []byte) net.IP, error) {
	if is4 {
		socket := ipv4.NewPacketConn(conn)
		return socket, func(control []byte) net.IP {
			var m ipv4.ControlMessage
			_ = m.Parse(control) // Without a destination the packet matches no channel.
			return m.Dst
		}, socket.SetControlMessage(ipv4.FlagDst, true)
	}
	socket := ipv6.NewPacketConn(conn)
	return socket, func(control []byte) net.IP {
		var m ipv6.ControlMessage
		_ = m.Parse(control) // As above.
		return m.Dst
	}, socket.SetControlMessage(ipv6.FlagDst, true)
}

// Close implements [Receiver].
func (m *Multicast) Close() error {
	m.reading.Wait()
	return nil
}
