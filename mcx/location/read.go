package location

import (
	"cmp"
	"fmt"
	"math"
	"slices"
	"strings"
	"time"

	x "github.com/msf-gateway/msf/mcx/internal/xmltree"
)

const namespace = "urn:3gpp:ns:mcpttLocationInfo:1.0"

// Parse reads a body.
func Parse(data []byte) (*Info, error) {
	info := &Info{}
	root, err := x.Parse(data, namespace, "location-info")
	if err == nil {
		if e := root.Get("Configuration"); e != nil {
			info.Configuration = readConfiguration(e)
		}
		if e := root.Get("Request"); e != nil {
			info.Request = &Request{e.Attr("RequestId", "RequestID")}
		}
		e := root.Get("Report")
		if e != nil {
			info.Report = readReport(e)
		}
		err = cmp.Or(root.Err(), info.check())
	}
	if err != nil {
		return nil, fmt.Errorf("location-info: %w", err)
	}
	return info, nil
}

func readConfiguration(e *x.Element) *Configuration {
	c := &Configuration{
		Update:       strings.EqualFold(e.Attr("ConfigScope"), "Update"),
		NonEmergency: readContent(e.Get("NonEmergencyLocationInformation")), Emergency: readContent(e.Get("EmergencyLocationInformation")),
	}
	criteria := e.Need("TriggeringCriteria")
	for _, f := range families() {
		parent := criteria
		if f.parent != "" {
			parent = criteria.Get(f.parent)
		}
		for _, kind := range slices.Concat(f.bare, f.named) {
			// The two area triggers are met both with "Type" at the end and without.
			name := strings.TrimSuffix(string(kind), "Type")
			for _, e := range parent.All(name, name+"Type") {
				c.Triggers = append(c.Triggers, f.readTrigger(kind, e))
			}
		}
	}
	return c
}

func (f family) readTrigger(kind Kind, e *x.Element) Trigger {
	t := Trigger{ID: e.Attr("TriggerId"), Kind: kind}
	switch {
	case slices.Contains(f.bare, kind):
	case f.area:
		area := e.Need("GeographicalArea")
		t.ID, t.Area = cmp.Or(t.ID, area.Attr("TriggerId")), &Area{Polygon: x.Each(area.Get("PolygonArea").All("Corner"), readPoint)}
		arc := area.Get("EllipsoidArcArea")
		if arc != nil {
			t.Area.Arc = &Arc{
				readPoint(arc.Need("Center")), x.Uint[uint32](arc.Need("Radius"), 0, math.MaxUint32),
				2 * x.Uint[uint16](arc.Need("OffsetAngle"), 0, 179), 2 + 2*x.Uint[uint16](arc.Need("IncludedAngle"), 0, 179),
			}
		}
	case f.high > 0:
		t.Number = x.Uint(e, f.low, f.high)
	default:
		t.Place = e.Text()
	}
	return t
}

func readContent(e *x.Element) *Content {
	if e == nil {
		return nil
	}
	return &Content{
		Cell: e.Get("ServingEcgi") != nil, Neighbours: e.Get("NeighbouringEcgi") != nil, SAI: e.Get("MbmsSaId") != nil,
		MBSFNArea: e.Get("MbsfnArea") != nil, Point: e.Get("GeographicalCoordinate", "GeographicalCordinate") != nil,
		MinInterval: time.Duration(x.Uint[uint32](e.Need("minimumIntervalLength"), 0, maxCount)) * time.Second,
	}
}

func readPoint(e *x.Element) Point {
	coded := func(name string) uint32 { return x.Uint[uint32](e.Need(name).Unwrap("threebytes"), 0, maxCoded) }
	return decodePoint(coded("latitude"), coded("longitude"))
}

func readReport(e *x.Element) *Report {
	r := &Report{ID: e.Attr("ReportID", "ReportId"), Emergency: strings.EqualFold(e.Attr("ReportType"), "Emergency"), Triggers: x.Each(e.All("TriggerId"), (*x.Element).Text)}
	at := e.Need("CurrentLocation")
	cell := func(e *x.Element) string { return e.Unwrap("Ecgi").Text() }
	r.Cell, r.Neighbours = cell(at.Get("CurrentServingEcgi")), x.Each(at.All("NeighbouringEcgi"), cell)
	if e := at.Get("MbmsSaId"); e != nil {
		r.SAI = new(x.Uint[uint16](e.Unwrap("SaId"), 0, math.MaxUint16))
	}
	if e := at.Get("MbsfnArea"); e != nil {
		r.MBSFNArea = new(x.Uint[uint8](e.Unwrap("MbsfnAreaId"), 0, math.MaxUint8))
	}
	if e := at.Get("CurrentCoordinate"); e != nil {
		r.Point = new(readPoint(e))
	}
	return r
}
