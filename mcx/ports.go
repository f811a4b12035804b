package mcx

import (
	"errors"
	"fmt"
	"net"
	"net/netip"
	"slices"
	"sync"

	"github.com/prometheus/client_golang/prometheus"

	"github.com/msf-gateway/msf/mcx/subchannel"
)

// maxRTP leaves room in 1,500 octets for the inner and outer headers over IPv6, and FEC's trailer.
const maxRTP = 1400

// voicePorts are where the voice of the groups comes in.
type voicePorts struct {
	conns []*net.UDPConn
	// from holds the networks that may send.
	from    []netip.Prefix
	deliver func(group string, rtp []byte)
	reading sync.WaitGroup
	dropped *prometheus.CounterVec
}

// openVoicePorts listens at each group's address, and delivers the RTP packets from the given networks.
func openVoicePorts(
	inputs map[string]netip.AddrPort, from []netip.Prefix, deliver func(group string, rtp []byte),
) (*voicePorts, error) {
	dropped := prometheus.CounterOpts{Name: "msfmcx_dropped_packets_total", Help: "Packets refused at a group's port."}
	p := &voicePorts{from: from, deliver: deliver, dropped: prometheus.NewCounterVec(dropped, []string{"reason"})}
	for group, at := range inputs {
		conn, err := net.ListenUDP("udp", net.UDPAddrFromAddrPort(at))
		if err != nil {
			return nil, errors.Join(fmt.Errorf("groups[%s].listen: %w", group, err), p.Close())
		}
		p.conns = append(p.conns, conn)
		p.reading.Go(func() { p.receive(conn, group) })
	}
	return p, nil
}

func (p *voicePorts) receive(conn *net.UDPConn, group string) {
	buffer := make([]byte, maxRTP+1) // The last octet shows that a packet is too big.
	for {
		n, source, err := conn.ReadFromUDPAddrPort(buffer)
		if err != nil {
			return
		}
		host := source.Addr().Unmap().WithZone("")
		switch {
		case !slices.ContainsFunc(p.from, func(network netip.Prefix) bool { return network.Contains(host) }):
			p.dropped.WithLabelValues("source").Inc()
		case n > maxRTP:
			p.dropped.WithLabelValues("too_big").Inc()
		case !subchannel.IsRTP(buffer[:n]):
			p.dropped.WithLabelValues("not_rtp").Inc()
		default:
			p.deliver(group, buffer[:n])
		}
	}
}

func (p *voicePorts) Close() (err error) {
	for _, conn := range p.conns {
		err = errors.Join(err, conn.Close())
	}
	p.reading.Wait()
	return err
}
