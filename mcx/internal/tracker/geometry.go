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
	cosines := math.Cos(a.Latitude*radian) * math.Cos(b.Latitude*radian)
	h := haversine(b.Latitude-a.Latitude) + cosines*haversine(b.Longitude-a.Longitude)
	return 2 * earthRadius * math.Asin(math.Sqrt(min(h, 1)))
}

func haversine(degrees float64) float64 { return math.Pow(math.Sin(degrees*radian/2), 2) }

// bearing is the direction from a to b, in degrees clockwise from north.
func bearing(a, b location.Point) float64 {
	from := a.Latitude * radian
	to := b.Latitude * radian
	longitudes := (b.Longitude - a.Longitude) * radian

	east := math.Sin(longitudes) * math.Cos(to)
	north := math.Cos(from)*math.Sin(to) - math.Sin(from)*math.Cos(to)*math.Cos(longitudes)
	return math.Atan2(east, north) / radian
}

// inside reports whether a point is known, and is in the area's arc or in its polygon.
func inside(area *location.Area, p *location.Point) bool {
	return p != nil && (insideArc(area.Arc, *p) || insidePolygon(area.Polygon, *p))
}

func insideArc(arc *location.Arc, p location.Point) bool {
	if arc == nil {
		return false
	}
	// The two full circles keep the angle above zero.
	angle := math.Mod(bearing(arc.Centre, p)-float64(arc.Offset)+2*360, 360)
	return distance(arc.Centre, p) <= float64(arc.Radius) && angle <= float64(arc.Included)
}

// insidePolygon reports whether a ray from p to the east crosses the border an odd number of times.
func insidePolygon(corners []location.Point, p location.Point) bool {
	// Longitudes count from the first corner, so that a polygon may span the date line.
	east := func(q location.Point) float64 { return math.Remainder(q.Longitude-corners[0].Longitude, 360) }

	var odd bool
	for i, a := range corners {
		b := corners[(i+1)%len(corners)]
		spansLatitude := (a.Latitude > p.Latitude) != (b.Latitude > p.Latitude)
		if !spansLatitude {
			continue
		}
		fraction := (p.Latitude - a.Latitude) / (b.Latitude - a.Latitude)
		crossing := east(a) + fraction*(east(b)-east(a))
		if east(p) < crossing {
			odd = !odd
		}
	}
	return odd
}
