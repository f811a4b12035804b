package sakke

import (
	"encoding/hex"
	"math/bits"

	"filippo.io/bigmod"
)

// size is the length of a field element in octets.
const size = 128

// element is a reduced member of F_p, in the limbs of a bigmod.Nat. As an array it
// can be copied and kept in tables with no allocation.
type element [size * 8 / bits.UintSize]uint

// field does the arithmetic of F_p. All of it is bigmod's, and takes constant time.
type field struct {
	p       *bigmod.Modulus
	pMinus2 []byte
}

func newField(prime []byte) field {
	p := must(bigmod.NewModulus(prime))
	pMinus2 := bigmod.NewNat().ExpandFor(p).SubOne(p).SubOne(p)
	return field{p: p, pMinus2: pMinus2.Bytes(p)}
}

// must is for constants, and for operands whose length rules an error out.
func must[T any](v T, err error) T {
	if err != nil {
		panic("sakke: " + err.Error())
	}
	return v
}

func mustHex(digits string) []byte { return must(hex.DecodeString(digits)) }

// load takes the Nat from its caller so that it can stay on the stack.
func (f field) load(into *bigmod.Nat, a *element) *bigmod.Nat {
	copy(into.ExpandFor(f.p).Bits(), a[:])
	return into
}

func (f field) add(a, b element) element {
	x := f.load(bigmod.NewNat(), &a)
	y := f.load(bigmod.NewNat(), &b)
	return element(x.Add(y, f.p).Bits())
}

func (f field) sub(a, b element) element {
	x := f.load(bigmod.NewNat(), &a)
	y := f.load(bigmod.NewNat(), &b)
	return element(x.Sub(y, f.p).Bits())
}

func (f field) mul(a, b element) element {
	x := f.load(bigmod.NewNat(), &a)
	y := f.load(bigmod.NewNat(), &b)
	return element(x.Mul(y, f.p).Bits())
}

func (f field) twice(a element) element  { return f.add(a, a) }
func (f field) thrice(a element) element { return f.add(f.add(a, a), a) }

// invert uses Fermat's theorem, so the inverse of 0 is 0.
func (f field) invert(a element) element {
	x := f.load(bigmod.NewNat(), &a)
	inverse := bigmod.NewNat().Exp(x, f.pMinus2, f.p)
	return element(inverse.Bits())
}

func (f field) bytes(a element) []byte { return f.load(bigmod.NewNat(), &a).Bytes(f.p) }

// parse fails for a number that is not below p.
func (f field) parse(b []byte) (element, error) {
	n, err := bigmod.NewNat().SetBytes(b, f.p)
	if err != nil {
		return element{}, err
	}
	return element(n.Bits()), nil
}

// orMasked ORs into e the bits of a that are set in mask. It selects without a branch.
func (e *element) orMasked(a *element, mask uint) {
	for i := range e {
		e[i] |= a[i] & mask
	}
}
