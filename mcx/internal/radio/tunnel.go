package radio

import (
	"cmp"
	"errors"
	"net"
	"net/netip"
	"slices"
	"sync"

	"github.com/msf-gateway/msf/dataplane/rohc"
	"github.com/msf-gateway/msf/mcx/internal/inner"
	"github.com/msf-gateway/msf/tmgimap"
)

const defaultMaxCID = 15

// Tunnel takes bearers' packets out of UDP datagrams. Nothing in a compressed packet says
// whose it is, so only one of the bearers may have ROHC.
type Tunnel struct {
	Addressing
	conn           *net.UDPConn
	allowedSources []netip.Prefix
	reading        sync.WaitGroup

	mu sync.Mutex
	// subscriptions is replaced and never changed, so that it can be read without the lock.
	subscriptions []*subscription
	// decompressor is for the one bearer that has ROHC, which is rohcTMGI.
	decompressor *rohc.Decompressor
	rohcTMGI     tmgimap.TMGI
}

type subscription struct {
	Flow
	channel tmgimap.Channel
	deliver func([]byte)
}

// ListenTunnel receives datagrams at an address, from the given networks only.
func ListenTunnel(at netip.AddrPort, from []netip.Prefix, addressing Addressing) (*Tunnel, error) {
	conn, err := net.ListenUDP("udp", net.UDPAddrFromAddrPort(at))
	if err != nil {
		return nil, err
	}
	t := &Tunnel{Addressing: addressing, conn: conn, allowedSources: from}
	t.reading.Go(t.receive)
	return t, nil
}

func (t *Tunnel) receive() {
	buffer := make([]byte, maxDatagram)
	for {
		n, source, err := t.conn.ReadFromUDPAddrPort(buffer)
		if err != nil {
			return
		}
		host := source.Addr().Unmap().WithZone("")
		if slices.ContainsFunc(t.allowedSources, func(p netip.Prefix) bool { return p.Contains(host) }) {
			t.handleDatagram(buffer[:n])
		}
	}
}

func (t *Tunnel) handleDatagram(datagram []byte) {
	t.mu.Lock()
	// A bearer's legs may differ, so ROHC being announced does not mean that this one has it.
	packet, ok := inner.Parse(datagram)
	if !ok && t.decompressor != nil {
		// After an error, the decompressor waits for a full header.
		decompressed, _ := t.decompressor.Decompress(nil, datagram)
		packet, ok = inner.Parse(decompressed)
	}
	subscriptions := t.subscriptions
	t.mu.Unlock()
	if !ok {
		return
	}

	for _, s := range subscriptions {
		if packet.To.Port() == s.To.Port() && channelMatches(s.channel, packet.From.Addr(), packet.To.Addr()) {
			s.deliver(packet.Payload)
		}
	}
}

// Join implements [Receiver].
func (t *Tunnel) Join(f Flow, deliver func([]byte)) (leave func(), err error) {
	t.mu.Lock()
	defer t.mu.Unlock()
	if f.ROHC != nil {
		if err := t.enableROHC(f); err != nil {
			return nil, err
		}
	}

	added := &subscription{Flow: f, channel: t.Channel(f), deliver: deliver}
	t.subscriptions = append(slices.Clip(t.subscriptions), added)
	return func() { t.leave(added) }, nil
}

func (t *Tunnel) enableROHC(f Flow) (err error) {
	if t.decompressor == nil {
		t.rohcTMGI = f.TMGI
		t.decompressor, err = rohc.NewDecompressor(cmp.Or(f.ROHC.MaxCID, defaultMaxCID))
		return err
	}
	if t.rohcTMGI != f.TMGI {
		return errors.New("the tunnel already has a bearer with ROHC")
	}
	return nil
}

func (t *Tunnel) leave(leaving *subscription) {
	t.mu.Lock()
	defer t.mu.Unlock()
	remaining := slices.Clone(t.subscriptions)
	t.subscriptions = slices.DeleteFunc(remaining, func(s *subscription) bool { return s == leaving })
	if !slices.ContainsFunc(t.subscriptions, func(s *subscription) bool { return s.ROHC != nil }) {
		t.decompressor = nil
	}
}

// Close implements [Receiver].
func (t *Tunnel) Close() error {
	defer t.reading.Wait()
	return t.conn.Close()
}
