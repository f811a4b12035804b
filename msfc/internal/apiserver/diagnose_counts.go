package apiserver

import (
	"cmp"
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/msf-gateway/msf/internal/api"
)

// packetCounts is a bearer's packets during a period.
type packetCounts struct {
	// period names the period for the reader: "in 1s" or "so far".
	period string
	// inWindow means that the period is the window of the diagnosis, and not the bearer's whole life.
	inWindow bool
	received uint64
	// dropped is by reason, and sent by target.
	dropped map[string]uint64
	sent    map[string]uint64
}

// countPackets returns the counts of the window if anything arrived in it. A talk group is mostly silent,
// so otherwise it returns all that has been counted. Without counters it returns nil.
func countPackets(before, after api.Bearer, window time.Duration) *packetCounts {
	if after.Counters == nil {
		return nil
	}
	total := totalCounts(after)
	if before.Counters == nil {
		return total
	}

	start := totalCounts(before)
	recent := &packetCounts{
		period:   "in " + window.String(),
		inWindow: true,
		received: increase(start.received, total.received),
		dropped:  increases(start.dropped, total.dropped),
		sent:     increases(start.sent, total.sent),
	}
	lost, _ := recent.drops(isIngressDrop)
	if recent.received+lost == 0 {
		return total
	}
	return recent
}

func totalCounts(b api.Bearer) *packetCounts {
	counts := &packetCounts{
		period:   "so far",
		received: b.Counters.Received.Packets,
		dropped:  b.Counters.Dropped,
		sent:     map[string]uint64{},
	}
	for _, leg := range b.Legs {
		if leg.Sent != nil {
			counts.sent[leg.Target] = leg.Sent.Packets
		}
	}
	return counts
}

// increase returns 0 for a counter that has gone back, as it does when its user plane restarts.
func increase(from, to uint64) uint64 {
	return to - min(from, to)
}

func increases(from, to map[string]uint64) map[string]uint64 {
	result := map[string]uint64{}
	for key, count := range to {
		result[key] = increase(from[key], count)
	}
	return result
}

// isIngressDrop reports whether a reason drops a whole packet, and not one leg's copy of it.
func isIngressDrop(reason string) bool {
	switch reason {
	case "sender_not_allowed", "no_legs", "bad_checksum", "over_rate", "receive_failed":
		return true
	}
	return false
}

// drops sums the drops of the selected reasons, and lists those reasons with the most common first.
func (c *packetCounts) drops(selected func(reason string) bool) (sum uint64, reasons []string) {
	for reason, count := range c.dropped {
		if count > 0 && selected(reason) {
			sum += count
			reasons = append(reasons, reason)
		}
	}
	slices.SortFunc(reasons, func(a, b string) int {
		return cmp.Or(cmp.Compare(c.dropped[b], c.dropped[a]), cmp.Compare(a, b))
	})
	return sum, reasons
}

// warnOfDrops turns a step into a warning that lists drops, with advice for the most common reason.
func (c *packetCounts) warnOfDrops(step *api.Step, reasons []string) {
	step.Result = api.Warning
	step.Text += "; dropped " + c.listDrops(reasons)
	step.Advice = adviceFor(reasons[0])
}

func (c *packetCounts) listDrops(reasons []string) string {
	var parts []string
	for _, reason := range reasons {
		parts = append(parts, fmt.Sprintf("%d as %s", c.dropped[reason], reason))
	}
	return strings.Join(parts, ", ")
}

// admitted counts the packets that the legs should have sent. A packet that a socket failed to receive
// was never counted as received, so it is not subtracted.
func (c *packetCounts) admitted() uint64 {
	lost, _ := c.drops(func(reason string) bool { return isIngressDrop(reason) && reason != "receive_failed" })
	return c.received - min(lost, c.received)
}

// couldAffect reports whether a leg that is up now could have had drops for a reason during the period.
func (c *packetCounts) couldAffect(leg api.Leg, reason string) bool {
	processed := leg.FEC || leg.ROHC || leg.SYNC
	switch reason {
	case "not_ip":
		return leg.Mapped || processed
	case "overloaded":
		return processed
	case "leg_down":
		return !c.inWindow
	}
	return !isIngressDrop(reason)
}

// adviceFor tells the operator what to do about a reason for drops.
func adviceFor(reason string) string {
	switch reason {
	case "sender_not_allowed":
		return "the sender is outside the peer's media_from"
	case "no_legs":
		return "the AS sent before the start time, or while no leg was open"
	case "bad_checksum":
		return "the outer UDP checksum is wrong; check the sender's offloads, and any NAT on the way"
	case "receive_failed":
		return "a checksum is wrong, or msfu does not keep up with the socket"
	case "over_rate":
		return "the AS sends more than the maximum bit rate that it asked for"
	case "not_ip":
		return "this leg needs a whole IP packet in each datagram, and the AS sends something else"
	case "leg_down":
		return "check the routes and links of the user plane's host"
	case "too_big":
		return "the packets are too long for the path or for a FEC block"
	case "overloaded":
		return "the workers for FEC and ROHC do not keep up; add a user plane, or cores"
	case "too_late":
		return "the packets waited too long in msfu: it was stalled, " +
			"or this AS sends more than its share of the workers can process"
	case "send_failed":
		return "a socket refused the packets; check the interface's queue, the firewall and msfu's privileges"
	}
	return "see the user plane's log, and its page in the manual"
}
