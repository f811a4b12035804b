package location

import (
	"cmp"
	"fmt"
	"math"
	"slices"
	"strings"
	"time"

	"github.com/msf-gateway/msf/mcx/internal/xmltree"
)

const namespace = "urn:3gpp:ns:mcpttLocationInfo:1.0"

// Parse reads a body.
func Parse(data []byte) (*Info, error) {
	info, err := parse(data)
	if err != nil {
		return nil, fmt.Errorf("location-info: %w", err)
	}
	return info, nil
}

func parse(data []byte) (*Info, error) {
	root, err := xmltree.Parse(data, namespace, "location-info")
	if err != nil {
		return nil, err
	}
	info := &Info{
		Configuration: readConfiguration(root.Get("Configuration")),
		Request:       readRequest(root.Get("Request")),
		Report:        readReport(root.Get("Report")),
	}
	if err := root.Err(); err != nil {
		return nil, err
	}
	return info, info.check()
}

func readRequest(e *xmltree.Element) *Request {
	if e == nil {
		return nil
	}
	return &Request{ID: e.Attr("RequestId", "RequestID")}
}

func readConfiguration(e *xmltree.Element) *Configuration {
	if e == nil {
		return nil
	}
	c := &Configuration{
		Update:       strings.EqualFold(e.Attr("ConfigScope"), "Update"),
		NonEmergency: readContent(e.Get("NonEmergencyLocationInformation")),
		Emergency:    readContent(e.Get("EmergencyLocationInformation")),
	}

	criteria := e.Require("TriggeringCriteria")
	for _, family := range triggerFamilies() {
		parent := criteria
		if family.parent != "" {
			parent = criteria.Get(family.parent)
		}
		for _, kind := range family.kinds() {
			// The names of the two area triggers occur both with "Type" at the end and without.
			name := strings.TrimSuffix(string(kind), "Type")
			for _, trigger := range parent.All(name, name+"Type") {
				c.Triggers = append(c.Triggers, family.readTrigger(kind, trigger))
			}
		}
	}
	return c
}

func (f triggerFamily) readTrigger(kind Kind, e *xmltree.Element) Trigger {
	t := Trigger{ID: e.Attr("TriggerId"), Kind: kind}
	if slices.Contains(f.withoutValue, kind) {
		return t
	}

	switch {
	case f.hasArea:
		area := e.Require("GeographicalArea")
		t.ID = cmp.Or(t.ID, area.Attr("TriggerId"))
		t.Area = &Area{
			Polygon: xmltree.Map(area.Get("PolygonArea").All("Corner"), readPoint),
			Arc:     readArc(area.Get("EllipsoidArcArea")),
		}
	case f.hasNumber():
		t.Number = xmltree.Uint(e, f.low, f.high)
	default:
		t.Place = e.Text()
	}
	return t
}

// readArc converts the angles, which are coded in steps of two degrees (TS 23.032 6.7).
func readArc(e *xmltree.Element) *Arc {
	if e == nil {
		return nil
	}
	return &Arc{
		Centre:   readPoint(e.Require("Center")),
		Radius:   xmltree.Uint[uint32](e.Require("Radius"), 0, math.MaxUint32),
		Offset:   2 * xmltree.Uint[uint16](e.Require("OffsetAngle"), 0, 179),
		Included: 2 + 2*xmltree.Uint[uint16](e.Require("IncludedAngle"), 0, 179),
	}
}

func readContent(e *xmltree.Element) *Content {
	if e == nil {
		return nil
	}
	seconds := xmltree.Uint[uint32](e.Require("minimumIntervalLength"), 0, maxCount)
	return &Content{
		Cell:        e.Get("ServingEcgi") != nil,
		Neighbours:  e.Get("NeighbouringEcgi") != nil,
		SAI:         e.Get("MbmsSaId") != nil,
		MBSFNArea:   e.Get("MbsfnArea") != nil,
		Point:       e.Get("GeographicalCoordinate", "GeographicalCordinate") != nil,
		MinInterval: time.Duration(seconds) * time.Second,
	}
}

func readPoint(e *xmltree.Element) Point {
	latitude := readCoordinate(e.Require("latitude"))
	longitude := readCoordinate(e.Require("longitude"))
	return decodePoint(latitude, longitude)
}

func readCoordinate(e *xmltree.Element) uint32 {
	return xmltree.Uint[uint32](e.Unwrap("threebytes"), 0, maxCoded)
}

func readReport(e *xmltree.Element) *Report {
	if e == nil {
		return nil
	}
	return &Report{
		ID:        e.Attr("ReportID", "ReportId"),
		Emergency: strings.EqualFold(e.Attr("ReportType"), "Emergency"),
		Triggers:  e.TextsOf("TriggerId"),
		Position:  readPosition(e.Require("CurrentLocation")),
	}
}

func readPosition(e *xmltree.Element) Position {
	p := Position{
		Cell:       readCell(e.Get("CurrentServingEcgi")),
		Neighbours: xmltree.Map(e.All("NeighbouringEcgi"), readCell),
	}
	sai := e.Get("MbmsSaId")
	if sai != nil {
		p.SAI = new(xmltree.Uint[uint16](sai.Unwrap("SaId"), 0, math.MaxUint16))
	}
	area := e.Get("MbsfnArea")
	if area != nil {
		p.MBSFNArea = new(xmltree.Uint[uint8](area.Unwrap("MbsfnAreaId"), 0, math.MaxUint8))
	}
	point := e.Get("CurrentCoordinate")
	if point != nil {
		p.Point = new(readPoint(point))
	}
	return p
}

func readCell(e *xmltree.Element) string { return e.Unwrap("Ecgi").Text() }
