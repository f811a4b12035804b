package client

import (
	"encoding/hex"
	"errors"
	"fmt"
	"slices"
	"strings"

	"github.com/msf-gateway/msf/mcx/internal/tracker"
	"github.com/msf-gateway/msf/mcx/internal/uri"
	"github.com/msf-gateway/msf/mcx/location"
	"github.com/msf-gateway/msf/tmgimap"
)

// maxListed limits each list of an event, and the TMGIs whose reception differs from the rest.
const maxListed = 256

// Kind is a kind of [Event].
type Kind string

// The kinds. docs/reference/msfmcx.md says which fields each has.
const (
	Areas         Kind = "areas"
	Good          Kind = "good_reception"
	Bad           Kind = "bad_reception"
	Suspending    Kind = "suspending"
	NotSuspending Kind = "not_suspending"
	Moved         Kind = "location"
	CallStarted   Kind = "call_started"
	CallEnded     Kind = "call_ended"
	PrivateCall   Kind = "private_call"
	RATChanged    Kind = "rat_change"
)

// Event is an input from the radio, the positioning or call control.
type Event struct {
	Kind     Kind     `json:"event"`
	SAIs     []uint16 `json:"sais,omitempty"`
	MBSAreas []string `json:"mbs_areas,omitempty"`
	// TMGIs are the bearers that it is about. Without any, it is about all.
	TMGIs    []tmgimap.TMGI `json:"tmgis,omitempty"`
	Others   []tmgimap.TMGI `json:"others,omitempty"`
	Location tracker.Place  `json:"location"`
	Group    string         `json:"group,omitempty"`
	// Session is the session identity of a call that has started.
	Session string             `json:"session,omitempty"`
	Change  location.RATChange `json:"change,omitempty"`
}

func (e *Event) check() error {
	if max(len(e.SAIs), len(e.MBSAreas), len(e.TMGIs), len(e.Others), len(e.Location.Neighbours)) > maxListed {
		return fmt.Errorf("a list has more than %d items", maxListed)
	}
	if slices.Contains(slices.Concat(e.TMGIs, e.Others), tmgimap.TMGI{}) {
		return errors.New("a TMGI is empty")
	}
	for _, area := range e.MBSAreas {
		if _, err := hex.DecodeString(area); err != nil {
			return fmt.Errorf("the MBS area %.64q is not octets in hex", area)
		}
	}
	if e.Session != "" {
		if _, err := uri.Parse(e.Session); err != nil {
			return fmt.Errorf("session: %w", err)
		}
	}
	if e.Kind == RATChanged {
		if err := e.Change.Validate(); err != nil {
			return fmt.Errorf("change: %w", err)
		}
	}
	return e.Location.Validate()
}

// HandleEvent takes an event. With an error, nothing has changed.
func (c *Client) HandleEvent(e Event) error {
	if err := e.check(); err != nil {
		return err
	}
	c.mu.Lock()
	defer c.mu.Unlock()
	switch e.Kind {
	case Areas:
		c.setAreas(e.SAIs, e.MBSAreas)
	case Good, Bad:
		if err := c.setReception(e.Kind == Bad, e.TMGIs); err != nil {
			return err
		}
	case Suspending, NotSuspending:
		if len(e.TMGIs) == 0 {
			for _, b := range c.bearers {
				e.TMGIs = append(e.TMGIs, b.tmgi)
			}
		}
		c.reportSuspension(e.Kind == Suspending, e.TMGIs, e.Others)
	case Moved:
		if e.Location.SAI == nil {
			e.Location.SAI = c.tracker.Place().SAI
		}
		c.tracker.Move(e.Location)
	case CallStarted, CallEnded:
		return c.setCall(e.Group, e.Session, e.Kind == CallStarted)
	case PrivateCall:
		c.tracker.Signal(location.PrivateCall)
	case RATChanged:
		c.changeRAT(e.Change)
	default:
		kinds := []Kind{
			Areas, Good, Bad, Suspending, NotSuspending, Moved, CallStarted, CallEnded, PrivateCall, RATChanged,
		}
		return fmt.Errorf("unknown event %.64q; want one of %s", e.Kind, kinds)
	}
	c.updateAllBearers()
	return nil
}

func (c *Client) updateAllBearers() {
	for _, b := range c.bearers {
		c.updateBearer(b, false)
	}
}

func (c *Client) setAreas(sais []uint16, others []string) {
	c.areas = hexAreas(sais)
	for _, area := range others {
		c.areas = append(c.areas, strings.ToUpper(area))
	}

	place := c.tracker.Place()
	place.SAI = nil
	if len(sais) > 0 {
		place.SAI = new(sais[0])
	}
	c.tracker.Move(place)
}

func (c *Client) setReception(bad bool, tmgis []tmgimap.TMGI) error {
	if len(tmgis) == 0 {
		c.badReception = bad
		clear(c.exceptions)
	}
	if bad != c.badReception && len(c.exceptions)+len(tmgis) > maxListed {
		return fmt.Errorf("reception may differ from the rest for at most %d TMGIs", maxListed)
	}
	for _, tmgi := range tmgis {
		if bad == c.badReception {
			delete(c.exceptions, tmgi)
		} else {
			c.exceptions[tmgi] = true
		}
	}
	return nil
}

// changeRAT starts anew on LTE or on 5G. The location report may have to wait for its interval, so the
// server is told at once that the client hears nothing of what it heard before.
func (c *Client) changeRAT(change location.RATChange) {
	c.tracker.ChangeRAT(change)
	c.badReception = change.ToUnicast()
	clear(c.exceptions)
	for _, b := range c.bearers {
		if b.isListening() {
			c.reportLoss(b)
		}
		b.audible = false
	}
}

func (c *Client) setCall(name, session string, started bool) error {
	g := c.groupNamed(name)
	if g == nil {
		return fmt.Errorf("no group is named %.64q", name)
	}
	// The reports of a call that is over must still name its own session.
	if !started || session != g.callSession {
		for _, b := range c.bearers {
			c.unmap(b, g)
		}
	}

	g.inCall = started
	g.callSession = session
	if started {
		c.tracker.Signal(location.GroupCall)
	}
	return nil
}
