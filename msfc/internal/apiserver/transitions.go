package apiserver

import (
	"slices"
	"strings"
	"time"

	"github.com/msf-gateway/msf/internal/api"
	"github.com/msf-gateway/msf/msfc/internal/bearer"
	"github.com/msf-gateway/msf/msfc/internal/health"
	"github.com/msf-gateway/msf/msfc/internal/model"
)

// Observe publishes the event for a change of a TMGI or a bearer. It is a [bearer.Options.Observer].
func (e *Events) Observe(transition bearer.Transition) {
	event, found := eventOf(transition)
	if !found {
		return
	}
	event.Peer = string(transition.Owner)
	event.TMGI = transition.TMGI
	event.Flow = transition.Flow
	e.publish(eventSource{kind: "peer", name: event.Peer}, event)
}

func eventOf(transition bearer.Transition) (api.Event, bool) {
	cause := transition.Cause
	switch {
	case transition.Flow == 0:
		return tmgiEvent(transition), true
	case transition.Now.State == "":
		isUnintended := cause != "" && cause != model.ByOperator
		return api.Event{Kind: "bearer_ended", Text: "ended " + causeText(cause), Trouble: isUnintended}, true
	}
	return bearerEvent(transition.Was, transition.Now)
}

func tmgiEvent(transition bearer.Transition) api.Event {
	switch {
	case transition.Held:
		return api.Event{Kind: "tmgi_allocated", Text: "allocated"}
	case transition.Cause == model.ByExpiry:
		return api.Event{Kind: "tmgi_expired", Text: "expired", Trouble: true}
	}
	return api.Event{Kind: "tmgi_released", Text: "released " + causeText(transition.Cause)}
}

// bearerEvent returns the event for a bearer that is new or has changed, if there is one.
func bearerEvent(before, after model.Bearer) (api.Event, bool) {
	if after.State == model.Scheduled && before.State == "" {
		text := "scheduled for " + wallClock(after.Start).Format(time.RFC3339)
		if after.Start.IsZero() {
			text = "waits for a network to start it"
		}
		return api.Event{Kind: "bearer_scheduled", Text: text}, true
	}
	if after.State != before.State {
		return api.Event{Kind: "bearer_activated", Text: "activated at " + after.Ingress.String()}, true
	}
	changed := changedParts(before, after)
	return api.Event{Kind: "bearer_modified", Text: "has a new " + changed}, changed != ""
}

func causeText(cause model.Cause) string {
	switch cause {
	case "":
		return "by its AS"
	case model.ByExpiry:
		return "as its TMGI expired"
	case model.ByOperator:
		return "by an operator"
	}
	return "by a fault of its " + strings.ReplaceAll(string(cause), "_", " ")
}

func changedParts(before, after model.Bearer) string {
	var parts []string
	if !slices.Equal(before.Area.SAIs, after.Area.SAIs) || !slices.Equal(before.Area.Cells, after.Area.Cells) {
		parts = append(parts, "area")
	}
	if before.QoS != after.QoS {
		parts = append(parts, "priority")
	}
	if !before.Processing.Equal(after.Processing) {
		parts = append(parts, "FEC or ROHC setting")
	}
	return strings.Join(parts, " and ")
}

// ObserveLeg publishes the event for a leg that has gone down or come up. It is a [health.Listeners.LegChanged].
func (e *Events) ObserveLeg(b model.Bearer, leg health.LegReport) {
	event := api.Event{
		Kind:   "leg_up",
		Text:   "the leg is up",
		Peer:   string(b.Owner),
		TMGI:   b.TMGI,
		Flow:   b.Flow,
		Target: leg.Target,
	}
	if leg.Health == api.Down {
		event.Kind = "leg_down"
		event.Text = "the leg is down: " + leg.Why
		event.Trouble = true
		event.Cause = leg.Cause
	}
	// One dead target has an event for each of its legs, and those must not push out the events of the peers.
	e.publish(eventSource{kind: "target", name: leg.Target}, event)
}
