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

// Place is where a client is, and how.
type Place struct {
	location.Position
	// TrackingArea is written like a [location.Trigger]'s Place.
	TrackingArea string `json:"tracking_area,omitempty"`
	Emergency    bool   `json:"emergency,omitempty"`
}

// Tracker is not safe for concurrent use. The zero Tracker has no triggers.
type Tracker struct {
	normal, emergency *location.Content
	triggers          []*trigger
	loggedOn          bool
	at                Place
	reported          time.Time
}

type trigger struct {
	location.Trigger
	fired bool
	// since is when a periodic one last fired, and metres the way gone since another did.
	since  time.Time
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
	next.normal, next.emergency = cmp.Or(c.NonEmergency, next.normal), cmp.Or(c.Emergency, next.emergency)
	for _, added := range c.Triggers {
		next.triggers = slices.DeleteFunc(next.triggers, func(old *trigger) bool { return old.ID == added.ID })
		next.triggers = append(next.triggers, &trigger{Trigger: added, since: now})
		if len(next.triggers) > maxTriggers {
			return fmt.Errorf("more than %d location triggers", maxTriggers)
		}
	}
	// No configuration is kept over a restart, so the first one follows the log-on.
	*t = next
	if !t.loggedOn {
		t.loggedOn = true
		t.Signal(location.LogOn)
	}
	t.Signal(location.Configured)
	return nil
}

// Signal fires the triggers for a signalling event.
func (t *Tracker) Signal(kind location.Kind) {
	for _, trigger := range t.triggers {
		trigger.fired = trigger.fired || trigger.Kind == kind && (!t.at.Emergency || kind != location.GroupCall && kind != location.PrivateCall)
	}
}

// Place returns the last that was given to [Tracker.Move].
func (t *Tracker) Place() Place { return t.at }

// Move fires the triggers on the way to a place, whose position must be valid.
func (t *Tracker) Move(to Place) {
	for _, trigger := range t.triggers {
		trigger.fired = t.fires(trigger, t.at, to) || trigger.fired
	}
	t.at = to
}

func number[T uint8 | uint16](n *T) string {
	if n == nil {
		return ""
	}
	return fmt.Sprint(*n)
}

func (p Place) plmn() string {
	place := cmp.Or(p.Cell, p.TrackingArea)
	return place[:min(6, len(place))]
}

func (t *Tracker) fires(trigger *trigger, from, to Place) bool {
	named := cmp.Or(trigger.Place, fmt.Sprint(trigger.Number))
	crosses := func(was, is string, enter, exit location.Kind) bool {
		return was != is && (trigger.Kind != enter || is == named) && (trigger.Kind != exit || was == named)
	}
	switch trigger.Kind {
	case location.AnyCell, location.EnterCell, location.ExitCell:
		return crosses(from.Cell, to.Cell, location.EnterCell, location.ExitCell)
	case location.AnyTrackingArea, location.EnterTrackingArea, location.ExitTrackingArea:
		return crosses(from.TrackingArea, to.TrackingArea, location.EnterTrackingArea, location.ExitTrackingArea)
	case location.AnyPLMN, location.EnterPLMN, location.ExitPLMN:
		return crosses(from.plmn(), to.plmn(), location.EnterPLMN, location.ExitPLMN)
	case location.AnySAI, location.EnterSAI, location.ExitSAI:
		return crosses(number(from.SAI), number(to.SAI), location.EnterSAI, location.ExitSAI)
	case location.AnyMBSFNArea, location.EnterMBSFNArea, location.ExitMBSFNArea:
		return crosses(number(from.MBSFNArea), number(to.MBSFNArea), location.EnterMBSFNArea, location.ExitMBSFNArea)
	case location.EnterArea:
		return !inside(trigger.Area, from.Point) && inside(trigger.Area, to.Point)
	case location.ExitArea:
		return inside(trigger.Area, from.Point) && !inside(trigger.Area, to.Point)
	case location.AnyArea:
		return t.crossesAnArea(from.Point, to.Point)
	case location.Distance:
		if from.Point != nil && to.Point != nil {
			trigger.metres += distance(*from.Point, *to.Point)
		}
		if trigger.metres >= float64(trigger.Number) {
			trigger.metres = 0
			return true
		}
	}
	return false
}

// crossesAnArea knows of no areas but those that other triggers name.
func (t *Tracker) crossesAnArea(from, to *location.Point) bool {
	return slices.ContainsFunc(t.triggers, func(other *trigger) bool {
		return other.Area != nil && inside(other.Area, from) != inside(other.Area, to)
	})
}

// content returns what to report. Where nothing is configured, that is all.
func (t *Tracker) content() *location.Content {
	if t.at.Emergency && t.emergency != nil {
		return t.emergency
	}
	return cmp.Or(t.normal, &location.Content{Cell: true, Neighbours: true, SAI: true, MBSFNArea: true, Point: true})
}

// Due returns a report if a trigger has fired and the least interval has passed, or else nil.
func (t *Tracker) Due(now time.Time) *location.Report {
	fired := false
	for _, trigger := range t.triggers {
		if trigger.Kind == location.Periodic && now.Sub(trigger.since) >= time.Duration(trigger.Number)*time.Second {
			trigger.fired = true
			trigger.since = now
		}
		fired = fired || trigger.fired
	}
	if !fired || now.Sub(t.reported) < t.content().MinInterval {
		return nil
	}
	return t.Answer("", now)
}

// Answer returns the report for a request, which no interval holds back.
func (t *Tracker) Answer(request string, now time.Time) *location.Report {
	r := &location.Report{ID: request, Emergency: t.at.Emergency}
	wanted := t.content()
	for _, trigger := range t.triggers {
		if trigger.fired {
			r.Triggers = append(r.Triggers, trigger.ID)
			trigger.fired = false
		}
	}
	t.reported, r.Position = now, location.Position{
		Cell: only(wanted.Cell, t.at.Cell), Neighbours: only(wanted.Neighbours, t.at.Neighbours), SAI: only(wanted.SAI, t.at.SAI),
		MBSFNArea: only(wanted.MBSFNArea, t.at.MBSFNArea), Point: only(wanted.Point, t.at.Point),
	}
	return r
}

func only[T any](wanted bool, value T) (none T) {
	if wanted {
		return value
	}
	return none
}
