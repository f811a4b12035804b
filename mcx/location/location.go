// Package location reads and writes the location-info body of TS 24.379 annex F.3.
//
// A zero field is an element that is absent, unless its comment says otherwise. The
// reader skips what it does not know, and has the limits of package usage.
//
// Start with location.go, which has the types. check.go decides which bodies are valid.
package location

import (
	"math"
	"time"
)

// MediaType is the Content-Type of the body.
const MediaType = "application/vnd.3gpp.mcptt-location-info+xml"

// Info is one body. It holds exactly one of its first three fields.
type Info struct {
	Configuration *Configuration
	Request       *Request
	Report        *Report
	// Ignored is set by [Parse] if it has left an invalid value of a report out. It names the first.
	Ignored error
}

// Configuration tells a client what to report, and when.
type Configuration struct {
	// Update adds to the former configuration, which is otherwise replaced.
	Update                  bool
	NonEmergency, Emergency *Content
	// Triggers are written in the schema's order, which is that of the kinds. One for which the schema has
	// no place, such as a second [Periodic], goes into anyExt, where other readers may not look.
	Triggers []Trigger
	// EmergencyTriggers hold instead while the client is in an emergency.
	EmergencyTriggers []Trigger
}

// Content selects what a report holds.
type Content struct {
	Cell, Neighbours, SAI, MBSFNArea, Point bool
	// MinInterval is the least time between reports, in whole seconds. The schema has no 0, so that
	// is written as 1.
	MinInterval time.Duration
}

// Trigger is an occasion for a report.
type Trigger struct {
	// ID is unique in its configuration.
	ID   string
	Kind Kind
	// Place is a cell, a tracking area or a PLMN: the six digits of MCC and MNC, followed by
	// 28, 16 or no binary digits.
	Place string
	// Number is an SAI, an MBSFN area, seconds or metres.
	Number uint32
	// Area is for [EnterArea] and [ExitArea].
	Area *Area
}

// Request asks for a report, which gives the ID back.
type Request struct{ ID string }

// Report tells where a client is.
type Report struct {
	// ID is that of the request, if there was one.
	ID        string `json:"id,omitempty"`
	Emergency bool   `json:"emergency"`
	// Triggers are the IDs of those that have fired.
	Triggers []string `json:"triggers,omitempty"`
	Position
	// RATChange is set if the client has moved between LTE and 5G.
	RATChange RATChange `json:"rat_change,omitempty"`
}

// RATChange is a move between radio access technologies. Its value is the text of InterRatType.
type RATChange string

// The moves. Each names how the client received before, and how it does afterwards.
const (
	ToLTEBroadcast RATChange = "5G-MBS-to-LTE-MBMS"
	ToLTEUnicast   RATChange = "5G-MBS-to-LTE-unicast"
	To5GBroadcast  RATChange = "LTE-MBMS-to-5G-MBS"
	To5GUnicast    RATChange = "LTE-MBMS-to-5G-unicast"
)

// ToLTE reports whether the client has moved to LTE.
func (c RATChange) ToLTE() bool { return c == ToLTEBroadcast || c == ToLTEUnicast }

// To5G reports whether the client has moved to 5G.
func (c RATChange) To5G() bool { return c == To5GBroadcast || c == To5GUnicast }

// ToUnicast reports whether the client has moved to where it receives no broadcast.
func (c RATChange) ToUnicast() bool { return c == ToLTEUnicast || c == To5GUnicast }

// Position is where a client is. Cells are written like a [Trigger]'s Place.
type Position struct {
	Cell       string   `json:"cell,omitempty"`
	Neighbours []string `json:"neighbours,omitempty"`
	SAI        *uint16  `json:"sai,omitempty"`
	MBSFNArea  *uint8   `json:"mbsfn_area,omitempty"`
	Point      *Point   `json:"point,omitempty"`
}

// Point is in degrees north and east. The 24 bits of TS 23.032 6.1 keep it to about 3 m.
type Point struct {
	Latitude  float64 `json:"latitude"`
	Longitude float64 `json:"longitude"`
}

// Area is a polygon of 3 to 15 corners, an arc, or both.
type Area struct {
	Polygon []Point
	Arc     *Arc
}

// Arc is a sector of a circle.
type Arc struct {
	Centre Point
	// Radius is in metres.
	Radius uint32
	// Offset is where the sector starts, clockwise from north: 0 to 358 degrees. Included
	// is its width: 2 to 360. Both are even (TS 23.032 6.7).
	Offset, Included uint16
}

// TS 23.032 6.1 codes a latitude as a sign and a magnitude, and a longitude in two's complement.
const (
	signBit  = 1 << 23
	maxCoded = 1<<24 - 1
	// perDegree is the steps in a degree of latitude. A degree of longitude has half as many.
	perDegree = signBit / 90.0
	// roundingSlack keeps a decoded point from being encoded one step lower.
	roundingSlack = 1e-6
)

func (p Point) encode() (latitude, longitude uint32) {
	magnitude := uint32(math.Abs(p.Latitude)*perDegree + roundingSlack)
	latitude = min(magnitude, signBit-1)
	if p.Latitude < 0 {
		latitude |= signBit
	}
	signedLongitude := int32(math.Floor(p.Longitude*perDegree/2 + roundingSlack))
	return latitude, uint32(signedLongitude) & maxCoded
}

func decodePoint(latitude, longitude uint32) Point {
	signedLongitude := int32(longitude<<8) >> 8
	p := Point{
		Latitude:  float64(latitude&^signBit) / perDegree,
		Longitude: float64(signedLongitude) * 2 / perDegree,
	}
	if latitude > signBit {
		p.Latitude = -p.Latitude
	}
	return p
}
