package process

import (
	"bytes"
	"time"

	"github.com/msf-gateway/msf/dataplane/internal/forward"
	"github.com/msf-gateway/msf/dataplane/rohc"
	"github.com/msf-gateway/msf/internal/processing"
)

// Choice is how one packet is to be compressed.
type Choice struct {
	profile rohc.Profile
	period  time.Duration
}

// Chooser applies a bearer's rules. It remembers the last flow of each kind, since to read
// the rules of one among thousands of bearers costs more than to compress.
type Chooser struct {
	Plan *processing.ROHC
	last [2]struct {
		// flow is the addresses and ports.
		flow   [36]byte
		length uint8
		choice Choice
	}
}

// Choose looks at a packet as the AS sent it.
func (c *Chooser) Choose(packet []byte, isRepair bool) Choice {
	d, isUDP := parse(packet)
	plainHeader := forward.IPv6Header
	if d.to.Addr().Is4() {
		plainHeader = forward.IPv4Header
	}
	if !isUDP || d.udp != plainHeader {
		return choose(c.Plan, d, isUDP, isRepair)
	}

	// Without options or extension headers, the two addresses are followed at once by the two ports.
	addrLength := d.to.Addr().BitLen() / 8
	flow := packet[d.udp-2*addrLength : d.udp+4]
	last := &c.last[0]
	if isRepair {
		last = &c.last[1]
	}
	if !bytes.Equal(flow, last.flow[:last.length]) {
		last.length = uint8(copy(last.flow[:], flow))
		last.choice = choose(c.Plan, d, true, isRepair)
	}
	return last.choice
}

// choose gives a listed flow its profile, and all else profile 0 (TS 29.468 7.2). It never takes a repair
// packet for RTP, though it may look like it. Nor does it fall back to UDP, which a receiver may lack.
func choose(plan *processing.ROHC, d datagram, isUDP, isRepair bool) Choice {
	for i := range plan.Rules {
		rule := &plan.Rules[i]
		if isUDP && rule.Filter.Matches(d.from, d.to) {
			profile := rohc.Profile(rule.Profile)
			if isRepair && profile == rohc.RTP {
				profile = rohc.Uncompressed
			}
			return Choice{profile: profile, period: rule.Period}
		}
	}
	return Choice{profile: rohc.Uncompressed, period: plan.Rules[0].Period}
}

// Compress returns the ROHC packet for an IP packet.
func (c Choice) Compress(b *Batch, with *rohc.Compressor, packet []byte, now time.Duration) []byte {
	return b.takeAppended(with.Compress(b.arena, packet, c.profile, c.period, now))
}
