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

// Parse reads a body. A value of a report that is invalid or encrypted is left out.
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
	info.Ignored = root.Ignored()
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
	return &Configuration{
		Update:            strings.EqualFold(e.Attr("ConfigScope"), "Update"),
		NonEmergency:      readContent(e.Get("NonEmergencyLocationInformation")),
		Emergency:         readContent(e.Get("EmergencyLocationInformation")),
		Triggers:          readCriteria(e.Require("TriggeringCriteria")),
		EmergencyTriggers: readCriteria(e.Extension("EmergencyTriggeringCriteria")),
	}
}

func readCriteria(criteria *xmltree.Element) (triggers []Trigger) {
	for _, family := range triggerFamilies() {
		parent := criteria
		if family.parent != "" {
			parent = criteria.Extension(family.parent)
		}
		for _, kind := range family.kinds() {
			// The names of the two area triggers occur both with "Type" at the end and without.
			name := strings.TrimSuffix(string(kind), "Type")
			for _, trigger := range parent.Extended(name, name+"Type") {
				triggers = append(triggers, family.readTrigger(kind, trigger))
			}
		}
	}
	return triggers
}

func (f triggerFamily) readTrigger(kind Kind, e *xmltree.Element) Trigger {
	t := Trigger{ID: e.Attr("TriggerId", "Trigger-Id"), Kind: kind}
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
	return xmltree.Uint[uint32](e.Unwrap("threebytes", "three-bytes"), 0, maxCoded)
}

func readReport(e *xmltree.Element) *Report {
	if e == nil {
		return nil
	}
	current := e.Require("CurrentLocation")
	return &Report{
		ID:        e.Attr("ReportID", "ReportId"),
		Emergency: strings.EqualFold(e.Attr("ReportType"), "Emergency"),
		Triggers:  xmltree.MapValid(e.All("TriggerId"), (*xmltree.Element).RequireText),
		Position:  readPosition(current),
		RATChange: xmltree.Optional(current.Extension("InterRatType"), readRATChange),
	}
}

func readRATChange(e *xmltree.Element) RATChange {
	change := RATChange(e.Text())
	if change.Validate() != nil {
		e.Invalid("a move between LTE and 5G")
	}
	return change
}

func readPosition(e *xmltree.Element) Position {
	return Position{
		Cell:       xmltree.Optional(e.Get("CurrentServingEcgi"), readCell),
		Neighbours: xmltree.MapValid(e.All("NeighbouringEcgi"), readCell),
		SAI:        xmltree.Optional(e.Get("MbmsSaId"), readSAI),
		MBSFNArea:  xmltree.Optional(e.Get("MbsfnArea"), readMBSFNArea),
		Point:      xmltree.Optional(e.Get("CurrentCoordinate"), readCurrentPoint),
	}
}

func readCurrentPoint(e *xmltree.Element) *Point { return new(readPoint(e)) }

func readCell(e *xmltree.Element) string {
	cell := e.Unwrap("Ecgi")
	if checkPlace(cell.Text(), cellBits) != nil {
		cell.Invalid("6 decimal digits and 28 binary ones")
	}
	return cell.Text()
}

func readSAI(e *xmltree.Element) *uint16 {
	return new(xmltree.Uint[uint16](e.Unwrap("SaId"), 0, math.MaxUint16))
}

func readMBSFNArea(e *xmltree.Element) *uint8 {
	return new(xmltree.Uint[uint8](e.Unwrap("MbsfnAreaId"), 0, math.MaxUint8))
}
