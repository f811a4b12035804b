package userplane

import (
	"slices"

	"github.com/msf-gateway/msf/internal/pfcp"
	"github.com/msf-gateway/msf/internal/processing"
	"github.com/msf-gateway/msf/msfc/internal/model"
)

// This file decides which of a bearer's copies a node is not given. A node refuses a session as a
// whole, so one copy that it cannot make would otherwise cost the bearer all the others.

const (
	tooOldForSource = "this msfu is too old for a target with a source; upgrade it"
	tooManyCopies   = "the bearer's networks have more tunnels together than the 16 that msfu sends to"
)

// withholdReason says why the copy at an index of [model.Bearer.Copies] is kept from the node, or returns "".
func (c call) withholdReason(index int, leg processing.Leg) string {
	switch {
	case index >= model.MaxTunnels:
		return tooManyCopies
	case leg.Source.IsValid() && !c.takesSource:
		// A node that ignores the source would send the media by another route, and perhaps into another VRF.
		return tooOldForSource
	}
	return ""
}

// legsToSend returns the copies that the node is given.
func (c call) legsToSend(b model.Bearer) []processing.Leg {
	var legs []processing.Leg
	for i, each := range b.Copies() {
		if c.withholdReason(i, each.Leg) == "" {
			legs = append(legs, each.Leg)
		}
	}
	return legs
}

// addWithheld puts the copies that the node was not given among those that it reports, as down.
func (c call) addWithheld(b model.Bearer, reported []pfcp.LegUsage) []pfcp.LegUsage {
	for i, each := range b.Copies() {
		reason := c.withholdReason(i, each.Leg)
		if reason != "" && i <= len(reported) {
			reported = slices.Insert(reported, i, pfcp.LegUsage{Down: reason})
		}
	}
	return reported
}
