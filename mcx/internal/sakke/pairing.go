package sakke

// pair returns the Tate-Lichtenbaum pairing <r,q> of two affine points (RFC 6508 3.2).
// It branches only on the bits of the group's order, so q may be a secret.
func (d *Domain) pair(r, q point) coset {
	m := miller{field: d.curve.field, r: r, q: q, x: r.x, y: r.y, z: r.z}
	v := d.cosets.identity()
	order := d.order.Nat().Bytes(d.order)
	order[size-1]-- // The loop runs over q-1, and q is odd.
	for bit := d.order.BitLen() - 2; bit >= 0; bit-- {
		v = d.cosets.square(v)
		line := m.double()
		v = d.cosets.combine(&v, &line)
		if bitAt(order, bit) == 1 {
			line = m.addR()
			v = d.cosets.combine(&v, &line)
		}
	}
	return d.cosets.square(d.cosets.square(v)) // (p+1)/q is 4.
}

// miller is the running point (x/z², y/z³) of Miller's algorithm. Each move returns
// its line, evaluated at [i]q and scaled by its denominator, which PF_p ignores.
type miller struct {
	field
	r, q    point
	x, y, z element
}

// double doubles the running point, and returns the tangent.
func (m *miller) double() coset {
	zz := m.mul(m.z, m.z)
	yy2 := m.twice(m.mul(m.y, m.y))
	xxMinusZ4 := m.mul(m.sub(m.x, zz), m.add(m.x, zz))
	slope := m.thrice(xxMinusZ4)
	xyy4 := m.twice(m.mul(m.x, yy2))
	yyyy8 := m.twice(m.mul(yy2, yy2))
	m.z = m.twice(m.mul(m.y, m.z))

	xSum := m.add(m.mul(m.q.x, zz), m.x)
	line := coset{
		re: m.sub(m.mul(slope, xSum), yy2),
		im: m.mul(m.q.y, m.mul(m.z, zz)),
	}

	m.x = m.sub(m.mul(slope, slope), m.twice(xyy4))
	xDifference := m.sub(xyy4, m.x)
	m.y = m.sub(m.mul(slope, xDifference), yyyy8)
	return line
}

// addR adds r to the running point, and returns the line through both.
func (m *miller) addR() coset {
	zz := m.mul(m.z, m.z)
	zzz := m.mul(zz, m.z)
	run := m.sub(m.mul(m.r.x, zz), m.x)
	rise := m.sub(m.mul(m.r.y, zzz), m.y)
	rise2 := m.mul(rise, rise)
	run2 := m.mul(run, run)
	run3 := m.mul(run2, run)
	xrun2 := m.mul(m.x, run2)

	m.z = m.mul(m.z, run)
	m.x = m.sub(m.sub(rise2, run3), m.twice(xrun2))
	xDifference := m.sub(xrun2, m.x)
	m.y = m.sub(m.mul(rise, xDifference), m.mul(m.y, run3))

	xSum := m.add(m.q.x, m.r.x)
	return coset{
		re: m.sub(m.mul(rise, xSum), m.mul(m.r.y, m.z)),
		im: m.mul(m.q.y, m.z),
	}
}
