package e2e

import (
	"context"
	"encoding/binary"
	"sync"
	"time"

	"github.com/msf-gateway/msf/msfc/mb2"
	"github.com/msf-gateway/msf/test/check"
	"github.com/msf-gateway/msf/test/lab"
)

// clusterCalls is some bearers of a cluster that carry voice all the time. Each packet has a
// number of its own, so that a lost packet can be traced to the moment when it was sent.
type clusterCalls struct {
	cluster  *clusterRig
	bearers  []mb2.BearerResponse
	receiver *lab.Receiver

	mu sync.Mutex
	// sentAt and arrived are indexed by the number of a packet.
	sentAt  []time.Time
	arrived map[int]bool
}

// activateCalls activates the bearers and listens at site A. Nothing is sent yet.
func (c *clusterRig) activateCalls(bearers int) *clusterCalls {
	calls := &clusterCalls{cluster: c, arrived: map[int]bool{}}
	for range bearers {
		calls.bearers = append(calls.bearers, c.activate(1))
	}
	conn := openUDP(c, c.SiteA, lab.TunnelPort)
	calls.receiver = check.Close(c, lab.Receive(conn, calls.recordArrival))
	return calls
}

// startCalls returns calls whose voice has begun to arrive, and goes on until the test ends.
func (c *clusterRig) startCalls(bearers int) *clusterCalls {
	calls := c.activateCalls(bearers)
	var talking sync.WaitGroup
	talking.Go(func() { calls.talk(c.Context()) })
	c.Cleanup(talking.Wait)
	calls.awaitSteadyVoice()
	return calls
}

func (c *clusterCalls) recordArrival(packet []byte) (number int, intact bool) {
	number = int(binary.BigEndian.Uint32(packet))
	c.mu.Lock()
	defer c.mu.Unlock()
	c.arrived[number] = true
	return number, true
}

// talk sends a packet to each bearer every 20 ms, until ctx is done.
func (c *clusterCalls) talk(ctx context.Context) {
	as := c.cluster.AS
	conn := check.Must(as.ListenUDP(as.At(0)))
	defer conn.Close()
	for ctx.Err() == nil {
		for _, bearer := range c.bearers {
			_, _ = conn.WriteToUDPAddrPort(c.nextPacket(), bearer.Address) // If this fails, the packet counts as lost.
		}
		time.Sleep(20 * time.Millisecond)
	}
}

func (c *clusterCalls) nextPacket() []byte {
	c.mu.Lock()
	defer c.mu.Unlock()
	packet := make([]byte, 72)
	binary.BigEndian.PutUint32(packet, uint32(len(c.sentAt)))
	c.sentAt = append(c.sentAt, time.Now())
	return packet
}

func (c *clusterCalls) packetsSent() int {
	c.mu.Lock()
	defer c.mu.Unlock()
	return len(c.sentAt)
}

// missing returns when each packet was sent that has not arrived, of the numbers from first up to but not end.
func (c *clusterCalls) missing(first, end int) []time.Time {
	c.mu.Lock()
	defer c.mu.Unlock()
	var times []time.Time
	for number := first; number < end; number++ {
		if !c.arrived[number] {
			times = append(times, c.sentAt[number])
		}
	}
	return times
}

// awaitSteadyVoice waits until each bearer has carried ten new packets in a row, and returns how
// many packets were lost before those. Packets keep their order, so no earlier one is still on its way.
func (c *clusterCalls) awaitSteadyVoice() (lost int) {
	c.cluster.Helper()
	runLength := 10 * len(c.bearers)
	first := c.packetsSent()
	check.Eventually(c.cluster, "voice arrives without loss", func() bool {
		for end := c.packetsSent(); end >= first+runLength; end-- {
			if len(c.missing(end-runLength, end)) == 0 {
				lost = len(c.missing(0, end))
				return true
			}
		}
		return false
	})
	return lost
}
