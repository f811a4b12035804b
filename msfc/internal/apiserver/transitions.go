package apiserver

import (
	"cmp"
	"slices"
	"strings"
	"time"

	"github.com/msf-gateway/msf/internal/api"
	"github.com/msf-gateway/msf/msfc/internal/bearer"
	"github.com/msf-gateway/msf/msfc/internal/model"
)

// Observe publishes the events for a change of a TMGI or a bearer. It is a [bearer.Options.Observer].
func (e *Events) Observe(transition bearer.Transition) {
	for _, event := range eventsOf(transition) {
		event.Peer = string(transition.Owner)
		event.TMGI = transition.TMGI
		event.Flow = transition.Flow
		e.publish(eventSource{kind: "peer", name: event.Peer}, event)
	}
}

func eventsOf(transition bearer.Transition) []api.Event {
	cause := transition.Cause
	var events []api.Event
	switch {
	case transition.Flow == 0:
		events = append(events, tmgiEvent(transition))
	case transition.Now.State == "":
		isUnintended := cause != "" && cause != model.ByOperator
		return []api.Event{{Kind: "bearer_ended", Text: "ended " + causeText(cause), Trouble: isUnintended}}
	default:
		if event, ok := bearerEvent(transition.Was, transition.Now); ok {
			events = append(events, event)
		}
	}

	for _, leg := range transition.Now.Legs {
		if event, ok := legEvent(transition.Was, leg); ok {
			event.Target = leg.Target
			events = append(events, event)
		}
	}
	return events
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

// legEvent returns the event for a leg that has gone down or come up. It is no event that the leg of a new
// bearer is up.
func legEvent(before model.Bearer, leg model.Leg) (api.Event, bool) {
	isNewBearer := before.State == ""
	earlierLeg, _ := before.Leg(leg.Target)
	switch {
	case leg.State() == model.Missing && (earlierLeg.CarriesMedia() || isNewBearer):
		why := cmp.Or(leg.Fault.Text(), "it will be tried again")
		return api.Event{Kind: "leg_down", Trouble: true, Text: "the leg is down: " + why}, true
	case leg.CarriesMedia() && !earlierLeg.CarriesMedia() && !isNewBearer:
		return api.Event{Kind: "leg_up", Text: "the leg is up"}, true
	}
	return api.Event{}, false
}
