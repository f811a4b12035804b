package location

import (
	"fmt"
	"slices"
	"time"

	x "github.com/msf-gateway/msf/mcx/internal/xmltree"
)

// Marshal returns the body.
func (i *Info) Marshal() (data []byte, err error) {
	if err = i.check(); err == nil {
		root := x.New("location-info", i.Configuration.tree(), i.Report.tree())
		if i.Request != nil {
			root.Add(x.New("Request").With("RequestId", i.Request.ID))
		}
		data, err = root.Marshal(namespace)
	}
	if err != nil {
		return nil, fmt.Errorf("location-info: %w", err)
	}
	return data, nil
}

func (c *Configuration) tree() *x.Element {
	if c == nil {
		return nil
	}
	criteria := x.New("TriggeringCriteria")
	scope := "Full"
	if c.Update {
		scope = "Update"
	}
	for _, f := range families() {
		var members []*x.Element
		for _, kind := range slices.Concat(f.bare, f.named) {
			for _, t := range c.Triggers {
				if t.Kind == kind {
					members = append(members, f.tree(t).With("TriggerId", t.ID))
				}
			}
		}
		if f.parent == "" {
			criteria.Add(members...)
		} else {
			criteria.Add(x.New(f.parent, members...).Filled())
		}
	}
	return x.New("Configuration", c.NonEmergency.tree("NonEmergencyLocationInformation"), c.Emergency.tree("EmergencyLocationInformation"), criteria).With("ConfigScope", scope)
}

func (f family) tree(t Trigger) *x.Element {
	name := string(t.Kind)
	switch {
	case slices.Contains(f.bare, t.Kind):
		return x.New(name)
	case f.area:
		return x.New(name, t.Area.tree())
	case f.high > 0:
		return x.Number(name, t.Number)
	default:
		return x.Text(name, t.Place)
	}
}

func (a *Area) tree() *x.Element {
	polygon := x.New("PolygonArea")
	for _, corner := range a.Polygon {
		polygon.Add(corner.tree("Corner"))
	}
	e := x.New("GeographicalArea", polygon.Filled())
	arc := a.Arc
	if arc != nil {
		e.Add(x.New("EllipsoidArcArea", arc.Centre.tree("Center"), x.Number("Radius", arc.Radius), x.Number("OffsetAngle", arc.Offset/2), x.Number("IncludedAngle", arc.Included/2-1)))
	}
	return e
}

func (c *Content) tree(name string) *x.Element {
	if c == nil {
		return nil
	}
	return x.New(name, x.New("ServingEcgi").If(c.Cell), x.New("NeighbouringEcgi").If(c.Neighbours), x.New("MbmsSaId").If(c.SAI),
		x.New("MbsfnArea").If(c.MBSFNArea), x.New("GeographicalCoordinate").If(c.Point), x.Number("minimumIntervalLength", uint64(c.MinInterval/time.Second)))
}

// plain wraps a value that is not encrypted.
func plain(name string, value *x.Element) *x.Element {
	return x.New(name, value).With("type", "Normal").Filled()
}

func (p Point) tree(name string) *x.Element {
	latitude, longitude := p.code()
	return x.New(name, plain("longitude", x.Number("threebytes", longitude)), plain("latitude", x.Number("threebytes", latitude)))
}

func (r *Report) tree() *x.Element {
	if r == nil {
		return nil
	}
	at := x.New("CurrentLocation", plain("CurrentServingEcgi", x.Text("Ecgi", r.Cell)))
	kind := "NonEmergency"
	for _, cell := range r.Neighbours {
		at.Add(plain("NeighbouringEcgi", x.Text("Ecgi", cell)))
	}
	if r.SAI != nil {
		at.Add(plain("MbmsSaId", x.Number("SaId", *r.SAI)))
	}
	if r.MBSFNArea != nil {
		at.Add(plain("MbsfnArea", x.Number("MbsfnAreaId", *r.MBSFNArea)))
	}
	if r.Point != nil {
		at.Add(r.Point.tree("CurrentCoordinate"))
	}
	if r.Emergency {
		kind = "Emergency"
	}
	return x.New("Report", x.Texts("TriggerId", r.Triggers)...).Add(at).With("ReportID", r.ID).With("ReportType", kind)
}
