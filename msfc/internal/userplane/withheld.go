package userplane

import (
	"slices"

	"github.com/msf-gateway/msf/internal/evidence"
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

// withholdReason says why a copy is kept from a node.
type withholdReason uint8

const (
	notWithheld withholdReason = iota
	pastLegLimit
	sourceNotTaken
)

func (r withholdReason) finding() evidence.Finding {
	text := [...]string{pastLegLimit: tooManyCopies, sourceNotTaken: tooOldForSource}[r]
	return evidence.Finding{Cause: evidence.Withheld, Text: text}
}

// withholdReason is for the copy at an index of [model.Bearer.Copies].
func (c call) withholdReason(index int, leg processing.Leg) withholdReason {
	switch {
	case index >= model.MaxTunnels:
		return pastLegLimit
	case leg.Source.IsValid() && !c.takesSource:
		// A node that ignores the source would send the media by another route, and perhaps into another VRF.
		return sourceNotTaken
	}
	return notWithheld
}

// legsToSend returns the copies that the node is given.
func (c call) legsToSend(b model.Bearer) []processing.Leg {
	var legs []processing.Leg
	for i, each := range b.Copies() {
		if c.withholdReason(i, each.Leg) == notWithheld {
			legs = append(legs, each.Leg)
		}
	}
	return legs
}

// copiesOf describes all of a bearer's copies. sent is the result of [call.legsToSend].
func (c call) copiesOf(b model.Bearer, sent []processing.Leg) []sessionCopy {
	keys := pfcp.LegKeys(sent)
	all := b.Copies()
	copies := make([]sessionCopy, len(all))
	for i, each := range all {
		copies[i].CopyID = model.CopyID{Target: each.Target, Tunnel: each.Tunnel}
		copies[i].withheld = c.withholdReason(i, each.Leg)
		if copies[i].withheld == notWithheld {
			copies[i].key = keys[0]
			keys = keys[1:]
		}
	}
	return copies
}

// addWithheld puts the copies that the node was not given among those that it reports, as down.
func (c call) addWithheld(b model.Bearer, reported []pfcp.LegUsage) []pfcp.LegUsage {
	for i, each := range b.Copies() {
		reason := c.withholdReason(i, each.Leg)
		if reason != notWithheld && i <= len(reported) {
			reported = slices.Insert(reported, i, pfcp.LegUsage{Down: reason.finding().Text})
		}
	}
	return reported
}
