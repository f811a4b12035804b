package e2e

import (
	"context"
	"fmt"
	"net"
	"net/netip"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/msf-gateway/msf/test/check"
	"github.com/msf-gateway/msf/test/lab"
	"github.com/msf-gateway/msf/tmgimap"
)

const (
	// voicePacketBytes is the length of one of the lab's packets of voice, with its IP header.
	voicePacketBytes = 101
	// samplePackets is how many packets a test sends to see whether a bearer works.
	samplePackets = 20
)

// talk sends packets of voice to a bearer at once, numbered from 0.
func (r *rig) talk(to netip.AddrPort, packets int) {
	r.Helper()
	check.OK(r, r.Talk(r.Context(), to, 0, packets, 0))
}

// expectReceived checks that a receiver gets exactly so many packets, all different and intact.
func expectReceived(tb testing.TB, where string, receiver *lab.Receiver, packets int) {
	tb.Helper()
	got := receiver.Await(tb.Context(), packets, check.Timeout)
	check.Equal(tb, "the packets "+where, got, lab.Tally{Received: packets, Intact: packets})
}

// expectVoiceAtSiteA checks that voice which is sent to a bearer comes whole out of site A's tunnel.
func (r *rig) expectVoiceAtSiteA(to netip.AddrPort) {
	r.Helper()
	expectVoiceAtSiteA(r, r.Lab, to)
}

func expectVoiceAtSiteA(tb testing.TB, l *lab.Lab, to netip.AddrPort) {
	tb.Helper()
	receiver := listenToTunnel(tb, l.SiteA)
	check.OK(tb, l.Talk(tb.Context(), to, 0, samplePackets, 0))
	expectReceived(tb, "at site A", receiver, samplePackets)
	check.OK(tb, receiver.Close())
}

// expectVoiceOn5G checks that voice which is sent to a bearer reaches the 5G handset on a channel.
func (r *rig) expectVoiceOn5G(core *lab.FiveG, to netip.AddrPort, channel tmgimap.Channel) {
	r.Helper()
	handset := check.Must(core.Join(channel))
	defer handset.Close()
	r.talk(to, samplePackets)
	expectReceived(r, "at the handset on 5G", handset, samplePackets)
}

// expectVoiceOnLTE checks that voice which is sent to a bearer comes whole out of the eNB.
func (r *rig) expectVoiceOnLTE(lte *lab.LTE, to netip.AddrPort) {
	r.Helper()
	handset := listenToTunnel(r, lte.Site)
	defer handset.Close()
	check.OK(r, r.Talk(r.Context(), to, 0, samplePackets, 5*time.Millisecond))
	expectReceived(r, "at the handset on LTE", handset, samplePackets)
}

// listenToTunnel receives the voice that a tunnel brings to a site, until the test ends at the latest.
func listenToTunnel(tb testing.TB, site lab.Node) *lab.Receiver {
	tb.Helper()
	receiver, err := lab.ListenTunnel(site, lab.Announced())
	check.OK(tb, err)
	return check.Close(tb, receiver)
}

func (r *rig) listenOn5G(core *lab.FiveG) *lab.Receiver {
	return check.Close(r, check.Must(core.Join(lab.Announced())))
}

// listenAtSiteB joins the multicast channel of a TMGI.
func (r *rig) listenAtSiteB(tmgi tmgimap.TMGI) *lab.Receiver {
	return check.Close(r, check.Must(r.JoinSiteB(tmgi)))
}

// openUDP returns a socket on a host, which is closed when the test ends at the latest. Port 0 is any port.
func openUDP(tb testing.TB, host lab.Node, port uint16) *net.UDPConn {
	tb.Helper()
	conn, err := host.ListenUDP(host.At(port))
	check.OK(tb, err)
	return check.Close(tb, conn)
}

// readDatagram returns the next datagram of a socket, and its sender.
func readDatagram(tb testing.TB, conn *net.UDPConn) ([]byte, netip.AddrPort) {
	tb.Helper()
	check.OK(tb, conn.SetReadDeadline(time.Now().Add(check.Timeout)))
	buffer := make([]byte, 1500)
	length, from, err := conn.ReadFromUDPAddrPort(buffer)
	check.OK(tb, err)
	return buffer[:length], from
}

// sendCopies sends one payload many times, from a host to a bearer.
func (r *rig) sendCopies(from lab.Node, to netip.AddrPort, payload []byte, count int) {
	conn := openUDP(r, from, 0)
	for range count {
		check.Must(conn.WriteToUDPAddrPort(payload, to))
	}
}

// stopAndExpectAllHeard ends a call, and waits until each of its packets has reached some receiver.
func stopAndExpectAllHeard(t *testing.T, talker *lab.Talker, receivers ...*lab.Receiver) {
	t.Helper()
	sent, err := talker.Stop()
	check.OK(t, err)
	check.Eventually(t, fmt.Sprint("all ", sent, " packets are heard"), func() bool {
		return sent > 0 && len(lab.HeardBy(receivers...)) == sent
	})
}

// backgroundCall is voice that goes on while a test stops and starts the programs.
type backgroundCall struct {
	*rig
	receivers []*lab.Receiver
	sent      atomic.Int64
	cancel    context.CancelFunc
	talking   sync.WaitGroup
}

func (r *rig) startBackgroundCall(to netip.AddrPort, receivers ...*lab.Receiver) *backgroundCall {
	ctx, cancel := context.WithCancel(r.Context())
	call := &backgroundCall{rig: r, receivers: receivers, cancel: cancel}
	call.talking.Go(func() { call.talkUntilDone(ctx, to) })
	r.Cleanup(call.stop)
	return call
}

func (c *backgroundCall) talkUntilDone(ctx context.Context, to netip.AddrPort) {
	const (
		sequenceNumbers = 1 << 16 // RTP has no more, and they tell the packets apart.
		batch           = 4
	)
	for first := 0; first < sequenceNumbers && ctx.Err() == nil; first += batch {
		// A batch is always finished, so that the count of what was sent is exact.
		if err := c.Talk(context.WithoutCancel(ctx), to, first, batch, 2*time.Millisecond); err != nil {
			c.Error(err)
			return
		}
		c.sent.Add(batch)
	}
}

func (c *backgroundCall) packetsSent() int {
	return int(c.sent.Load())
}

func (c *backgroundCall) stop() {
	c.cancel()
	c.talking.Wait()
}

// expectNoLoss waits for more packets to be sent, and then until every packet so far has arrived.
func (c *backgroundCall) expectNoLoss(when string) {
	c.Helper()
	want := c.packetsSent() + samplePackets
	check.Eventually(c, "more is sent", func() bool { return c.packetsSent() >= want })
	for _, receiver := range c.receivers {
		check.Eventually(c, "nothing is missing "+when, func() bool {
			return receiver.Tally().Intact >= c.packetsSent()
		})
	}
}

// end stops the call, and checks that each receiver has had each packet once.
func (c *backgroundCall) end() {
	c.Helper()
	c.stop()
	for _, receiver := range c.receivers {
		expectReceived(c, "of the whole call", receiver, c.packetsSent())
	}
	c.Logf("%d packets, none lost", c.packetsSent())
}
