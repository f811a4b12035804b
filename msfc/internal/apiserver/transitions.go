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

// Observe is for [bearer.Options.Observer].
func (e *Events) Observe(t bearer.Transition) {
	say := func(event api.Event) {
		event.Peer = string(t.Owner)
		event.TMGI = t.TMGI
		event.Flow = t.Flow
		e.publish(eventSource{"peer", event.Peer}, event)
	}
	was := t.Was
	now := t.Now
	switch {
	case t.Flow == 0 && t.Held:
		say(api.Event{Kind: "tmgi_allocated", Text: "allocated"})
	case t.Flow == 0 && t.Cause == model.ByExpiry:
		say(api.Event{Kind: "tmgi_expired", Text: "expired", Trouble: true})
	case t.Flow == 0:
		say(api.Event{Kind: "tmgi_released", Text: "released " + because(t.Cause)})
	case now.State == "":
		say(api.Event{Kind: "bearer_ended", Text: "ended " + because(t.Cause), Trouble: t.Cause != "" && t.Cause != model.ByOperator})
		return
	case now.State == model.Scheduled && was.State == "":
		say(api.Event{Kind: "bearer_scheduled", Text: "scheduled for " + onTheClock(now.Start).Format(time.RFC3339)})
	case now.State != was.State:
		say(api.Event{Kind: "bearer_activated", Text: "activated at " + now.Ingress.String()})
	default:
		changed := changes(was, now)
		if changed != "" {
			say(api.Event{Kind: "bearer_modified", Text: "has a new " + changed})
		}
	}
	for _, leg := range now.Legs {
		event := legEvent(was, leg)
		if event.Kind != "" {
			event.Target = leg.Target
			say(event)
		}
	}
}

func because(cause model.Cause) string {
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

func changes(was, now model.Bearer) string {
	var parts []string
	if !slices.Equal(was.Area.SAIs, now.Area.SAIs) || !slices.Equal(was.Area.Cells, now.Area.Cells) {
		parts = append(parts, "area")
	}
	if was.QoS != now.QoS {
		parts = append(parts, "priority")
	}
	if !was.Processing.Equal(now.Processing) {
		parts = append(parts, "plan of FEC and ROHC")
	}
	return strings.Join(parts, " and ")
}

// legEvent has no kind if there is no news. That a new bearer's leg is up is none.
func legEvent(was model.Bearer, leg model.Leg) api.Event {
	before, _ := was.Leg(leg.Target)
	switch {
	case leg.State() == model.Missing && (before.Carries() || was.State == ""):
		return api.Event{Kind: "leg_down", Trouble: true, Text: "the leg is down: " + cmp.Or(faultText(leg), "it will be tried again")}
	case leg.Carries() && !before.Carries() && was.State != "":
		return api.Event{Kind: "leg_up", Text: "the leg is up"}
	}
	return api.Event{}
}

func faultText(leg model.Leg) string { return strings.ReplaceAll(string(leg.Fault), "_", " ") }
