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

// Receiver receives flows.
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

// Channel returns the channel of a flow.
func (a Addressing) Channel(f Flow) tmgimap.Channel {
	switch {
	case a.Mapping == nil:
		return tmgimap.Channel{Group: f.To.Addr()}
	case f.To.Addr().Is4():
		return a.Mapping.IPv4(f.TMGI)
	}
	return a.Mapping.IPv6(f.TMGI)
}

func channelMatches(c tmgimap.Channel, from, to netip.Addr) bool {
	return to == c.Group && (from == c.Source || !c.Source.IsValid())
}

// Multicast joins groups on an interface. ROHC does not reach that far: a modem undoes it.
type Multicast struct {
	Addressing
	Interface string
	reading   sync.WaitGroup
}

// groupJoiner is what the two IP versions have in common.
type groupJoiner interface {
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
	socket, err := newMulticastSocket(conn, channel.Group.Is4())
	if err == nil {
		err = socket.join(link, channel)
	}
	if err != nil {
		joinErr := fmt.Errorf("join %s on %s: %w", channel, m.Interface, err)
		return nil, errors.Join(joinErr, conn.Close())
	}

	m.reading.Go(func() { socket.receive(channel, deliver) })
	return func() { _ = conn.Close() }, nil // That only leaves the group.
}

// multicastSocket is a socket of either IP version that reports each datagram's destination.
type multicastSocket struct {
	conn   *net.UDPConn
	joiner groupJoiner
	is4    bool
}

func newMulticastSocket(conn *net.UDPConn, is4 bool) (multicastSocket, error) {
	if is4 {
		socket := ipv4.NewPacketConn(conn)
		err := socket.SetControlMessage(ipv4.FlagDst, true)
		return multicastSocket{conn: conn, joiner: socket, is4: true}, err
	}
	socket := ipv6.NewPacketConn(conn)
	err := socket.SetControlMessage(ipv6.FlagDst, true)
	return multicastSocket{conn: conn, joiner: socket}, err
}

func (s multicastSocket) join(link *net.Interface, channel tmgimap.Channel) error {
	group := &net.UDPAddr{IP: channel.Group.AsSlice()}
	if !channel.Source.IsValid() {
		return s.joiner.JoinGroup(link, group)
	}
	source := &net.UDPAddr{IP: channel.Source.AsSlice()}
	return s.joiner.JoinSourceSpecificGroup(link, group, source)
}

// receive delivers the channel's datagrams until the socket is closed.
func (s multicastSocket) receive(channel tmgimap.Channel, deliver func([]byte)) {
	buffer := make([]byte, maxDatagram)
	control := make([]byte, 128)
	for {
		n, controlLength, _, from, err := s.conn.ReadMsgUDPAddrPort(buffer, control)
		if err != nil {
			return
		}
		to, _ := netip.AddrFromSlice(s.destination(control[:controlLength]))
		if channelMatches(channel, from.Addr().Unmap().WithZone(""), to.Unmap()) {
			deliver(buffer[:n])
		}
	}
}

// destination returns nil if the control message cannot be read. The packet then matches no channel.
func (s multicastSocket) destination(control []byte) net.IP {
	if s.is4 {
		var message ipv4.ControlMessage
		_ = message.Parse(control)
		return message.Dst
	}
	var message ipv6.ControlMessage
	_ = message.Parse(control)
	return message.Dst
}

// Close implements [Receiver].
func (m *Multicast) Close() error {
	m.reading.Wait()
	return nil
}
