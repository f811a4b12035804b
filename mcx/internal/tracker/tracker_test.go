package tracker

import (
	"fmt"
	"testing"
	"time"

	"github.com/msf-gateway/msf/mcx/location"
	"github.com/msf-gateway/msf/test/check"
)

const (
	cellA = "0010010000000000000000000000000001"
	cellB = "0010010000000000000000000000000010"
	cellC = "3104100000000000000000000000000001"
)

var start = time.Unix(1e9, 0)

func configured(t *testing.T, c location.Configuration, triggers ...location.Trigger) *Tracker {
	var tracker Tracker
	for _, trigger := range triggers {
		trigger.ID = string(trigger.Kind)
		c.Triggers = append(c.Triggers, trigger)
	}
	check.OK(t, tracker.Configure(&c, start))
	return &tracker
}

func (t *Tracker) firedAt(seconds int) string {
	r := t.DueReport(start.Add(time.Duration(seconds) * time.Second))
	if r != nil {
		return fmt.Sprint(r.Triggers)
	}
	return ""
}

func at(latitude, longitude float64) Place {
	return Place{Position: location.Position{Point: &location.Point{Latitude: latitude, Longitude: longitude}}}
}

// crossing is a trip from outside a place to two points inside it, and back.
type crossing struct {
	// kinds are the triggers for any change, for entering the place and for leaving it.
	kinds [3]location.Kind
	// named holds the place.
	named                       location.Trigger
	outside, inside, alsoInside Place
}

func (c crossing) check(t *testing.T) {
	t.Helper()
	enter := c.named
	enter.Kind = c.kinds[1]
	exit := c.named
	exit.Kind = c.kinds[2]
	tracker := configured(t, location.Configuration{}, location.Trigger{Kind: c.kinds[0]}, enter, exit)
	tracker.place = c.outside

	var got []string
	for _, place := range []Place{c.outside, c.inside, c.alsoInside, c.outside} {
		tracker.Move(place)
		got = append(got, tracker.firedAt(0))
	}
	onEntry := fmt.Sprint([]location.Kind{c.kinds[0], enter.Kind})
	onExit := fmt.Sprint([]location.Kind{c.kinds[0], exit.Kind})
	check.Equal(t, "fired", got, []string{"", onEntry, "", onExit})
}

func TestCrossingEachKindOfNetworkArea(t *testing.T) {
	cell := func(id string) Place { return Place{Position: location.Position{Cell: id}} }
	trackingArea := func(id string) Place { return Place{TrackingArea: id} }
	sai := func(n uint16) Place { return Place{Position: location.Position{SAI: &n}} }
	mbsfn := func(n uint8) Place { return Place{Position: location.Position{MBSFNArea: &n}} }

	crossings := []crossing{{
		kinds:   [3]location.Kind{location.AnyCell, location.EnterCell, location.ExitCell},
		named:   location.Trigger{Place: cellB},
		outside: cell(cellA), inside: cell(cellB), alsoInside: cell(cellB),
	}, {
		kinds:   [3]location.Kind{location.AnyPLMN, location.EnterPLMN, location.ExitPLMN},
		named:   location.Trigger{Place: "001001"},
		outside: cell(cellC), inside: cell(cellA), alsoInside: cell(cellB),
	}, {
		kinds:   [3]location.Kind{location.AnyTrackingArea, location.EnterTrackingArea, location.ExitTrackingArea},
		named:   location.Trigger{Place: "b"},
		outside: trackingArea("a"), inside: trackingArea("b"), alsoInside: trackingArea("b"),
	}, {
		kinds:   [3]location.Kind{location.AnySAI, location.EnterSAI, location.ExitSAI},
		named:   location.Trigger{Number: 2},
		outside: sai(1), inside: sai(2), alsoInside: sai(2),
	}, {
		kinds:   [3]location.Kind{location.AnyMBSFNArea, location.EnterMBSFNArea, location.ExitMBSFNArea},
		named:   location.Trigger{Number: 0},
		outside: Place{}, inside: mbsfn(0), alsoInside: mbsfn(0),
	}}
	for _, c := range crossings {
		c.check(t)
	}
}

func TestCrossingEachShapeOfGeographicalArea(t *testing.T) {
	overTheDateLine := []location.Point{*at(0, 179).Point, *at(0, -179).Point, *at(2, 180).Point}
	northernSector := &location.Arc{Centre: *at(50, 8).Point, Radius: 1000, Offset: 316, Included: 88}
	circle := &location.Arc{Centre: *at(50, 8).Point, Radius: 1000, Included: 360}

	crossings := []crossing{{
		named:   location.Trigger{Area: &location.Area{Polygon: overTheDateLine}},
		outside: at(1.5, 179.1), inside: at(0.5, -179.5), alsoInside: at(0.5, 179.5),
	}, {
		named:   location.Trigger{Area: &location.Area{Arc: northernSector}},
		outside: at(49.999, 8), inside: at(50.008, 8.001), alsoInside: at(50.001, 7.9999),
	}, {
		named:   location.Trigger{Area: &location.Area{Arc: circle}},
		outside: at(50.0091, 8), inside: at(50.0089, 8), alsoInside: at(49.999, 8),
	}}
	for _, c := range crossings {
		c.kinds = [3]location.Kind{location.AnyArea, location.EnterArea, location.ExitArea}
		c.check(t)
	}
}

