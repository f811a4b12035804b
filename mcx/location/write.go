package location

import (
	"fmt"
	"slices"
	"time"

	"github.com/msf-gateway/msf/mcx/internal/xmltree"
)

// Marshal returns the body.
func (i *Info) Marshal() (data []byte, err error) {
	if err := i.check(); err != nil {
		return nil, fmt.Errorf("location-info: %w", err)
	}

	root := xmltree.New("location-info", i.Configuration.tree(), i.Report.tree())
	if i.Request != nil {
		root.Add(xmltree.New("Request").With("RequestId", i.Request.ID))
	}
	data, err = root.Marshal(namespace)
	if err != nil {
		return nil, fmt.Errorf("location-info: %w", err)
	}
	return data, nil
}

func (c *Configuration) tree() *xmltree.Element {
	if c == nil {
		return nil
	}
	criteria := xmltree.New("TriggeringCriteria")
	for _, family := range triggerFamilies() {
		members := family.members(c.Triggers)
		if family.parent == "" {
			criteria.Add(members...)
		} else {
			criteria.Add(xmltree.New(family.parent, members...).OmitEmpty())
		}
	}

	scope := "Full"
	if c.Update {
		scope = "Update"
	}
	return xmltree.New("Configuration",
		c.NonEmergency.tree("NonEmergencyLocationInformation"),
		c.Emergency.tree("EmergencyLocationInformation"),
		criteria,
	).With("ConfigScope", scope)
}

// members returns an element for each trigger of the family, in the order of the schema.
func (f triggerFamily) members(triggers []Trigger) []*xmltree.Element {
	var members []*xmltree.Element
	for _, kind := range f.kinds() {
		for _, t := range triggers {
			if t.Kind == kind {
				members = append(members, f.tree(t).With("TriggerId", t.ID))
			}
		}
	}
	return members
}

func (f triggerFamily) tree(t Trigger) *xmltree.Element {
	name := string(t.Kind)
	switch {
	case slices.Contains(f.withoutValue, t.Kind):
		return xmltree.New(name)
	case f.hasArea:
		return xmltree.New(name, t.Area.tree())
	case f.hasNumber():
		return xmltree.Number(name, t.Number)
	default:
		return xmltree.Text(name, t.Place)
	}
}

func (a *Area) tree() *xmltree.Element {
	polygon := xmltree.New("PolygonArea")
	for _, corner := range a.Polygon {
		polygon.Add(corner.tree("Corner"))
	}
	return xmltree.New("GeographicalArea", polygon.OmitEmpty(), a.Arc.tree())
}

func (a *Arc) tree() *xmltree.Element {
	if a == nil {
		return nil
	}
	return xmltree.New("EllipsoidArcArea",
		a.Centre.tree("Center"),
		xmltree.Number("Radius", a.Radius),
		xmltree.Number("OffsetAngle", a.Offset/2),
		xmltree.Number("IncludedAngle", a.Included/2-1),
	)
}

func (c *Content) tree(name string) *xmltree.Element {
	if c == nil {
		return nil
	}
	return xmltree.New(name,
		xmltree.New("ServingEcgi").If(c.Cell),
		xmltree.New("NeighbouringEcgi").If(c.Neighbours),
		xmltree.New("MbmsSaId").If(c.SAI),
		xmltree.New("MbsfnArea").If(c.MBSFNArea),
		xmltree.New("GeographicalCoordinate").If(c.Point),
		xmltree.Number("minimumIntervalLength", uint64(c.MinInterval/time.Second)),
	)
}

// unencrypted wraps a value in an element of the type Normal. It returns nil for a nil value.
func unencrypted(name string, value *xmltree.Element) *xmltree.Element {
	return xmltree.New(name, value).With("type", "Normal").OmitEmpty()
}

func (p Point) tree(name string) *xmltree.Element {
	latitude, longitude := p.encode()
	return xmltree.New(name,
		unencrypted("longitude", xmltree.Number("threebytes", longitude)),
		unencrypted("latitude", xmltree.Number("threebytes", latitude)),
	)
}

func (r *Report) tree() *xmltree.Element {
	if r == nil {
		return nil
	}
	reportType := "NonEmergency"
	if r.Emergency {
		reportType = "Emergency"
	}

	e := xmltree.New("Report").With("ReportID", r.ID).With("ReportType", reportType)
	e.Add(xmltree.Texts("TriggerId", r.Triggers)...)
	return e.Add(r.currentLocationTree())
}

func (p Position) currentLocationTree() *xmltree.Element {
	e := xmltree.New("CurrentLocation")
	e.Add(unencrypted("CurrentServingEcgi", xmltree.Text("Ecgi", p.Cell)))
	for _, cell := range p.Neighbours {
		e.Add(unencrypted("NeighbouringEcgi", xmltree.Text("Ecgi", cell)))
	}
	if p.SAI != nil {
		e.Add(unencrypted("MbmsSaId", xmltree.Number("SaId", *p.SAI)))
	}
	if p.MBSFNArea != nil {
		e.Add(unencrypted("MbsfnArea", xmltree.Number("MbsfnAreaId", *p.MBSFNArea)))
	}
	if p.Point != nil {
		e.Add(p.Point.tree("CurrentCoordinate"))
	}
	return e
}
