package sipnode

import (
	"bytes"
	"context"
	"errors"
	"net"
	"net/netip"

	"github.com/msf-gateway/msf/mcx/internal/udpport"
)

// datagramPath returns the way from a port to a peer.
func datagramPath(port *udpport.Port, peer netip.AddrPort) path {
	return path{transport: UDP, local: port.Addr(), remote: peer, write: port.Write}
}

// readDatagrams returns when the port is closed.
func (n *Node) readDatagrams(port *udpport.Port, take func(datagram []byte, back path)) {
	buffer := make([]byte, maxMessage)
	for {
		size, from, err := port.Read(buffer)
		if errors.Is(err, net.ErrClosed) {
			return
		}
		if err != nil {
			n.options.Log.Warn("cannot read a SIP datagram", "error", err)
			continue
		}
		// Peers send empty lines or zeros to keep a NAT's binding.
		datagram := bytes.TrimLeft(buffer[:size], "\r\n\x00")
		if len(datagram) > 0 {
			take(datagram, datagramPath(port, from))
		}
	}
}

// takeDatagram spends little on an untrusted host, from which only the response to a request is taken.
func (n *Node) takeDatagram(datagram []byte, back path) {
	if isResponse(datagram) {
		n.takeOnlyResponses(datagram, back)
	} else if n.filter.trusts(back.remote) || n.filter.refusals.Allow() {
		n.take(splitDatagram(datagram), back)
	}
}

// takeOnlyResponses is all that is done at a port that the configuration does not list.
func (n *Node) takeOnlyResponses(datagram []byte, back path) {
	if isResponse(datagram) && n.takesResponsesFrom(back.remote) {
		n.take(splitDatagram(datagram), back)
	}
}

// pathByUDP returns the way to a server from the first UDP port that suits it.
func (n *Node) pathByUDP(to netip.AddrPort) (path, error) {
	port, err := n.portFor(to.Addr())
	if err != nil {
		return path{}, err
	}
	p := datagramPath(port, to)
	if !p.local.Addr().IsUnspecified() {
		return p, nil
	}

	// The Via must have the address that the routes will choose. To connect sends nothing.
	probe, err := net.DialUDP("udp", nil, net.UDPAddrFromAddrPort(to))
	if err != nil {
		return path{}, err
	}
	p.local = netip.AddrPortFrom(probe.LocalAddr().(*net.UDPAddr).AddrPort().Addr(), p.local.Port())
	return p, probe.Close()
}

func (n *Node) portFor(remote netip.Addr) (*udpport.Port, error) {
	for _, port := range n.ports {
		if canReach(port.Addr().Addr(), remote) {
			return port, nil
		}
	}
	host, err := n.hostFor(remote)
	if err != nil {
		return nil, err
	}

	n.mu.Lock()
	defer n.mu.Unlock()
	if port, ok := n.sendingPorts[host]; ok {
		return port, nil
	}
	port, err := udpport.Listen(netip.AddrPortFrom(host, 0))
	if err != nil {
		return nil, err
	}
	err = n.work.start(func(ctx context.Context) {
		context.AfterFunc(ctx, func() { _ = port.Close() }) // A UDP port has nothing left to send.
		n.readDatagrams(port, n.takeOnlyResponses)
	})
	if err != nil {
		return nil, errors.Join(err, port.Close())
	}
	n.sendingPorts[host] = port
	return port, nil
}
