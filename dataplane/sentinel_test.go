package dataplane_test

import (
	"bytes"
	"fmt"
	"net"
	"net/netip"
	"slices"
	"time"

	"github.com/msf-gateway/msf/dataplane"
	"github.com/msf-gateway/msf/dataplane/internal/forward"
	"github.com/msf-gateway/msf/internal/processing"
	"github.com/msf-gateway/msf/test/check"
)

// No length of silence proves that a packet will not come. So a test sends a sentinel after it,
// to the same port and on the same legs. Each way through the engine keeps its order, so
// when the sentinel is the next packet at a receiver, nothing else is on its way there.
//
// A packet's length decides which way it takes. These are lengths of the UDP payload in a sentinel.
const (
	// staysInXDP suits every leg that XDP can serve.
	staysInXDP = 40
	// fillsMTU arrives whole, and is too long for a narrow leg. XDP hands it over through the ring for such a leg.
	fillsMTU = 1400
	// arrivesInFragments is left by XDP to the bearer's socket.
	arrivesInFragments = 3000
)

// expectNoMore requires that nothing more comes to some receivers, by any way through the engine.
// Each must be the end of a working leg of the bearer on port, without ROHC or SYNC.
// The bearer counts the sentinels, and some of them pass through user space.
func (r *rig) expectNoMore(receivers ...*net.UDPConn) {
	r.Helper()
	for _, length := range []int{staysInXDP, fillsMTU, arrivesInFragments} {
		r.expectSentinelNext(length, receivers...)
	}
}

// expectSentinelNext is expectNoMore for one way through the engine.
func (r *rig) expectSentinelNext(length int, receivers ...*net.UDPConn) {
	r.Helper()
	for _, channel := range []dataplane.Channel{channel4, channel6} {
		sentinel := r.sendSentinel(channel, length)
		for _, receiver := range receivers {
			joined, isMulticast := r.joined[receiver]
			if isMulticast && joined != channel {
				continue
			}
			got := r.receiveNext(receiver)
			if !bytes.HasSuffix(got, sentinel) {
				r.Fatalf("%s received an extra datagram of %d bytes: %.80x", receiver.LocalAddr(), len(got), got)
			}
		}
	}
}

// discardUpToSentinel reads all that is on its way to a tunnel's end, by the way that short packets take.
func (r *rig) discardUpToSentinel(receiver *net.UDPConn) {
	r.Helper()
	sentinel := r.sendSentinel(channel4, staysInXDP)
	deadline := time.Now().Add(check.Timeout)
	for !bytes.HasSuffix(r.receiveNext(receiver), sentinel) {
		check.Equal(r, "the sentinel may yet come", time.Now().Before(deadline), true)
	}
}

// sendSentinel sends an IP packet, and returns its UDP payload, which no other packet has.
func (r *rig) sendSentinel(channel dataplane.Channel, length int) []byte {
	r.Helper()
	r.sentinels++
	payload := fmt.Appendf(nil, "%-*s", length, fmt.Sprint("sentinel ", r.sentinels))
	packet, _ := inner(channel, payload)
	r.send(packet)
	return payload
}

// putThroughProcessor puts a bearer whose legs are served by the processor of its port, as those
// with FEC, ROHC or SYNC are. Its FEC covers none of the rig's packets, so sentinels pass unchanged.
func (r *rig) putThroughProcessor(legs ...dataplane.Leg) {
	r.Helper()
	legs = slices.Clone(legs)
	for i := range legs {
		legs[i].FEC = true
	}
	streams := []processing.Stream{fecStream(addr("239.9.9.9"), time.Second)}
	r.putProcessed(processing.Plan{FEC: &processing.FEC{RepairPercent: 100, Streams: streams}}, legs...)
}

// awaitGivenToKernel waits until the first leg's socket has taken or refused so many packets.
// A test needs that before it lifts what has kept them from leaving.
func (r *rig) awaitGivenToKernel(packets uint64) {
	r.Helper()
	check.Eventually(r, fmt.Sprint("the leg has given the kernel ", packets, " packets"), func() bool {
		usage := r.usage()
		return usage.Legs[0].Sent.Packets+usage.Dropped[forward.DropSendFailed] == packets
	})
}

// awaitUnforwarded sends a payload until it reaches an ordinary socket on the bearer's port.
// A packet that arrives there is one that XDP has not forwarded.
func (r *rig) awaitUnforwarded(payload []byte) {
	r.Helper()
	listener := r.listen(r.gateway, netip.AddrPortFrom(r.options.Addr, port))
	check.Eventually(r, "XDP leaves the port to the kernel", func() bool {
		r.send(payload)
		return len(r.drain(listener)) > 0
	})
	check.OK(r, listener.Close())
}
