package userplane

import (
	"slices"

	"github.com/msf-gateway/msf/internal/pfcp"
	"github.com/msf-gateway/msf/internal/processing"
	"github.com/msf-gateway/msf/msfc/internal/model"
)

const tooOldForSource = "this msfu is too old for a target with a source; upgrade it"

// withholds reports whether a leg is kept from the node. A node that ignores the leg's source
// would send its media by another route, and perhaps into another VRF.
func (c call) withholds(leg processing.Leg) bool { return leg.Source.IsValid() && !c.takesSource }

// addWithheld puts the legs that the node was not given among those that it reports, as down.
func (c call) addWithheld(b model.Bearer, reported []pfcp.LegUsage) []pfcp.LegUsage {
	for i, leg := range b.Copies() {
		if c.withholds(leg) && i <= len(reported) {
			reported = slices.Insert(reported, i, pfcp.LegUsage{Down: tooOldForSource})
		}
	}
	return reported
}
