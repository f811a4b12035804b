// Package sakke is the Sakai-Kasahara key encryption of RFC 6508, with parameter set 1
// of RFC 6509, for senders and receivers. It has not been audited.
//
// Start with sakke.go, which follows the RFC's steps and uses its symbols. The other files hold the
// arithmetic: the field F_p, the two groups, multiplication by a secret, and the pairing.
package sakke

import (
	"crypto/sha256"
	"crypto/subtle"
	"errors"
	"fmt"
	"slices"
	"sync"

	"filippo.io/bigmod"

	"github.com/msf-gateway/msf/internal/sakkeset"
)

// Secret is a shared secret value (SSV).
type Secret [16]byte

// Sealed is encapsulated data: a point, and the masked secret.
type Sealed [pointSize + len(Secret{})]byte

// Domain holds the public parameters that the users of one KMS share. It is safe for concurrent use.
type Domain struct {
	curve  curve
	cosets cosets
	order  *bigmod.Modulus
	wide   *bigmod.Modulus // above any number of 128 octets
	public point
	g      coset

	// Each table is built at its first use.
	baseTable, publicTable func() *comb[point]
	gTable                 func() *comb[coset]
}

// NewDomain takes a KMS public key, Z.
func NewDomain(publicKey []byte) (*Domain, error) {
	f := newField(mustHex(sakkeset.Prime))
	public, err := curve{field: f}.decode(publicKey)
	if err != nil {
		return nil, err
	}

	aboveAnyElement := append([]byte{1}, make([]byte, size)...)
	g := must(f.parse(mustHex(sakkeset.Pairing)))
	d := &Domain{
		curve:  curve{field: f},
		cosets: cosets{field: f},
		order:  must(bigmod.NewModulus(mustHex(sakkeset.Order))),
		wide:   must(bigmod.NewModulus(aboveAnyElement)),
		public: public,
		g:      coset{re: element{1}, im: g},
	}

	base := must(d.curve.decode(mustHex("04" + sakkeset.BaseX + sakkeset.BaseY)))
	d.baseTable = sync.OnceValue(func() *comb[point] { return newComb(d.curve, base) })
	d.publicTable = sync.OnceValue(func() *comb[point] { return newComb(d.curve, d.public) })
	d.gTable = sync.OnceValue(func() *comb[coset] { return newComb(d.cosets, d.g) })
	return d, nil
}

// Seal encrypts a secret to an identifier of at most 127 octets (RFC 6508 6.2.1).
// The result depends on nothing else, so it may be kept and sent again.
func (d *Domain) Seal(secret Secret, id []byte) Sealed {
	r, encodedR := d.commit(secret, id)
	gr := d.gTable().scalarMult(r)
	h := mask(secret, d.cosets.encode(gr))
	return Sealed(append(encodedR, h[:]...))
}

// commit returns r, and the point R = [r]([b]P + Z), where b is the identifier. It computes R as
// [rb]P + [r]Z, since both of those bases are fixed and have tables.
func (d *Domain) commit(secret Secret, id []byte) (r, encodedR []byte) {
	hashed := expand(slices.Concat(secret[:], id), size/sha256.Size)
	n := d.scalar(hashed)
	r = n.Bytes(d.order)
	rb := n.Mul(d.scalar(id), d.order).Bytes(d.order)

	rbP := d.baseTable().scalarMult(rb)
	rZ := d.publicTable().scalarMult(r)
	return r, d.curve.encode(d.curve.combine(&rbP, &rZ))
}

// scalar reduces a number modulo q.
func (d *Domain) scalar(b []byte) *bigmod.Nat {
	n := must(bigmod.NewNat().SetBytes(b, d.wide))
	return bigmod.NewNat().Mod(n, d.order)
}

// expand is HashToIntegerRange (RFC 6508 5.1) before its last step, the reduction.
func expand(s []byte, hashes int) []byte {
	a := sha256.Sum256(s)
	var h [sha256.Size]byte
	var out []byte
	for range hashes {
		h = sha256.Sum256(h[:])
		v := sha256.Sum256(slices.Concat(h[:], a[:]))
		out = append(out, v[:]...)
	}
	return out
}

// mask hides or reveals a secret with the hash of g^r.
func mask(secret Secret, w []byte) Secret {
	hashed := expand(w, 1)
	subtle.XORBytes(secret[:], secret[:], hashed[sha256.Size-len(secret):])
	return secret
}

// Receiver holds the receiver secret key (RSK) of one identifier.
type Receiver struct {
	domain *Domain
	id     []byte
	key    point
}

// Receiver checks that the KMS issued a key for an identifier (RFC 6508 6.1.2).
func (d *Domain) Receiver(id, secretKey []byte) (*Receiver, error) {
	key, err := d.curve.decode(secretKey)
	if err != nil {
		return nil, err
	}

	// The key is valid if <[a]P + Z, K> = g, where a is the identifier.
	a := d.scalar(id).Bytes(d.order)
	aP := d.baseTable().scalarMult(a)
	aPPlusZ := d.curve.affine(d.curve.combine(&aP, &d.public))
	pairing := d.cosets.encode(d.pair(aPPlusZ, key))
	if subtle.ConstantTimeCompare(pairing, d.curve.bytes(d.g.im)) != 1 {
		return nil, errors.New("not issued for this identity under the KMS's public key")
	}
	return &Receiver{domain: d, id: slices.Clone(id), key: key}, nil
}

// Open recovers and verifies a secret (RFC 6508 6.2.2).
func (r *Receiver) Open(sealed Sealed) (Secret, error) {
	d := r.domain
	sent, err := d.curve.decode(sealed[:pointSize])
	if err != nil {
		return Secret{}, fmt.Errorf("encapsulated data: %w", err)
	}

	w := d.cosets.encode(d.pair(sent, r.key))
	secret := mask(Secret(sealed[pointSize:]), w)
	_, test := d.commit(secret, r.id)
	if subtle.ConstantTimeCompare(test, sealed[:pointSize]) != 1 {
		return Secret{}, errors.New("the encapsulated data is damaged, or is for another identity")
	}
	return secret, nil
}
