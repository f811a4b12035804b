// Package eccsi is the identity-based signature of RFC 6507, on P-256 with SHA-256,
// for signers and verifiers. It has not been audited.
package eccsi

import (
	"bytes"
	"crypto/elliptic"
	"crypto/rand"
	"crypto/sha256"
	"errors"
	"slices"

	"filippo.io/bigmod"
	"filippo.io/nistec"
)

const (
	size      = 32
	pointSize = 1 + 2*size
)

// Signature is r, s and the signer's public validation token (PVT).
type Signature [2*size + pointSize]byte

// Domain holds the public parameters that the users of one KMS share. It is safe for concurrent use.
type Domain struct {
	public  *nistec.P256Point
	prefix  []byte // G || KPAK
	q       *bigmod.Modulus
	qMinus2 []byte
}

// must is for constants, and for operands whose length rules an error out.
func must[T any](v T, err error) T {
	if err != nil {
		panic("eccsi: " + err.Error())
	}
	return v
}

func decode(b []byte) (*nistec.P256Point, error) {
	p, err := nistec.NewP256Point().SetBytes(b)
	if err != nil || len(b) != pointSize {
		return nil, errors.New("not an uncompressed point of P-256")
	}
	return p, nil
}

// NewDomain takes a KMS public authentication key, KPAK.
func NewDomain(publicKey []byte) (*Domain, error) {
	public, err := decode(publicKey)
	if err != nil {
		return nil, err
	}
	q := must(bigmod.NewModulus(elliptic.P256().Params().N.Bytes()))
	qMinus2 := bigmod.NewNat().ExpandFor(q).SubOne(q).SubOne(q)
	g := nistec.NewP256Point().SetGenerator()
	return &Domain{
		public:  public,
		prefix:  slices.Concat(g.Bytes(), publicKey),
		q:       q,
		qMinus2: qMinus2.Bytes(q),
	}, nil
}

func hash(parts ...[]byte) []byte {
	sum := sha256.Sum256(slices.Concat(parts...))
	return sum[:]
}

// scalar reduces 32 octets modulo q.
func (d *Domain) scalar(b []byte) *bigmod.Nat {
	return must(bigmod.NewNat().SetOverflowingBytes(b, d.q))
}

func scalarMult(k []byte, p *nistec.P256Point) *nistec.P256Point {
	return must(nistec.NewP256Point().ScalarMult(p, k))
}

func scalarBaseMult(k []byte) *nistec.P256Point { return must(nistec.NewP256Point().ScalarBaseMult(k)) }

// publicKey returns HS, and Y = [HS]PVT + KPAK.
func (d *Domain) publicKey(id, token []byte) (hs []byte, y *nistec.P256Point, err error) {
	pvt, err := decode(token)
	if err != nil {
		return nil, nil, err
	}
	hs = hash(d.prefix, id, token)
	y = scalarMult(hs, pvt)
	return hs, y.Add(y, d.public), nil
}

// Verify reports whether the holder of an identifier signed a message (RFC 6507 5.2.2).
func (d *Domain) Verify(id, message []byte, signature Signature) bool {
	r := signature[:size]
	s := signature[size : 2*size]
	hs, y, err := d.publicKey(id, signature[2*size:])
	if err != nil {
		return false
	}

	// J = [s]([HE]G + [r]Y)
	he := hash(hs, r, message)
	sum := scalarBaseMult(he)
	sum.Add(sum, scalarMult(r, y))
	jx, err := scalarMult(s, sum).BytesX()
	if err != nil {
		return false
	}
	isZero := [size]byte(jx) == [size]byte{}
	return bytes.Equal(jx, r) && !isZero
}

// Signer holds the secret signing key (SSK) of one identifier.
type Signer struct {
	domain    *Domain
	key       *bigmod.Nat
	hs, token []byte
}

// Signer checks that the KMS issued a key and its token for an identifier (RFC 6507 5.1.2).
func (d *Domain) Signer(id, secretKey, token []byte) (*Signer, error) {
	key, err := bigmod.NewNat().SetBytes(secretKey, d.q)
	if err != nil {
		return nil, errors.New("the key is not a number below the order of P-256")
	}
	hs, y, err := d.publicKey(id, token)
	if err != nil {
		return nil, errors.New("the token is " + err.Error())
	}
	if scalarBaseMult(key.Bytes(d.q)).Equal(y) != 1 {
		return nil, errors.New("not issued for this identity under the KMS's public key")
	}
	return &Signer{domain: d, key: key, hs: hs, token: slices.Clone(token)}, nil
}

// Sign signs a message (RFC 6507 5.2.1).
func (s *Signer) Sign(message []byte) Signature {
	for {
		// The key and the message are mixed in so that a random source that repeats
		// itself, as in a cloned virtual machine, does not give the key away.
		random := []byte(rand.Text() + rand.Text())
		j := hash(random, s.key.Bytes(s.domain.q), hash(message))
		if signature, ok := s.signWith(j, message); ok {
			return signature
		}
	}
}

// signWith fails if the ephemeral value j is out of range, or makes HE + r·SSK zero.
func (s *Signer) signWith(ephemeral, message []byte) (Signature, bool) {
	d := s.domain
	j, err := bigmod.NewNat().SetBytes(ephemeral, d.q)
	if err != nil {
		return Signature{}, false
	}
	r, err := scalarBaseMult(j.Bytes(d.q)).BytesX()
	if err != nil {
		return Signature{}, false
	}

	// s = (HE + r·SSK)⁻¹ · j, with the inverse by Fermat's theorem.
	he := d.scalar(hash(s.hs, r, message))
	sum := d.scalar(r).Mul(s.key, d.q).Add(he, d.q)
	inverse := bigmod.NewNat().Exp(sum, d.qMinus2, d.q)
	quotient := inverse.Mul(j, d.q).Bytes(d.q)
	return Signature(slices.Concat(r, quotient, s.token)), sum.IsZero() == 0
}
