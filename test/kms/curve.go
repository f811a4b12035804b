package kms

import (
	"math/big"
	"slices"

	"github.com/msf-gateway/msf/internal/sakkeset"
)

func number(digits string) *big.Int {
	n, _ := new(big.Int).SetString(digits, 16)
	return n
}

// sakkeTimes returns [k]P on SAKKE's curve, for 0 < k < q, by the schoolbook formulas.
func sakkeTimes(k *big.Int) []byte {
	p := number(sakkeset.Prime)
	baseX := number(sakkeset.BaseX)
	baseY := number(sakkeset.BaseY)
	x := baseX
	y := baseY
	// follow moves (x,y) along a line that also meets the curve at otherX.
	follow := func(rise, run, otherX *big.Int) {
		slope := rise.Mul(rise, run.ModInverse(run.Mod(run, p), p))
		slope.Mod(slope, p)
		nextX := new(big.Int).Mul(slope, slope)
		nextX.Sub(nextX, x).Sub(nextX, otherX).Mod(nextX, p)
		nextY := new(big.Int).Sub(x, nextX)
		x, y = nextX, nextY.Mul(nextY, slope).Sub(nextY, y).Mod(nextY, p)
	}
	for bit := k.BitLen() - 2; bit >= 0; bit-- {
		rise := new(big.Int).Mul(x, x)
		follow(rise.Sub(rise, big.NewInt(1)).Mul(rise, big.NewInt(3)), new(big.Int).Lsh(y, 1), x)
		if k.Bit(bit) == 1 {
			follow(new(big.Int).Sub(y, baseY), new(big.Int).Sub(x, baseX), baseX)
		}
	}
	return slices.Concat([]byte{4}, x.FillBytes(make([]byte, 128)), y.FillBytes(make([]byte, 128)))
}
