//go:build vm

package hosts

import (
	"context"
	"encoding/binary"
	"fmt"
	"maps"
	"net"
	"net/netip"
	"slices"
	"sync"
	"time"

	"golang.org/x/net/ipv4"

	"github.com/msf-gateway/msf/test/check"
	"github.com/msf-gateway/msf/test/lab"
	"github.com/msf-gateway/msf/test/media"
	"github.com/msf-gateway/msf/tmgimap"
)

const (
	// packetGap gives four times the rate of voice.
	packetGap = 5 * time.Millisecond
	// crossingTime is ample for a packet to cross the gateway.
	crossingTime = 10 * packetGap
)

// listener counts, on an ordinary socket, how often each of the AS's packets arrives.
type listener struct {
	// address is where it listens.
	address net.Addr

	mu sync.Mutex
	// heard counts by the RTP sequence number.
	heard   map[int]int
	sources map[netip.Addr]bool
}

// readAll gives each datagram of a socket to a handler, until the test ends.
func (r *rig) readAll(conn *net.UDPConn, handle func(datagram []byte, from netip.Addr)) {
	var reading sync.WaitGroup
	r.Cleanup(reading.Wait)
	check.Close(r, conn)
	reading.Go(func() {
		buffer := make([]byte, 1<<16)
		for {
			length, from, err := conn.ReadFromUDPAddrPort(buffer)
			if err != nil {
				return
			}
			handle(buffer[:length], from.Addr())
		}
	})
}

// newListener counts datagrams whose RTP header starts at an offset.
func (r *rig) newListener(conn *net.UDPConn, offset int) *listener {
	l := &listener{address: conn.LocalAddr(), heard: map[int]int{}, sources: map[netip.Addr]bool{}}
	r.readAll(conn, func(datagram []byte, from netip.Addr) {
		if len(datagram) < offset+4 {
			return
		}
		sequenceNumber := int(binary.BigEndian.Uint16(datagram[offset+2:]))
		l.mu.Lock()
		defer l.mu.Unlock()
		l.heard[sequenceNumber]++
		l.sources[from] = true
	})
	return l
}

// listen receives a tunnel on a host.
func (r *rig) listen(host lab.Node, at string) *listener {
	const innerHeaders = 28
	conn := check.Must(host.ListenUDP(netip.MustParseAddrPort(at)))
	return r.newListener(conn, innerHeaders)
}

func (r *rig) listenAtSiteA() *listener { return r.listen(r.SiteA, tunnelAtSiteA) }

// listenOnPorts receives a tunnel on each of some ports at site A, and returns a target for each.
func (r *rig) listenOnPorts(count int) (targets []string, listeners []*listener) {
	for port := 6000; port < 6000+count; port++ {
		address := fmt.Sprint("198.51.100.2:", port)
		targets = append(targets, tunnelTarget(fmt.Sprint("t", port), address))
		listeners = append(listeners, r.listen(r.SiteA, address))
	}
	return targets, listeners
}

// joinAtSiteB receives the call's multicast at site B.
func (r *rig) joinAtSiteB(link string) *listener {
	channel := tmgimap.Mapping{}.IPv4(r.bearer.TMGI)
	conn := check.Must(r.SiteB.Join(link, channel.Source, channel.Group, lab.MediaPort))
	// In Linux 6.12, virtio adds the group to the NIC's filter in the background, after the join has
	// returned. So the route is set afterwards, which leaves it the time for that.
	r.run(r.SiteB, "ip route replace 10.0.0.0/8 via 203.0.113.1")
	return r.newListener(conn, 0)
}

// tally is what became of some packets.
type tally struct{ missing, repeated int }

func (l *listener) tally(first, count int) (t tally) {
	l.mu.Lock()
	defer l.mu.Unlock()
	for n := first; n < first+count; n++ {
		if l.heard[n] == 0 {
			t.missing++
		}
		t.repeated += max(l.heard[n]-1, 0)
	}
	return t
}

func (l *listener) senders() string {
	l.mu.Lock()
	defer l.mu.Unlock()
	return fmt.Sprint(slices.SortedFunc(maps.Keys(l.sources), netip.Addr.Compare))
}

// talk sends voice, and returns the number of its first packet.
func (r *rig) talk(count int) (first int) {
	r.Helper()
	first = r.packetsSent
	r.packetsSent += count
	check.OK(r, r.Talk(r.Context(), r.bearer.Address, first, count, packetGap))
	return first
}

// nextPacket returns the next packet of voice, made longer by some bytes.
func (r *rig) nextPacket(extra int) []byte {
	channel := lab.Announced()
	voice := append(media.Voice(r.packetsSent), make([]byte, extra)...)
	r.packetsSent++
	from := netip.AddrPortFrom(channel.Source, lab.MediaPort)
	to := netip.AddrPortFrom(channel.Group, lab.MediaPort)
	return media.Packet(from, to, voice)
}

