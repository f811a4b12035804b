// Package tracker decides when a client reports its location (TS 24.379 13.3 and annex F.3).
package tracker

import (
	"cmp"
	"fmt"
	"slices"
	"time"

	"github.com/msf-gateway/msf/mcx/location"
)

const maxTriggers = 256

// Place is where a client is, and whether it is in an emergency.
type Place struct {
	location.Position
	// TrackingArea is written like a [location.Trigger]'s Place.
	TrackingArea string `json:"tracking_area,omitempty"`
	Emergency    bool   `json:"emergency,omitempty"`
}

// Tracker holds a client's triggers. It is not safe for concurrent use. The zero Tracker has none.
type Tracker struct {
	normal, emergency *location.Content
	triggers          []*trigger
	loggedOn          bool
	place             Place
	// intervalStart is when the last report was made, or the last configuration came (13.3.2).
	intervalStart time.Time
	ratChange     location.RATChange
	// ratUnreported means that the next report is to tell of ratChange.
	ratUnreported bool
}

type trigger struct {
	location.Trigger
	forEmergency bool
	fired        bool
	// since is when a periodic trigger last fired.
	since time.Time
	// metres is how far the client has travelled since a distance trigger last fired.
	metres float64
}

// Configure replaces the configuration, or adds to it.
func (t *Tracker) Configure(c *location.Configuration, now time.Time) error {
	next := *t
	next.triggers = slices.Clone(t.triggers)
	if !c.Update {
		next.normal = nil
		next.emergency = nil
		next.triggers = nil
	}
	next.normal = cmp.Or(c.NonEmergency, next.normal)
	next.emergency = cmp.Or(c.Emergency, next.emergency)
	if err := next.addTriggers(c.Triggers, trigger{since: now}); err != nil {
		return err
	}
	if err := next.addTriggers(c.EmergencyTriggers, trigger{since: now, forEmergency: true}); err != nil {
		return err
	}
	*t = next
	t.intervalStart = now
	// A server that configures the client anew may have forgotten where it is.
	t.ratUnreported = t.ratChange != ""

	// No configuration is kept over a restart, so the first one follows the log-on.
	if !t.loggedOn {
		t.loggedOn = true
		t.Signal(location.LogOn)
	}
	t.Signal(location.Configured)
	return nil
}

// addTriggers gives each trigger the state of initial. One replaces an earlier one of its list and ID.
func (t *Tracker) addTriggers(list []location.Trigger, initial trigger) error {
	for _, configured := range list {
		added := initial
		added.Trigger = configured
		isReplaced := func(old *trigger) bool { return old.ID == added.ID && old.forEmergency == added.forEmergency }
		t.triggers = append(slices.DeleteFunc(t.triggers, isReplaced), &added)
		if len(t.triggers) > maxTriggers {
			return fmt.Errorf("more than %d location triggers", maxTriggers)
		}
	}
	return nil
}

// active returns the triggers that hold. In an emergency those are the emergency triggers, unless the
// server has given none.
func (t *Tracker) active() []*trigger {
	hasEmergencyTriggers := slices.ContainsFunc(t.triggers, func(other *trigger) bool { return other.forEmergency })
	wanted := t.place.Emergency && hasEmergencyTriggers
	isInactive := func(other *trigger) bool { return other.forEmergency != wanted }
	return slices.DeleteFunc(slices.Clone(t.triggers), isInactive)
}

// ChangeRAT fires the triggers for a move between LTE and 5G, and has the next report tell of it.
func (t *Tracker) ChangeRAT(change location.RATChange) {
	t.ratChange = change
	t.ratUnreported = true
	t.Signal(location.AnyRAT)
}

// RATChange returns the move that was last given to [Tracker.ChangeRAT], or "".
func (t *Tracker) RATChange() location.RATChange { return t.ratChange }

// Signal fires the triggers for a signalling event.
func (t *Tracker) Signal(kind location.Kind) {
	// The triggers for calls are defined only for calls that are no emergency.
	isCall := kind == location.GroupCall || kind == location.PrivateCall
	if isCall && t.place.Emergency {
		return
	}
	for _, trigger := range t.active() {
		if trigger.Kind == kind {
			trigger.fired = true
		}
	}
}

// Place returns the place that was last given to [Tracker.Move].
func (t *Tracker) Place() Place { return t.place }

// Move fires the triggers on the way to a place, whose position must be valid.
func (t *Tracker) Move(to Place) {
	from := t.place
	t.place = to
	for _, trigger := range t.active() {
		if t.fires(trigger, from, to) {
			trigger.fired = true
		}
	}
}

func decimal[T uint8 | uint16](n *T) string {
	if n == nil {
		return ""
	}
	return fmt.Sprint(*n)
}

