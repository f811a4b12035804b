package process

import (
	"time"

	"github.com/msf-gateway/msf/dataplane/rohc"
	"github.com/msf-gateway/msf/internal/processing"
)

// Choice is how one packet is to be compressed.
type Choice struct {
	profile rohc.Profile
	period  time.Duration
}

// Choose looks at a packet as the AS sent it. A repair packet is never taken for RTP,
// though it may look like it.
func Choose(plan *processing.ROHC, packet []byte, isRepair bool) Choice {
	d, isUDP := parse(packet)
	for i := range plan.Rules {
		if rule := &plan.Rules[i]; isUDP && rule.Filter.Matches(d.from, d.to) {
			if isRepair {
				return Choice{rohc.UDP, rule.Period}
			}
			return Choice{rohc.Profile(rule.Profile), rule.Period}
		}
	}
	return Choice{rohc.Uncompressed, plan.Rules[0].Period}
}

// Compress returns the ROHC packet for an IP packet.
func (c Choice) Compress(b *Batch, with *rohc.Compressor, packet []byte, now time.Duration) []byte {
	return b.keep(with.Compress(b.arena, packet, c.profile, c.period, now))
}