// sendTogether sends packets in one call, so that one poll of the gateway's NIC is likely to find them all.
func (r *rig) sendTogether(packets ...[]byte) {
	r.Helper()
	conn := check.Must(r.AS.ListenUDP(r.AS.At(0)))
	defer conn.Close()

	to := net.UDPAddrFromAddrPort(r.bearer.Address)
	var messages []ipv4.Message
	for _, packet := range packets {
		messages = append(messages, ipv4.Message{Buffers: [][]byte{packet}, Addr: to})
	}
	sent := check.Must(ipv4.NewPacketConn(conn).WriteBatch(messages, 0))
	check.Equal(r, "packets sent", sent, len(packets))
}

// expectOnce requires that each of some packets arrives once at each listener.
func (r *rig) expectOnce(when string, first, count int, listeners ...*listener) {
	r.Helper()
	deadline := time.Now().Add(check.Timeout)
	for _, l := range listeners {
		for l.tally(first, count).missing > 0 && time.Now().Before(deadline) {
			time.Sleep(packetGap)
		}
	}
	// A second copy would be close behind. No sentinel can show that there is none, since the
	// copy might take another path than the sentinel.
	time.Sleep(crossingTime)
	for _, l := range listeners {
		what := fmt.Sprintf("of %d packets %s, at %s", count, when, l.address)
		check.Equal(r, what, l.tally(first, count), tally{})
	}
}

// expectVoice requires that voice arrives whole and once.
func (r *rig) expectVoice(when string, listeners ...*listener) {
	r.Helper()
	const count = 50
	first := r.talk(count)
	r.expectOnce(when, first, count, listeners...)
}

// awaitVoice talks until several packets in a row have arrived, as they do once a network has converged.
func (r *rig) awaitVoice(listeners ...*listener) {
	r.Helper()
	const count = 10
	for _, l := range listeners {
		check.Eventually(r, "voice arrives", func() bool {
			first := r.talk(count)
			time.Sleep(crossingTime)
			return l.tally(first, count).missing == 0
		})
	}
}

const sentBySockets = `msfu_sent_packets_total{path="socket"}`

// expectVoiceInXDP is expectVoice, and also requires that no copy is sent by a socket.
func (r *rig) expectVoiceInXDP(when string, listeners ...*listener) {
	r.Helper()
	before := r.metric(sentBySockets)
	r.expectVoice(when, listeners...)
	check.Equal(r, "the copies that sockets sent "+when, r.metric(sentBySockets)-before, 0)
}

// awaitReturnToXDP is expectVoiceInXDP after a change of a bond's slave. XDP leaves the frames to sockets
// until msfu has followed each such change, and a carrier may come late. No packet may be lost meanwhile.
func (r *rig) awaitReturnToXDP(when string, listeners ...*listener) {
	r.Helper()
	check.Eventually(r, "sockets send no copies "+when, func() bool {
		before := r.metric(sentBySockets)
		r.expectVoice(when, listeners...)
		return r.metric(sentBySockets) == before
	})
}

// talkDuring talks from a while before an action until a while after it, and returns which packets those were.
func (r *rig) talkDuring(action func()) (first, count int) {
	const margin = 60 * packetGap
	first = r.packetsSent
	ctx, stop := context.WithCancel(r.Context())
	var talking sync.WaitGroup
	conn := check.Must(r.AS.ListenUDP(r.AS.At(0)))
	defer conn.Close()
	talking.Go(func() { r.talkUntilDone(ctx, conn) })
	defer talking.Wait() // The action may end the test.
	defer stop()

	time.Sleep(margin)
	action()
	time.Sleep(margin)
	stop()
	talking.Wait()
	return first, r.packetsSent - first
}

func (r *rig) talkUntilDone(ctx context.Context, conn *net.UDPConn) {
	const sequenceNumbers = 1 << 16 // RTP has no more, and they tell the packets apart.
	for ctx.Err() == nil && r.packetsSent < sequenceNumbers {
		packet := r.nextPacket(0)
		// A packet that cannot be sent shows as missing.
		_, _ = conn.WriteToUDPAddrPort(packet, r.bearer.Address)
		if r.relayAddr.IsValid() {
			_, _ = conn.WriteToUDPAddrPort(packet, r.relayAddr)
		}
		time.Sleep(packetGap)
	}
}

// startPlainRelay forwards copies of the call's packets to site A through the gateway's own stack.
func (r *rig) startPlainRelay() *listener {
	const port = 7000
	r.relayAddr = r.Gateway.At(port)
	anyAddr := netip.AddrPortFrom(netip.IPv4Unspecified(), 0)
	out := check.Close(r, check.Must(r.Gateway.ListenUDP(anyAddr)))
	in := check.Must(r.Gateway.ListenUDP(r.relayAddr))
	r.readAll(in, func(datagram []byte, _ netip.Addr) {
		_, _ = out.WriteToUDPAddrPort(datagram, r.SiteA.At(port)) // A loss is what is measured.
	})
	return r.listen(r.SiteA, r.SiteA.At(port).String())
}
