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
	scope := "Full"
	if c.Update {
		scope = "Update"
	}
	return xmltree.New("Configuration",
		c.NonEmergency.tree("NonEmergencyLocationInformation"),
		c.Emergency.tree("EmergencyLocationInformation"),
		criteriaTree("TriggeringCriteria", c.Triggers),
		// F.3.3 demands this element, though the schema cannot.
		xmltree.New("anyExt", criteriaTree("EmergencyTriggeringCriteria", c.EmergencyTriggers)),
	).With("ConfigScope", scope)
}

func criteriaTree(name string, triggers []Trigger) *xmltree.Element {
	criteria := xmltree.New(name)
	extensions := xmltree.New("anyExt")
	for _, family := range triggerFamilies() {
		members, surplus := family.members(triggers)
		if family.parent == "" {
			criteria.Add(members...)
			extensions.Add(surplus...)
			continue
		}

		parent := xmltree.New(family.parent, members...)
		parent.Add(xmltree.New("anyExt", surplus...).OmitEmpty())
		switch {
		case family.isRequired:
			criteria.Add(parent)
		case family.isExtension:
			extensions.Add(parent.OmitEmpty())
		default:
			criteria.Add(parent.OmitEmpty())
		}
	}
	return criteria.Add(extensions.OmitEmpty())
}

// members returns an element for each trigger of the family, in the order of the schema. surplus has
// those for which the schema has no place.
func (f triggerFamily) members(triggers []Trigger) (members, surplus []*xmltree.Element) {
	for _, kind := range f.kinds() {
		var ofKind []*xmltree.Element
		for _, t := range triggers {
			if t.Kind == kind {
				ofKind = append(ofKind, f.tree(t).With("TriggerId", t.ID))
			}
		}
		allowed := min(len(ofKind), kind.maxOccurs())
		members = append(members, ofKind[:allowed]...)
		surplus = append(surplus, ofKind[allowed:]...)
	}
	return members, surplus
}

func (f triggerFamily) tree(t Trigger) *xmltree.Element {
	name := t.Kind.elementName()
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
		xmltree.Number("minimumIntervalLength", max(1, uint64(c.MinInterval/time.Second))),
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
	extensions := xmltree.New("anyExt", xmltree.Text("InterRatType", string(r.RATChange)))
	return e.Add(r.currentLocationTree().Add(extensions.OmitEmpty()))
}

func (p Position) currentLocationTree() *xmltree.Element {
	e := xmltree.New("CurrentLocation")
	e.Add(unencrypted("CurrentServingEcgi", xmltree.Text("Ecgi", p.Cell)))
	for _, cell := range p.Neighbours {
		e.Add(unencrypted("NeighbouringEcgi", xmltree.Text("Ecgi", cell)))
	}
	if p.SAI != nil {
		e.Add(unencrypted("MbmsSaId", withoutTrigger(xmltree.Number("SaId", *p.SAI))))
	}
	if p.MBSFNArea != nil {
		e.Add(unencrypted("MbsfnArea", withoutTrigger(xmltree.Number("MbsfnAreaId", *p.MBSFNArea))))
	}
	if p.Point != nil {
		e.Add(p.Point.tree("CurrentCoordinate"))
	}
	return e
}

// withoutTrigger adds an empty TriggerId. The schema demands that attribute of the areas in a report, since
// they share their types with the triggers.
func withoutTrigger(area *xmltree.Element) *xmltree.Element {
	return area.WithRequired("TriggerId", "")
}
