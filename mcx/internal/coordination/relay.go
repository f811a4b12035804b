package coordination

import (
	"net/netip"
	"time"

	"github.com/msf-gateway/msf/mcx/internal/inner"
)

// burstTime is how much of its bandwidth a reservation may send at once.
const burstTime = 500 * time.Millisecond

// tokenBucket polices in bits. Unlike rate.Limiter it has room at once for bandwidth that is
// added, and keeps its debt when bandwidth is given back, so that resizing gains nothing.
type tokenBucket struct {
	rate, tokens float64
	filled       time.Time
}

func (b *tokenBucket) fill(now time.Time) {
	earned := b.rate * now.Sub(b.filled).Seconds()
	b.tokens = min(b.tokens+earned, b.rate*burstTime.Seconds())
	b.filled = now
}

func (b *tokenBucket) setRate(bandwidth uint64, now time.Time) {
	b.fill(now)
	b.tokens += (float64(bandwidth) - b.rate) * burstTime.Seconds()
	b.rate = float64(bandwidth)
}

func (b *tokenBucket) allow(octets int, now time.Time) bool {
	b.fill(now)
	if b.tokens < float64(8*octets) {
		return false
	}
	b.tokens -= float64(8 * octets)
	return true
}

// Relay puts a requester's datagram, which holds one IP packet as on MB2-U, on its
// bearer, if it is for one of the sender's subchannels and within its bandwidth.
func (c *Controller) Relay(datagram []byte, from netip.Addr) {
	to, result := c.admit(datagram, from.Unmap())
	if to.IsValid() {
		if err := c.options.Write(datagram, to); err != nil {
			c.options.Log.Warn("cannot relay media", "to", to, "why", err)
			result = "failed"
		}
	}
	c.metrics.packets.WithLabelValues(result).Inc()
}

// admit returns where a datagram goes, or no address if it is dropped. result is the metric's label.
func (c *Controller) admit(datagram []byte, from netip.Addr) (to netip.AddrPort, result string) {
	packet, ok := inner.Parse(datagram)
	if !ok {
		return to, "malformed"
	}
	c.mu.Lock()
	defer c.mu.Unlock()
	l := c.routes[packet.To]
	switch {
	case l == nil || l.MediaFrom != from:
		return to, "not_reserved"
	case !c.shares[l.Bearer].To.IsValid():
		return to, "bearer_down"
	case !l.bucket.allow(len(datagram), time.Now()):
		return to, "over_bandwidth"
	}
	return c.shares[l.Bearer].To, "relayed"
}
