package location

import (
	"errors"
	"fmt"
	"math"
	"slices"
	"strings"
	"time"
)

// check holds the rules that a body must keep, whether it is read or written.
func (i *Info) check() error {
	hasConfiguration := i.Configuration != nil
	hasRequest := i.Request != nil
	hasReport := i.Report != nil
	switch {
	case hasConfiguration && !hasRequest && !hasReport:
		return i.Configuration.check()
	case hasRequest && !hasConfiguration && !hasReport:
		if i.Request.ID == "" {
			return errors.New("a request needs an ID")
		}
		return nil
	case hasReport && !hasConfiguration && !hasRequest:
		return i.Report.check()
	}
	return errors.New("want exactly one of Configuration, Request and Report")
}

func (r *Report) check() error {
	if slices.Contains(r.Triggers, "") {
		return errors.New("a trigger ID is empty")
	}
	if r.RATChange != "" {
		if err := r.RATChange.Validate(); err != nil {
			return err
		}
	}
	return r.Validate()
}

// Validate reports a value that is none of the four moves.
func (c RATChange) Validate() error {
	if c.ToLTE() || c.To5G() {
		return nil
	}
	moves := []RATChange{ToLTEBroadcast, ToLTEUnicast, To5GBroadcast, To5GUnicast}
	return fmt.Errorf("%.64q is none of %s", c, moves)
}

func (c *Configuration) check() error {
	for _, content := range []*Content{c.NonEmergency, c.Emergency} {
		if content != nil && !isCountOfSeconds(content.MinInterval) {
			return fmt.Errorf("the least interval of %s is not a count of seconds", content.MinInterval)
		}
	}

	// A server may give an emergency trigger the ID of its twin, since only one of the lists holds at a time.
	if err := checkTriggers(c.Triggers); err != nil {
		return err
	}
	return checkTriggers(c.EmergencyTriggers)
}

func checkTriggers(triggers []Trigger) error {
	seen := map[string]bool{}
	families := triggerFamilies()
	for _, t := range triggers {
		if t.ID == "" || seen[t.ID] {
			return fmt.Errorf("the trigger ID %.64q is empty or used twice", t.ID)
		}
		seen[t.ID] = true
		if err := t.check(families); err != nil {
			return fmt.Errorf("trigger %.64q: %w", t.ID, err)
		}
	}
	return nil
}

func isCountOfSeconds(d time.Duration) bool {
	return d >= 0 && d%time.Second == 0 && d <= maxCount*time.Second
}

func (t Trigger) check(families []triggerFamily) error {
	for _, family := range families {
		if slices.Contains(family.withoutValue, t.Kind) {
			return nil
		}
		if slices.Contains(family.withValue, t.Kind) {
			return family.checkValue(t)
		}
	}
	return fmt.Errorf("unknown kind %.64q", t.Kind)
}

func (f triggerFamily) checkValue(t Trigger) error {
	switch {
	case f.hasArea:
		return t.Area.check()
	case !f.hasNumber():
		return checkPlace(t.Place, f.placeBits)
	case t.Number < f.low || t.Number > f.high:
		return fmt.Errorf("%d is not from %d to %d", t.Number, f.low, f.high)
	}
	return nil
}

// checkPlace checks a PLMN, a tracking area or a cell: MCC and MNC, and then so many binary digits.
func checkPlace(place string, bits int) error {
	const plmnDigits = 6
	valid := len(place) == plmnDigits+bits &&
		strings.Trim(place[:plmnDigits], "0123456789") == "" &&
		strings.Trim(place[plmnDigits:], "01") == ""
	if !valid {
		return fmt.Errorf("%.64q is not 6 decimal digits and %d binary ones", place, bits)
	}
	return nil
}

func (a *Area) check() error {
	if a == nil || a.Arc == nil && a.Polygon == nil {
		return errors.New("the area has neither a polygon nor an arc")
	}
	corners := len(a.Polygon)
	if a.Polygon != nil && (corners < 3 || corners > 15) {
		return fmt.Errorf("a polygon has 3 to 15 corners, not %d", corners)
	}
	if a.Arc != nil && !a.Arc.hasValidAngles() {
		return errors.New("an arc's angles are even: the offset up to 358, and the width from 2 to 360")
	}

	for _, corner := range a.Polygon {
		if err := corner.check(); err != nil {
			return err
		}
	}
	if a.Arc != nil {
		return a.Arc.Centre.check()
	}
	return nil
}

func (a *Arc) hasValidAngles() bool {
	even := a.Offset%2 == 0 && a.Included%2 == 0
	inRange := a.Offset <= 358 && a.Included >= 2 && a.Included <= 360
	return even && inRange
}

func (p Point) check() error {
	if math.Abs(p.Latitude) <= 90 && math.Abs(p.Longitude) <= 180 {
		return nil
	}
	return fmt.Errorf("latitude %g and longitude %g are not on the globe", p.Latitude, p.Longitude)
}

// Validate reports a cell or a point that cannot be written.
func (p Position) Validate() error {
	if p.Cell != "" {
		if err := checkPlace(p.Cell, cellBits); err != nil {
			return err
		}
	}
	for _, cell := range p.Neighbours {
		if err := checkPlace(cell, cellBits); err != nil {
			return err
		}
	}
	if p.Point != nil {
		return p.Point.check()
	}
	return nil
}
