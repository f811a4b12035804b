package location

import (
	"cmp"
	"errors"
	"fmt"
	"math"
	"slices"
	"strings"
	"time"
)

// check holds the rules that a body must keep, whether it is read or written.
func (i *Info) check() error {
	c := i.Configuration
	q := i.Request
	r := i.Report
	switch {
	case c != nil && q == nil && r == nil:
		return c.check()
	case c == nil && q != nil && r == nil:
		if q.ID == "" {
			return errors.New("a request needs an ID")
		}
		return nil
	case c == nil && q == nil && r != nil:
		if slices.Contains(r.Triggers, "") {
			return errors.New("a trigger ID is empty")
		}
		return r.Validate()
	}
	return errors.New("want exactly one of Configuration, Request and Report")
}

func (c *Configuration) check() error {
	for _, content := range []*Content{c.NonEmergency, c.Emergency} {
		if content != nil && (content.MinInterval < 0 || content.MinInterval%time.Second != 0 || content.MinInterval > maxCount*time.Second) {
			return fmt.Errorf("the least interval of %s is not a count of seconds", content.MinInterval)
		}
	}
	seen := map[string]bool{"": true}
	all := families()
	for _, t := range c.Triggers {
		if seen[t.ID] {
			return fmt.Errorf("the trigger ID %.64q is empty or used twice", t.ID)
		}
		seen[t.ID] = true
		if err := t.check(all); err != nil {
			return fmt.Errorf("trigger %.64q: %w", t.ID, err)
		}
	}
	return nil
}

func (t Trigger) check(all []family) error {
	for _, f := range all {
		switch {
		case slices.Contains(f.bare, t.Kind):
			return nil
		case !slices.Contains(f.named, t.Kind):
		case f.area:
			return t.Area.check()
		case f.high == 0:
			return checkPlace(t.Place, f.bits)
		case t.Number < f.low || t.Number > f.high:
			return fmt.Errorf("%d is not from %d to %d", t.Number, f.low, f.high)
		default:
			return nil
		}
	}
	return fmt.Errorf("unknown kind %.64q", t.Kind)
}

func checkPlace(place string, bits int) error {
	if len(place) != 6+bits || strings.Trim(place[:6], "0123456789") != "" || strings.Trim(place[6:], "01") != "" {
		return fmt.Errorf("%.64q is not 6 decimal digits and %d binary ones", place, bits)
	}
	return nil
}

func (a *Area) check() (err error) {
	if a == nil || a.Arc == nil && a.Polygon == nil {
		return errors.New("the area has neither a polygon nor an arc")
	}
	n := len(a.Polygon)
	if a.Polygon != nil && (n < 3 || n > 15) {
		return fmt.Errorf("a polygon has 3 to 15 corners, not %d", n)
	}
	for _, corner := range a.Polygon {
		err = cmp.Or(err, corner.check())
	}
	arc := a.Arc
	if arc != nil {
		if arc.Offset > 358 || arc.Included < 2 || arc.Included > 360 || (arc.Offset|arc.Included)%2 != 0 {
			return errors.New("an arc's angles are even: the offset up to 358, and the width from 2 to 360")
		}
		err = cmp.Or(err, arc.Centre.check())
	}
	return err
}

func (p Point) check() error {
	if math.Abs(p.Latitude) <= 90 && math.Abs(p.Longitude) <= 180 {
		return nil
	}
	return fmt.Errorf("latitude %g and longitude %g are not on the globe", p.Latitude, p.Longitude)
}

// Validate reports a cell or a point that cannot be written.
func (p Position) Validate() (err error) {
	if p.Cell != "" {
		err = checkPlace(p.Cell, cellBits)
	}
	for _, cell := range p.Neighbours {
		err = cmp.Or(err, checkPlace(cell, cellBits))
	}
	if p.Point != nil {
		err = cmp.Or(err, p.Point.check())
	}
	return err
}
