package apiserver

import (
	"cmp"
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/msf-gateway/msf/internal/api"
	"github.com/msf-gateway/msf/msfc/internal/model"
)

// userPlaneFacts is what is known of one bearer's user plane.
type userPlaneFacts struct {
	state         string
	lacksAddress6 bool
}

// bearerSteps follows one bearer from its port to its legs, given its state at both ends of a window.
func bearerSteps(before, after api.Bearer, plane userPlaneFacts, window time.Duration) []api.Step {
	steps := []api.Step{stateStep(after), userPlaneStep(after, plane)}
	counts := countPackets(before, after, window)
	if counts != nil {
		steps = append(steps, ingressStep(after, counts))
	}
	for _, leg := range after.Legs {
		if leg.Health != api.Idle {
			steps = append(steps, legStep(leg, counts))
		}
	}

	for i := range steps {
		steps[i].Flow = after.Flow
	}
	return steps
}

func stateStep(b api.Bearer) api.Step {
	step := api.Step{Stage: stageBearer, Name: b.TMGI.String(), Result: api.OK}
	step.Text = fmt.Sprintf("is active, with QCI %d", b.QoS.QCI)
	if b.State == string(model.Scheduled) {
		step.Result = api.Warning
		step.Text = "is scheduled, and drops its media until " + startText(b.Start)
	}
	return step
}

// startText says when a scheduled bearer starts.
func startText(start time.Time) string {
	if start.IsZero() {
		return "a network has started it"
	}
	return start.Format(time.RFC3339)
}

func userPlaneStep(b api.Bearer, plane userPlaneFacts) api.Step {
	step := api.Step{Stage: stageUserPlane, Name: b.UserPlane}
	switch {
	case b.UserPlane == "":
		step.Name = "none"
		step.Result = api.OK
		step.Text = fmt.Sprintf("the AS sends straight to %s, so nothing here counts its media", b.Address)
	case plane.state == nodeRestoring:
		step.Result = api.Warning
		step.Text = "is being restored"
	case plane.state != nodeUp:
		step.Result = api.Fault
		step.Text = "is not associated"
		step.Advice = "check that msfu runs, and has this msfc in pfcp.controllers; " +
			"until then only legs that are pinned in XDP carry media"
	case plane.lacksAddress6:
		step.Result = api.Warning
		step.Text = fmt.Sprintf("takes no media at %s, which the AS was also given", b.Address6)
		step.Advice = "check that mb2u.address6 of msfu is that address, and that no other program has the port"
	case b.Counters == nil:
		step.Result = api.Warning
		step.Text = "gives no counters: " + b.NoCounters
	default:
		step.Result = api.OK
		step.Text = "has the bearer"
	}
	return step
}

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
	var parts []string
	for _, reason := range reasons {
		parts = append(parts, fmt.Sprintf("%d as %s", c.dropped[reason], reason))
	}
	step.Result = api.Warning
	step.Text += "; dropped " + strings.Join(parts, ", ")
	step.Advice = adviceFor(reasons[0])
}

// admitted counts the packets that the legs should have sent. A packet that a socket failed to receive
// was never counted as received, so it is not subtracted.
func (c *packetCounts) admitted() uint64 {
	lost, _ := c.drops(func(reason string) bool { return isIngressDrop(reason) && reason != "receive_failed" })
	return c.received - min(lost, c.received)
}

func ingressStep(b api.Bearer, counts *packetCounts) api.Step {
	step := api.Step{Stage: stageIngress, Name: b.Address.String(), Result: api.OK}
	step.Text = fmt.Sprintf("%d packets came %s", counts.received, counts.period)
	lost, reasons := counts.drops(isIngressDrop)
	switch {
	case counts.received+lost == 0:
		step.Result = api.Warning
		step.Text = "no media has come"
		step.Advice = "if someone has talked, check that the AS sends UDP to this address, " +
			"and that no firewall blocks it"
	case lost > 0:
		counts.warnOfDrops(&step, reasons)
		// The counters are not read in one instant, so one packet may be received and not yet dropped.
		oneInFlight := counts.inWindow && counts.admitted() == 1 && lost > 1
		allDropped := counts.admitted() == 0 || oneInFlight
		if allDropped && b.State == string(model.Active) {
			step.Result = api.Fault
		}
		if reasons[0] == "sender_not_allowed" {
			step.Advice += fmt.Sprint(", which allows ", b.Senders)
		}
	case !counts.inWindow:
		step.Text += ", but none is coming now; if someone is talking, check that the AS sends to this address"
	}
	return step
}

// legStep takes nil counts if the bearer has no counters.
func legStep(leg api.Leg, counts *packetCounts) api.Step {
	step := api.Step{Stage: stageLeg, Name: leg.Target, Result: api.OK, Text: "is open"}
	if leg.Destination() != "" {
		step.Text += " to " + leg.Destination()
	}
	if leg.Health == api.Down {
		step.Result = api.Fault
		step.Text = leg.Why
		step.Advice = adviceFor("leg_down")
		if leg.State == string(model.Missing) {
			step.Advice = "the target has not opened the leg; msfc keeps retrying, " +
				"and msfctl targets shows the target's health"
		}
		return step
	}

	if counts != nil && leg.Sent != nil && counts.admitted() > 0 {
		counts.describeSent(&step, leg)
	}
	if leg.Confirmed {
		step.Text += "; the core says that it is on the air"
	}
	if leg.Health == api.Degraded && step.Result == api.OK {
		step.Result = api.Warning
		step.Text += "; " + degradedLegText(leg)
	}
	return step
}

func degradedLegText(leg api.Leg) string {
	if leg.State == string(model.Stale) {
		return "the target may have lost it: " + leg.Why
	}
	return "a part of its area gets no media: " + leg.Why
}

// describeSent says in a step how many packets a leg has sent, and why it has not sent all.
func (c *packetCounts) describeSent(step *api.Step, leg api.Leg) {
	sent := c.sent[leg.Target]
	step.Text = fmt.Sprintf("sent %d packets %s to %s, by %s", sent, c.period, leg.Destination(), leg.Engine)
	if leg.WhySockets != "" {
		step.Text += " (" + leg.WhySockets + ")"
	}

	// Drops are counted for the whole bearer. They are attributed to each leg that has sent too few
	// packets and could have had a drop of that kind.
	lost, reasons := c.drops(func(reason string) bool { return c.couldAffect(leg, reason) })
	copies := uint64(max(1, len(leg.Tunnels)))
	switch {
	case lost > 0 && sent < c.admitted()*copies:
		c.warnOfDrops(step, reasons)
		// A leg that was down earlier and is up now does not stop media.
		if sent == 0 && reasons[0] != "leg_down" {
			step.Result = api.Fault
		}
	case sent == 0:
		step.Result = api.Warning
		step.Text += "; the leg may be newer than the media"
	}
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
