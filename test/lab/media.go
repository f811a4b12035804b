package lab

import (
	"bytes"
	"context"
	"encoding/binary"
	"errors"
	"fmt"
	"net"
	"net/netip"
	"sync"
	"time"

	"github.com/gopacket/gopacket"
	"github.com/gopacket/gopacket/layers"

	"github.com/msf-gateway/msf/internal/backoff"
	"github.com/msf-gateway/msf/test/media"
	"github.com/msf-gateway/msf/tmgimap"
)

// MediaPort is the inner UDP port of the lab's voice.
const MediaPort = 5004

// Announced is the channel that the AS chose for its voice.
func Announced() tmgimap.Channel {
	return tmgimap.Channel{Source: netip.MustParseAddr("192.0.2.10"), Group: netip.MustParseAddr("239.1.1.1")}
}

func voicePacket(channel tmgimap.Channel, n int) []byte {
	from := netip.AddrPortFrom(channel.Source, MediaPort)
	to := netip.AddrPortFrom(channel.Group, MediaPort)
	return media.Numbered(from, to, n, media.Voice(n))
}

// Talk sends count packets of RTP voice from the AS to a bearer, numbered from first.
func (l *Lab) Talk(ctx context.Context, to netip.AddrPort, first, count int, gap time.Duration) error {
	conn, err := l.AS.ListenUDP(l.AS.At(0))
	if err != nil {
		return err
	}
	defer conn.Close()
	for n := first; n < first+count; n++ {
		if _, err := conn.WriteToUDPAddrPort(voicePacket(Announced(), n), to); err != nil {
			return fmt.Errorf("send voice: %w", err)
		}
		if !backoff.Sleep(ctx, gap) {
			return ctx.Err()
		}
	}
	return nil
}

// Tally counts what a receiver got.
type Tally struct {
	Received int
	// Intact counts the different packets that were right in every byte.
	Intact int
}

// Receiver counts the voice that arrives on an ordinary socket.
type Receiver struct {
	conn    *net.UDPConn
	reading sync.WaitGroup

	mu       sync.Mutex
	received int
	intact   map[int]bool
}

// Receive starts counting. check returns the number of a datagram, and whether it is intact.
func Receive(conn *net.UDPConn, check func(datagram []byte) (int, bool)) *Receiver {
	r := &Receiver{conn: conn, intact: map[int]bool{}}
	r.reading.Go(func() {
		buffer := make([]byte, 1<<16)
		for {
			length, err := conn.Read(buffer)
			if err != nil {
				return
			}
			n, ok := check(buffer[:length])
			r.mu.Lock()
			r.received++
			if ok {
				r.intact[n] = true
			}
			r.mu.Unlock()
		}
	})
	return r
}

// checkVoice is a check for [Receive] of bare RTP packets.
func checkVoice(rtp []byte) (int, bool) {
	if len(rtp) < 4 {
		return 0, false
	}
	n := int(binary.BigEndian.Uint16(rtp[2:]))
	return n, bytes.Equal(rtp, media.Voice(n))
}

// PacketCheck returns a check for [Receive] of whole IP packets of voice on a channel, checksums included.
func PacketCheck(c tmgimap.Channel) func([]byte) (int, bool) {
	return func(packet []byte) (int, bool) {
		udp := gopacket.NewPacket(packet, layers.LayerTypeIPv4, gopacket.NoCopy).TransportLayer()
		if udp == nil {
			return 0, false
		}
		n, _ := checkVoice(udp.LayerPayload())
		return n, bytes.Equal(packet, voicePacket(c, n))
	}
}

// ListenTunnel receives a site's tunnel, whose packets should be on a channel.
func ListenTunnel(site Node, c tmgimap.Channel) (*Receiver, error) {
	conn, err := site.ListenUDP(site.At(TunnelPort))
	if err != nil {
		return nil, err
	}
	return Receive(conn, PacketCheck(c)), nil
}

// JoinSiteB joins the channel that a TMGI maps to. On loopback it takes the same
// packets out of a tunnel.
func (l *Lab) JoinSiteB(tmgi tmgimap.TMGI) (*Receiver, error) {
	c := tmgimap.Mapping{}.IPv4(tmgi)
	if l.Loopback != nil {
		return ListenTunnel(l.SiteB, c)
	}
	conn, err := l.SiteB.Join(SiteLink, c.Source, c.Group, MediaPort)
	if err != nil {
		return nil, err
	}
	return Receive(conn, checkVoice), nil
}

// Tally returns the counts so far.
func (r *Receiver) Tally() Tally {
	r.mu.Lock()
	defer r.mu.Unlock()
	return Tally{Received: r.received, Intact: len(r.intact)}
}

// Await returns the counts once n packets have come, or after the timeout.
func (r *Receiver) Await(ctx context.Context, n int, timeout time.Duration) Tally {
	ctx, cancel := context.WithTimeout(ctx, timeout)
	defer cancel()
	for r.Tally().Received < n && ctx.Err() == nil {
		time.Sleep(2 * time.Millisecond)
	}
	return r.Tally()
}

// Close stops counting. It may be called again.
func (r *Receiver) Close() error {
	defer r.reading.Wait()
	err := r.conn.Close()
	if !errors.Is(err, net.ErrClosed) {
		return err
	}
	return nil
}
