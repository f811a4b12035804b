package apiserver

import (
	"cmp"
	"fmt"
	"strings"
	"time"

	"github.com/msf-gateway/msf/internal/api"
	"github.com/msf-gateway/msf/internal/evidence"
	"github.com/msf-gateway/msf/msfc/internal/health"
	"github.com/msf-gateway/msf/msfc/internal/model"
)

// bearerSteps follows one bearer from its port to its legs, given its state at both ends of a window.
func bearerSteps(before, after api.Bearer, report health.Report, window time.Duration) []api.Step {
	steps := []api.Step{stateStep(after), userPlaneStep(after, report)}
	counts := countPackets(before, after, window)
	if report.Ingress.Health == api.Down {
		step := api.Step{Stage: stageIngress, Name: after.Address.String(), Text: report.Ingress.Why}
		steps = append(steps, withState(step, report.Ingress))
	} else if counts != nil {
		steps = append(steps, ingressStep(after, counts, report.Ingress))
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

// withState gives a step the result, the cause and the advice that follow from a health that is not up.
func withState(step api.Step, state health.State) api.Step {
	if state.Health == api.Down {
		step.Result = api.Fault
	} else if step.Result != api.Fault {
		step.Result = api.Warning
	}
	step.Cause = state.Cause
	step.Advice = cmp.Or(step.Advice, health.Remedy(state.Cause))
	return step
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

func userPlaneStep(b api.Bearer, report health.Report) api.Step {
	step := api.Step{Stage: stageUserPlane, Name: b.UserPlane}
	switch {
	case b.UserPlane == "":
		step.Name = "none"
		step.Result = api.OK
		step.Text = fmt.Sprintf("the AS sends straight to %s, so nothing here counts its media", b.Address)
	case report.UserPlane.Health != api.Up:
		step.Text = strings.TrimPrefix(report.UserPlane.Why, "its user plane ")
		return withState(step, report.UserPlane)
	case report.Ingress.Cause == evidence.Address6:
		step.Text = fmt.Sprintf("takes no media at %s, which the AS was also given", b.Address6)
		return withState(step, report.Ingress)
	case b.Counters == nil:
		step.Result = api.Warning
		step.Text = "gives no counters: " + b.NoCounters
	default:
		step.Result = api.OK
		step.Text = "has the bearer"
	}
	return step
}

// ingressStep adds what the user plane has lately found, such as a wrong sender's address, to the counts.
func ingressStep(b api.Bearer, counts *packetCounts, found health.State) api.Step {
	step := api.Step{Stage: stageIngress, Name: b.Address.String(), Result: api.OK}
	step.Text = fmt.Sprintf("%d packets came %s", counts.received, counts.period)
	lost, reasons := counts.drops(isIngressDrop)
	isRefusing := found.Cause != "" && found.Cause != evidence.Address6
	// The counters are not read in one instant, so one packet may be received and not yet dropped.
	oneInFlight := counts.inWindow && counts.admitted() == 1 && lost > 1
	allDropped := counts.admitted() == 0 || oneInFlight
	mayStillDrop := counts.inWindow || isRefusing || allDropped

	switch {
	case counts.received+lost == 0:
		step.Result = api.Warning
		step.Text = "no media has come"
		step.Advice = "if someone has talked, check that the AS sends UDP to this address, " +
			"and that no firewall blocks it"
	case lost > 0 && mayStillDrop:
		counts.warnOfDrops(&step, reasons)
		if allDropped && b.State == string(model.Active) {
			step.Result = api.Fault
		}
		if reasons[0] == "sender_not_allowed" {
			step.Advice += fmt.Sprint(", which allows ", b.Senders)
		}
	case lost > 0:
		step.Text += "; none is coming now; earlier drops, which have stopped: " + counts.listDrops(reasons)
	case !counts.inWindow:
		step.Text += ", but none is coming now; if someone is talking, check that the AS sends to this address"
	}

	if isRefusing {
		step.Text += "; " + found.Why
		return withState(step, found)
	}
	return step
}

// legStep takes nil counts if the bearer has no counters.
func legStep(leg api.Leg, counts *packetCounts) api.Step {
	step := api.Step{Stage: stageLeg, Name: leg.Target, Result: api.OK, Text: "is open"}
	if leg.Destination() != "" {
		step.Text += " to " + leg.Destination()
	}
	state := health.State{Health: leg.Health, Cause: leg.Cause}
	if leg.Health == api.Down {
		step.Text = leg.Why
		return withState(step, state)
	}

	if counts != nil && leg.Sent != nil && counts.admitted() > 0 {
		counts.describeSent(&step, leg)
	}
	if leg.Health != api.Up {
		step.Text += "; " + impairedLegText(leg)
		return withState(step, state)
	}
	if leg.Confirmed {
		step.Text += "; the core says that it is on the air"
	}
	return step
}

func impairedLegText(leg api.Leg) string {
	switch {
	case leg.Health == api.Unknown:
		return "whether it works is not known: " + leg.Why
	case leg.Cause == evidence.Session || leg.Cause == evidence.Signalling:
		return "the target may have lost it: " + leg.Why
	case leg.Cause == evidence.EgressDrops:
		return leg.Why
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
	hasLost := lost > 0 && sent < c.admitted()*copies
	hasRecovered := !c.inWindow && sent > 0 && leg.Health == api.Up
	switch {
	case hasLost && hasRecovered:
		step.Text += "; earlier drops, which have stopped: " + c.listDrops(reasons)
	case hasLost:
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
