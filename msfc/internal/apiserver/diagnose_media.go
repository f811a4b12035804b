package apiserver

import (
	"cmp"
	"fmt"
	"maps"
	"slices"
	"strings"
	"time"

	"github.com/msf-gateway/msf/internal/api"
	"github.com/msf-gateway/msf/msfc/internal/model"
)

// follow takes one bearer, as it was at the two ends of a window, from its port to its legs.
func follow(before, b api.Bearer, nodes map[string]string, window time.Duration) (steps []api.Step) {
	add := func(step api.Step) {
		step.Flow = b.Flow
		steps = append(steps, step)
	}
	step := api.Step{Stage: atBearer, Name: b.TMGI.String(), Result: api.OK, Text: fmt.Sprintf("is active, with QCI %d", b.QoS.QCI)}
	if b.State == string(model.Scheduled) {
		step.Result, step.Text = api.Warning, "is scheduled, and drops its media until "+b.Start.Format(time.RFC3339)
	}
	add(step)
	add(userPlaneStep(b, nodes[b.UserPlane]))
	seen := observe(before, b, window)
	if seen != nil {
		add(seen.ingressStep(b))
	}
	for _, leg := range b.Legs {
		if leg.Health != api.Idle {
			add(seen.legStep(leg))
		}
	}
	return steps
}

func userPlaneStep(b api.Bearer, state string) api.Step {
	step := api.Step{Stage: atUserPlane, Name: b.UserPlane, Result: api.Fault}
	switch {
	case b.UserPlane == "":
		step.Name, step.Result, step.Text = "none", api.OK, fmt.Sprintf("the AS sends straight to %s, so nothing here counts its media", b.Address)
	case state == nodeRestoring:
		step.Result = api.Warning
		step.Text = "is being restored"
	case state != nodeUp:
		step.Text = "is not associated"
		step.Advice = "see that msfu runs, and has this msfc in pfcp.controllers; until then only pinned XDP legs go on"
	case b.Counters == nil:
		step.Result = api.Warning
		step.Text = "gives no counters: " + b.NoCounters
	default:
		step.Result = api.OK
		step.Text = "has the bearer"
	}
	return step
}

// observation is the packets of a span of time.
type observation struct {
	// span words it. live means that it is the window.
	span     string
	live     bool
	received uint64
	dropped  map[string]uint64
	sent     map[string]uint64
}

// observe returns the window if anything came in it. A talk group is mostly silent, so
// otherwise it returns all that has been counted. Without counters it returns nil.
func observe(before, b api.Bearer, window time.Duration) *observation {
	if b.Counters == nil {
		return nil
	}
	whole := tallyOf(b)
	whole.span = "so far"
	if before.Counters == nil {
		return whole
	}
	// A counter starts again when its user plane does.
	rise := func(from, to uint64) uint64 { return to - min(from, to) }
	part := tallyOf(b)
	start := tallyOf(before)
	part.span, part.live, part.received = "in "+window.String(), true, rise(start.received, part.received)
	for _, pair := range [][2]map[string]uint64{{start.dropped, part.dropped}, {start.sent, part.sent}} {
		for key, n := range pair[1] {
			pair[1][key] = rise(pair[0][key], n)
		}
	}
	lost, _ := part.drops(beforeLegs)
	if part.received+lost == 0 {
		return whole
	}
	return part
}

func tallyOf(b api.Bearer) *observation {
	o := &observation{received: b.Counters.Received.Packets, dropped: maps.Clone(b.Counters.Dropped), sent: map[string]uint64{}}
	for _, leg := range b.Legs {
		if leg.Sent != nil {
			o.sent[leg.Target] = leg.Sent.Packets
		}
	}
	return o
}

// beforeLegs reports whether a reason drops a packet, and not one leg's copy of it.
func beforeLegs(reason string) bool {
	return slices.Contains([]string{"sender_not_allowed", "no_legs", "bad_checksum", "over_rate", "receive_failed"}, reason)
}

// drops sums those of some reasons, and lists the reasons with the most common first.
func (o *observation) drops(wanted func(string) bool) (sum uint64, reasons []string) {
	for reason, n := range o.dropped {
		if n > 0 && wanted(reason) {
			sum = sum + n
			reasons = append(reasons, reason)
		}
	}
	slices.SortFunc(reasons, func(a, b string) int { return cmp.Or(cmp.Compare(o.dropped[b], o.dropped[a]), cmp.Compare(a, b)) })
	return sum, reasons
}

func (o *observation) list(reasons []string) string {
	var parts []string
	for _, reason := range reasons {
		parts = append(parts, fmt.Sprintf("%d as %s", o.dropped[reason], reason))
	}
	return strings.Join(parts, ", ")
}

