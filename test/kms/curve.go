package kms

import (
	"math/big"
	"slices"

	"github.com/msf-gateway/msf/internal/sakkeset"
)

func parseHex(digits string) *big.Int {
	n, _ := new(big.Int).SetString(digits, 16)
	return n
}

// curve is SAKKE's, y² = x³ - 3x modulo p. Its methods use the schoolbook formulas.
type curve struct{ p *big.Int }

type point struct{ x, y *big.Int }

// sakkeTimes returns [k]P on SAKKE's curve, for 0 < k < q, as an uncompressed point.
func sakkeTimes(k *big.Int) []byte {
	c := curve{p: parseHex(sakkeset.Prime)}
	base := point{x: parseHex(sakkeset.BaseX), y: parseHex(sakkeset.BaseY)}
	sum := base
	for bit := k.BitLen() - 2; bit >= 0; bit-- {
		sum = c.double(sum)
		if k.Bit(bit) == 1 {
			sum = c.add(sum, base)
		}
	}
	const uncompressed, coordinateSize = 4, 128
	x := sum.x.FillBytes(make([]byte, coordinateSize))
	y := sum.y.FillBytes(make([]byte, coordinateSize))
	return slices.Concat([]byte{uncompressed}, x, y)
}

// double follows the tangent at a, whose slope is 3(x² - 1) / 2y.
func (c curve) double(a point) point {
	rise := new(big.Int).Mul(a.x, a.x)
	rise.Sub(rise, big.NewInt(1))
	rise.Mul(rise, big.NewInt(3))
	run := new(big.Int).Lsh(a.y, 1)
	return c.sumAlong(c.divide(rise, run), a, a)
}

// add follows the line through two different points.
func (c curve) add(a, b point) point {
	rise := new(big.Int).Sub(a.y, b.y)
	run := new(big.Int).Sub(a.x, b.x)
	return c.sumAlong(c.divide(rise, run), a, b)
}

func (c curve) divide(dividend, divisor *big.Int) *big.Int {
	quotient := new(big.Int).Mod(divisor, c.p)
	quotient.ModInverse(quotient, c.p)
	quotient.Mul(quotient, dividend)
	return quotient.Mod(quotient, c.p)
}

// sumAlong returns a + b, given the slope of the line through them.
func (c curve) sumAlong(slope *big.Int, a, b point) point {
	x := new(big.Int).Mul(slope, slope)
	x.Sub(x, a.x)
	x.Sub(x, b.x)
	x.Mod(x, c.p)

	y := new(big.Int).Sub(a.x, x)
	y.Mul(y, slope)
	y.Sub(y, a.y)
	y.Mod(y, c.p)
	return point{x: x, y: y}
}
