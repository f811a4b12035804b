package sakke

import (
	"errors"
	"slices"
)

// pointSize is the length of an uncompressed point.
const pointSize = 1 + 2*size

// point is (x/z, y/z) on the curve, or the null element if z is 0.
type point struct{ x, y, z element }

// curve is the group of points.
type curve struct{ field }

func (curve) identity() point { return point{y: element{1}} }

// combine adds two points by the complete law of Renes, Costello and Batina (2016),
// with a = -3 and b = 0. Among points of order q it has no special case, and so no branch.
func (c curve) combine(p, q *point) point {
	xx := c.mul(p.x, q.x)
	yy := c.mul(p.y, q.y)
	zz := c.mul(p.z, q.z)
	xy := c.sub(c.mul(c.add(p.x, p.y), c.add(q.x, q.y)), c.add(xx, yy))
	xz := c.sub(c.mul(c.add(p.x, p.z), c.add(q.x, q.z)), c.add(xx, zz))
	yz := c.sub(c.mul(c.add(p.y, p.z), c.add(q.y, q.z)), c.add(yy, zz))
	xz3 := c.thrice(xz)
	plus := c.add(yy, xz3)
	minus := c.sub(yy, xz3)
	u := c.thrice(c.add(xx, c.thrice(zz)))
	v := c.thrice(c.sub(xx, zz))
	return point{
		x: c.add(c.mul(xy, plus), c.mul(yz, u)),
		y: c.sub(c.mul(plus, minus), c.mul(u, v)),
		z: c.add(c.mul(yz, minus), c.mul(xy, v)),
	}
}

func (curve) gather(into, p *point, mask uint) {
	into.x.gather(&p.x, mask)
	into.y.gather(&p.y, mask)
	into.z.gather(&p.z, mask)
}

// affine scales a point so that z is 1.
func (c curve) affine(p point) point {
	inverse := c.invert(p.z)
	return point{c.mul(p.x, inverse), c.mul(p.y, inverse), element{1}}
}

func (c curve) encode(p point) []byte {
	p = c.affine(p)
	return slices.Concat([]byte{4}, c.bytes(p.x), c.bytes(p.y))
}

func (c curve) decode(b []byte) (point, error) {
	if len(b) != pointSize || b[0] != 4 {
		return point{}, errors.New("not an uncompressed point of 257 octets")
	}
	x, errX := c.parse(b[1 : 1+size])
	y, errY := c.parse(b[1+size:])
	if errX != nil || errY != nil || c.mul(y, y) != c.mul(x, c.sub(c.mul(x, x), element{3})) {
		return point{}, errors.New("not a point of the curve")
	}
	return point{x, y, element{1}}, nil
}

// coset is re + i·im in F_p², up to a factor in F_p: a member of PF_p.
type coset struct{ re, im element }

// cosets is the group PF_p, in which the pairing has its values.
type cosets struct{ field }

func (cosets) identity() coset { return coset{re: element{1}} }

func (g cosets) combine(a, b *coset) coset {
	re := g.mul(a.re, b.re)
	im := g.mul(a.im, b.im)
	return coset{g.sub(re, im), g.sub(g.mul(g.add(a.re, a.im), g.add(b.re, b.im)), g.add(re, im))}
}

func (g cosets) square(a coset) coset {
	return coset{g.mul(g.add(a.re, a.im), g.sub(a.re, a.im)), g.twice(g.mul(a.re, a.im))}
}

func (cosets) gather(into, a *coset, mask uint) {
	into.re.gather(&a.re, mask)
	into.im.gather(&a.im, mask)
}

// encode returns the representative in F_p (RFC 6508 3.2).
func (g cosets) encode(a coset) []byte { return g.bytes(g.mul(a.im, g.invert(a.re))) }
