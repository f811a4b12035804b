package tracker

import (
	"math"

	"github.com/msf-gateway/msf/mcx/location"
)

const (
	earthRadius = 6371009 // The mean, in metres.
	radian      = math.Pi / 180
)

// distance is in metres, along a great circle.
func distance(a, b location.Point) float64 {
	half := func(degrees float64) float64 { return math.Pow(math.Sin(degrees*radian/2), 2) }
	h := half(b.Latitude-a.Latitude) + math.Cos(a.Latitude*radian)*math.Cos(b.Latitude*radian)*half(b.Longitude-a.Longitude)
	return 2 * earthRadius * math.Asin(math.Sqrt(min(h, 1)))
}

// bearing is in degrees, clockwise from north.
func bearing(a, b location.Point) float64 {
	from := a.Latitude * radian
	to := b.Latitude * radian
	east := (b.Longitude - a.Longitude) * radian
	return math.Atan2(math.Sin(east)*math.Cos(to), math.Cos(from)*math.Sin(to)-math.Sin(from)*math.Cos(to)*math.Cos(east)) / radian
}

func inside(area *location.Area, p *location.Point) bool {
	if p == nil {
		return false
	}
	arc := area.Arc
	if arc != nil && distance(arc.Centre, *p) <= float64(arc.Radius) &&
		math.Mod(bearing(arc.Centre, *p)-float64(arc.Offset)+720, 360) <= float64(arc.Included) {
		return true
	}
	// A ray to the east crosses the border an odd number of times. Longitudes count from
	// the first corner, so that a polygon may span the date line.
	in := false
	east := func(q location.Point) float64 { return math.Remainder(q.Longitude-area.Polygon[0].Longitude, 360) }
	for i, a := range area.Polygon {
		b := area.Polygon[(i+1)%len(area.Polygon)]
		if (a.Latitude > p.Latitude) != (b.Latitude > p.Latitude) && east(*p) < east(a)+(p.Latitude-a.Latitude)/(b.Latitude-a.Latitude)*(east(b)-east(a)) {
			in = !in
		}
	}
	return in
}