// admitted counts the packets that the legs were to send. One that a socket fails to
// receive is not among the received.
func (o *observation) admitted() uint64 {
	lost, _ := o.drops(func(reason string) bool { return beforeLegs(reason) && reason != "receive_failed" })
	return o.received - min(lost, o.received)
}

func (o *observation) ingressStep(b api.Bearer) api.Step {
	step := api.Step{Stage: atIngress, Name: b.Address.String(), Result: api.OK, Text: fmt.Sprintf("%d packets came %s", o.received, o.span)}
	lost, reasons := o.drops(beforeLegs)
	switch {
	case o.received+lost == 0:
		step.Result = api.Warning
		step.Text = "no media has come"
		step.Advice = "if someone has talked, see that the AS sends UDP to this address, and that no firewall is in the way"
	case lost > 0:
		step.Result, step.Text, step.Advice = api.Warning, step.Text+"; dropped "+o.list(reasons), advice(reasons[0])
		// The counters are not read in one instant, so a packet may be received and not yet dropped.
		inFlight := o.live && o.admitted() == 1 && lost > 1
		if (o.admitted() == 0 || inFlight) && b.State == string(model.Active) {
			step.Result = api.Fault
		}
		if reasons[0] == "sender_not_allowed" {
			step.Advice += fmt.Sprint(", which allows ", b.Senders)
		}
	case !o.live:
		step.Text += ", and none now"
	}
	return step
}

// legStep takes a nil observation too.
func (o *observation) legStep(leg api.Leg) api.Step {
	step := api.Step{Stage: atLeg, Name: leg.Target, Result: api.OK, Text: "is open to " + cmp.Or(leg.Interface, leg.Tunnel.String())}
	if leg.Health == api.Down {
		step.Result, step.Text, step.Advice = api.Fault, leg.Why, advice("leg_down")
		if leg.State == string(model.Missing) {
			step.Advice = "the target has not opened it; it is tried again by itself, and msfctl targets shows the target's health"
		}
		return step
	}
	if o != nil && leg.Sent != nil && o.admitted() > 0 {
		o.judgeSent(leg, &step)
	}
	if leg.Confirmed {
		step.Text += "; the core says that it is on the air"
	}
	if leg.Health == api.Degraded && step.Result == api.OK {
		step.Result = api.Warning
		step.Text = step.Text + "; the target may have lost it: " + leg.Why
	}
	return step
}

func (o *observation) judgeSent(leg api.Leg, step *api.Step) {
	sent := o.sent[leg.Target]
	step.Text = fmt.Sprintf("sent %d packets %s to %s, by %s", sent, o.span, cmp.Or(leg.Interface, leg.Tunnel.String()), leg.Engine)
	if leg.WhySockets != "" {
		step.Text += " (" + leg.WhySockets + ")"
	}
	// Drops are counted for the bearer, so they are laid to the legs that are short and could have had them.
	processed := leg.FEC || leg.ROHC || leg.SYNC
	lost, reasons := o.drops(func(reason string) bool {
		return !beforeLegs(reason) && (reason != "not_ip" || leg.Mapped || processed) && (reason != "overloaded" || processed) && (reason != "leg_down" || !o.live)
	})
	switch {
	case lost > 0 && sent < o.admitted():
		step.Result, step.Text, step.Advice = api.Warning, step.Text+"; dropped "+o.list(reasons), advice(reasons[0])
		// A leg that is up now does not stop media for having been down.
		if sent == 0 && reasons[0] != "leg_down" {
			step.Result = api.Fault
		}
	case sent == 0:
		step.Result = api.Warning
		step.Text = step.Text + "; it may be newer than the media"
	}
}

func advice(reason string) string {
	return cmp.Or(map[string]string{
		"sender_not_allowed": "the sender is outside the peer's media_from",
		"no_legs":            "the AS sent before the start time, or while no leg was open",
		"bad_checksum":       "the outer UDP checksum is wrong; look at the sender's offloads, and at any NAT on the way",
		"receive_failed":     "a checksum is wrong, or msfu does not keep up with the socket",
		"over_rate":          "the AS sends more than the maximum bit rate that it asked for",
		"not_ip":             "this leg needs a whole IP packet in each datagram, and the AS sends something else",
		"leg_down":           "look at the routes and links of the user plane's host",
		"too_big":            "the packets are too long for the path or for a FEC block",
		"overloaded":         "the workers for FEC and ROHC do not keep up; add a user plane, or cores",
		"too_late":           "they waited too long in msfu: it was stalled, or this AS sends more than its share of the workers can do",
		"send_failed":        "a socket refused them; look at the interface's queue, the firewall and msfu's rights",
	}[reason], "see the user plane's log, and its page in the manual")
}
