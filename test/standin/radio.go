package standin

import (
	"errors"
	"net"
	"net/netip"
	"sync"
	"sync/atomic"

	"github.com/gopacket/gopacket"
	"github.com/gopacket/gopacket/layers"
	"golang.org/x/net/ipv4"

	"github.com/msf-gateway/msf/test/netlab"
)

// Radio takes GTP-U, and sends the IPv4 packets in it over the air.
type Radio struct {
	// Received counts the packets.
	Received atomic.Int64

	in      *net.UDPConn
	air     *ipv4.RawConn
	reading sync.WaitGroup
}

// NewRadio starts a radio that broadcasts on the link air of its host. On loopback, where there
// is no host, each packet goes to handset in a UDP datagram.
func NewRadio(host *netlab.Host, addr netip.Addr, air string, handset netip.AddrPort) (*Radio, error) {
	in, err := host.ListenUDP(netip.AddrPortFrom(addr, GTPPort))
	if err != nil {
		return nil, err
	}
	r := &Radio{in: in}
	send := func(packet []byte) error {
		_, err := in.WriteToUDPAddrPort(packet, handset)
		return err
	}
	if host != nil {
		if err := host.Do(func() error { return r.openAir(air) }); err != nil {
			return nil, errors.Join(err, r.Close())
		}
		send = r.broadcast
	}
	r.reading.Go(func() { r.relay(send) })
	return r, nil
}

func (r *Radio) relay(send func(packet []byte) error) {
	buffer := make([]byte, 1<<16)
	for {
		n, err := r.in.Read(buffer)
		if err != nil {
			return
		}
		var gtp layers.GTPv1U
		if err := gtp.DecodeFromBytes(buffer[:n], gopacket.NilDecodeFeedback); err != nil {
			continue
		}
		r.Received.Add(1)
		_ = send(gtp.Payload) // A failure shows as a loss at the handset.
	}
}

func (r *Radio) openAir(name string) error {
	link, err := net.InterfaceByName(name)
	if err != nil {
		return err
	}
	conn, err := net.ListenIP("ip4:255", nil)
	if err != nil {
		return err
	}
	r.air, err = ipv4.NewRawConn(conn)
	if err != nil {
		return errors.Join(err, conn.Close())
	}
	return r.air.SetMulticastInterface(link)
}

func (r *Radio) broadcast(packet []byte) error {
	header, err := ipv4.ParseHeader(packet)
	isIPv4 := err == nil && header.Version == ipv4.Version && header.Len >= ipv4.HeaderLen
	if !isIPv4 || !header.Dst.IsMulticast() {
		return errors.New("not IPv4 multicast")
	}
	return r.air.WriteTo(header, packet[header.Len:], nil)
}

// Close stops the radio.
func (r *Radio) Close() error {
	err := r.in.Close()
	r.reading.Wait()
	if r.air != nil {
		err = errors.Join(err, r.air.Close())
	}
	return err
}