func (p Place) plmn() string {
	place := cmp.Or(p.Cell, p.TrackingArea)
	return place[:min(6, len(place))]
}

// fires reports whether a move fires a trigger. It also adds the move to a distance trigger.
func (t *Tracker) fires(trigger *trigger, from, to Place) bool {
	switch trigger.Kind {
	case location.AnyCell, location.EnterCell, location.ExitCell:
		return trigger.matchesChange(from.Cell, to.Cell)
	case location.AnyTrackingArea, location.EnterTrackingArea, location.ExitTrackingArea:
		return trigger.matchesChange(from.TrackingArea, to.TrackingArea)
	case location.AnyPLMN, location.EnterPLMN, location.ExitPLMN:
		return trigger.matchesChange(from.plmn(), to.plmn())
	case location.AnySAI, location.EnterSAI, location.ExitSAI:
		return trigger.matchesChange(decimal(from.SAI), decimal(to.SAI))
	case location.AnyMBSFNArea, location.EnterMBSFNArea, location.ExitMBSFNArea:
		return trigger.matchesChange(decimal(from.MBSFNArea), decimal(to.MBSFNArea))
	case location.EnterArea:
		return !inside(trigger.Area, from.Point) && inside(trigger.Area, to.Point)
	case location.ExitArea:
		return inside(trigger.Area, from.Point) && !inside(trigger.Area, to.Point)
	case location.AnyArea:
		return t.crossesAnArea(from.Point, to.Point)
	case location.Distance:
		return trigger.travel(from.Point, to.Point)
	}
	return false
}

// matchesChange reports whether the trigger waits for this change of a cell, a PLMN or the like.
func (t *trigger) matchesChange(from, to string) bool {
	if from == to {
		return false
	}
	named := cmp.Or(t.Place, fmt.Sprint(t.Number))
	switch t.Kind {
	case location.EnterCell, location.EnterTrackingArea, location.EnterPLMN, location.EnterSAI, location.EnterMBSFNArea:
		return to == named
	case location.ExitCell, location.ExitTrackingArea, location.ExitPLMN, location.ExitSAI, location.ExitMBSFNArea:
		return from == named
	}
	return true
}

// travel adds a move to a distance trigger, and reports whether its distance is reached.
func (t *trigger) travel(from, to *location.Point) bool {
	if from != nil && to != nil {
		t.metres += distance(*from, *to)
	}
	if t.metres >= float64(t.Number) {
		t.metres = 0
		return true
	}
	return false
}

// crossesAnArea knows of no areas but those that other triggers name.
func (t *Tracker) crossesAnArea(from, to *location.Point) bool {
	return slices.ContainsFunc(t.triggers, func(other *trigger) bool {
		return other.Area != nil && inside(other.Area, from) != inside(other.Area, to)
	})
}

// content returns what to report. If nothing is configured, that is everything.
func (t *Tracker) content() *location.Content {
	if t.place.Emergency && t.emergency != nil {
		return t.emergency
	}
	return cmp.Or(t.normal, &location.Content{Cell: true, Neighbours: true, SAI: true, MBSFNArea: true, Point: true})
}

// DueReport returns a report if a trigger has fired and the least interval has passed, or else nil.
func (t *Tracker) DueReport(now time.Time) *location.Report {
	for _, trigger := range t.active() {
		period := time.Duration(trigger.Number) * time.Second
		if trigger.Kind == location.Periodic && now.Sub(trigger.since) >= period {
			trigger.fired = true
			trigger.since = now
		}
	}
	fired := slices.ContainsFunc(t.triggers, func(other *trigger) bool { return other.fired })
	if !fired || now.Sub(t.intervalStart) < t.content().MinInterval {
		return nil
	}
	return t.Report("", now)
}

// Report returns a report at once, whatever the least interval is. request is the ID of the
// request that it answers, if there is one.
func (t *Tracker) Report(request string, now time.Time) *location.Report {
	r := &location.Report{ID: request, Emergency: t.place.Emergency}
	wanted := t.content()
	for _, trigger := range t.triggers {
		if trigger.fired {
			r.Triggers = append(r.Triggers, trigger.ID)
			trigger.fired = false
		}
	}
	t.intervalStart = now
	r.RATChange = valueIf(t.ratUnreported, t.ratChange)
	t.ratUnreported = false
	r.Position = location.Position{
		Cell:       valueIf(wanted.Cell, t.place.Cell),
		Neighbours: valueIf(wanted.Neighbours, t.place.Neighbours),
		SAI:        valueIf(wanted.SAI, t.place.SAI),
		MBSFNArea:  valueIf(wanted.MBSFNArea, t.place.MBSFNArea),
		Point:      valueIf(wanted.Point, t.place.Point),
	}
	return r
}

func valueIf[T any](wanted bool, value T) (none T) {
	if wanted {
		return value
	}
	return none
}