func TestTimeDistanceAndTheLeastInterval(t *testing.T) {
	contents := location.Configuration{
		NonEmergency: &location.Content{MinInterval: 10 * time.Second},
		Emergency:    &location.Content{Point: true},
	}
	tracker := configured(t, contents,
		location.Trigger{Kind: location.Periodic, Number: 60},
		location.Trigger{Kind: location.Distance, Number: 200},
	)
	check.Equal(t, "periodic", []string{tracker.firedAt(59), tracker.firedAt(60), tracker.firedAt(61)},
		[]string{"", "[PeriodicReport]", ""})
	// A thousandth of a degree is 111 m, and the way back counts too.
	for _, place := range []Place{at(0, 0), at(0.001, 0), at(0, 0)} {
		tracker.Move(place)
	}
	check.Equal(t, "held back", []string{tracker.firedAt(69), tracker.firedAt(70)}, []string{"", "[TravelledDistance]"})
	tracker.Move(at(0.001, 0))
	check.Equal(t, "111 m", tracker.firedAt(90), "")
	check.Equal(t, "a request is answered at once, with what was configured",
		*tracker.Report("7", start.Add(91*time.Second)), location.Report{ID: "7"})
	urgent := at(0.002, 0)
	urgent.Emergency = true
	tracker.Move(urgent)
	check.Equal(t, "in an emergency", *tracker.DueReport(start.Add(91 * time.Second)),
		location.Report{Emergency: true, Triggers: []string{"TravelledDistance"}, Position: urgent.Position})
}

// TS 24.379 F.3.3.
func TestAnEmergencyHasItsOwnTriggers(t *testing.T) {
	urgent := []location.Trigger{{ID: "urgent", Kind: location.AnyTrackingArea}}
	tracker := configured(t, location.Configuration{EmergencyTriggers: urgent},
		location.Trigger{Kind: location.AnyTrackingArea})

	tracker.Move(Place{TrackingArea: "a"})
	check.Equal(t, "normally", tracker.firedAt(0), "[AnyTrackingAreaChange]")
	tracker.Move(Place{TrackingArea: "b", Emergency: true})
	check.Equal(t, "in an emergency", tracker.firedAt(0), "[urgent]")
}

func TestAMoveTo5GIsToldOnceForEachConfiguration(t *testing.T) {
	tracker := configured(t, location.Configuration{})
	tracker.ChangeRAT(location.To5GBroadcast)
	check.Equal(t, "first", tracker.Report("", start).RATChange, location.To5GBroadcast)
	check.Equal(t, "second", tracker.Report("", start).RATChange, "")
	check.OK(t, tracker.Configure(&location.Configuration{}, start))
	check.Equal(t, "for a server that has restarted", tracker.Report("", start).RATChange, location.To5GBroadcast)
}

func TestSignallingAndTheScopeOfAConfiguration(t *testing.T) {
	tracker := configured(t, location.Configuration{}, location.Trigger{Kind: location.LogOn},
		location.Trigger{Kind: location.Configured}, location.Trigger{Kind: location.GroupCall})
	check.Equal(t, "at first", tracker.firedAt(0), "[InitialLogOn LocationConfigurationReceived]")
	private := []location.Trigger{{ID: "private", Kind: location.PrivateCall}}
	call := func() string {
		tracker.Signal(location.GroupCall)
		tracker.Signal(location.PrivateCall)
		return tracker.firedAt(0)
	}
	check.OK(t, tracker.Configure(&location.Configuration{Update: true, Triggers: private}, start))
	check.Equal(t, "an update adds", call(), "[LocationConfigurationReceived GroupCallNonEmergency private]")
	check.OK(t, tracker.Configure(&location.Configuration{Triggers: private}, start))
	var many []location.Trigger
	for i := range maxTriggers {
		many = append(many, location.Trigger{ID: fmt.Sprint(i), Kind: location.GroupCall})
	}
	err := tracker.Configure(&location.Configuration{Update: true, Triggers: many}, start)
	check.Contains(t, fmt.Sprint(err), "more than 256")
	check.Equal(t, "a full one replaces, and a refused one does nothing", call(), "[private]")
	tracker.Move(Place{Emergency: true})
	check.Equal(t, "calls in an emergency", call(), "")
}
