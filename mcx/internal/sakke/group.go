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
	xy := c.crossTerms(p.x, p.y, q.x, q.y, xx, yy)
	xz := c.crossTerms(p.x, p.z, q.x, q.z, xx, zz)
	yz := c.crossTerms(p.y, p.z, q.y, q.z, yy, zz)

	xz3 := c.thrice(xz)
	zz3 := c.thrice(zz)
	plus := c.add(yy, xz3)
	minus := c.sub(yy, xz3)
	u := c.thrice(c.add(xx, zz3))
	v := c.thrice(c.sub(xx, zz))
	return point{
		x: c.add(c.mul(xy, plus), c.mul(yz, u)),
		y: c.sub(c.mul(plus, minus), c.mul(u, v)),
		z: c.add(c.mul(yz, minus), c.mul(xy, v)),
	}
}

// crossTerms returns a1·b2 + b1·a2 with one multiplication, given aa = a1·a2 and bb = b1·b2.
func (f field) crossTerms(a1, b1, a2, b2, aa, bb element) element {
	product := f.mul(f.add(a1, b1), f.add(a2, b2))
	return f.sub(product, f.add(aa, bb))
}

func (curve) orMasked(into, p *point, mask uint) {
	into.x.orMasked(&p.x, mask)
	into.y.orMasked(&p.y, mask)
	into.z.orMasked(&p.z, mask)
}

// affine scales a point so that z is 1.
func (c curve) affine(p point) point {
	inverse := c.invert(p.z)
	return point{x: c.mul(p.x, inverse), y: c.mul(p.y, inverse), z: element{1}}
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
	if errX != nil || errY != nil || !c.contains(x, y) {
		return point{}, errors.New("not a point of the curve")
	}
	return point{x: x, y: y, z: element{1}}, nil
}

// contains reports whether y² = x³ - 3x.
func (c curve) contains(x, y element) bool {
	xxMinus3 := c.sub(c.mul(x, x), element{3})
	return c.mul(y, y) == c.mul(x, xxMinus3)
}

// coset is re + i·im in F_p², up to a factor in F_p: a member of PF_p.
type coset struct{ re, im element }

// cosets is the group PF_p, in which the pairing has its values.
type cosets struct{ field }

func (cosets) identity() coset { return coset{re: element{1}} }

func (g cosets) combine(a, b *coset) coset {
	reRe := g.mul(a.re, b.re)
	imIm := g.mul(a.im, b.im)
	return coset{
		re: g.sub(reRe, imIm),
		im: g.crossTerms(a.re, a.im, b.re, b.im, reRe, imIm),
	}
}

func (g cosets) square(a coset) coset {
	return coset{
		re: g.mul(g.add(a.re, a.im), g.sub(a.re, a.im)),
		im: g.twice(g.mul(a.re, a.im)),
	}
}

func (cosets) orMasked(into, a *coset, mask uint) {
	into.re.orMasked(&a.re, mask)
	into.im.orMasked(&a.im, mask)
}

// encode returns the representative in F_p (RFC 6508 3.2).
func (g cosets) encode(a coset) []byte {
	ratio := g.mul(a.im, g.invert(a.re))
	return g.bytes(ratio)
}
