// Package sakke is the Sakai-Kasahara key encryption of RFC 6508, with parameter set 1
// of RFC 6509, for senders and receivers. It has not been audited.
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

// Domain is the users of one KMS. It is safe for concurrent use.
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
	f := newField(constant(sakkeset.Prime))
	d := &Domain{
		curve: curve{f}, cosets: cosets{f},
		order: must(bigmod.NewModulus(constant(sakkeset.Order))),
		wide:  must(bigmod.NewModulus(append([]byte{1}, make([]byte, size)...))),
		g:     coset{element{1}, must(f.parse(constant(sakkeset.Pairing)))},
	}
	var err error
	if d.public, err = d.curve.decode(publicKey); err != nil {
		return nil, err
	}
	base := must(d.curve.decode(constant("04" + sakkeset.BaseX + sakkeset.BaseY)))
	d.baseTable = sync.OnceValue(func() *comb[point] { return newComb(d.curve, base) })
	d.publicTable = sync.OnceValue(func() *comb[point] { return newComb(d.curve, d.public) })
	d.gTable = sync.OnceValue(func() *comb[coset] { return newComb(d.cosets, d.g) })
	return d, nil
}

// Seal encrypts a secret to an identifier of at most 127 octets (RFC 6508 6.2.1).
// The result depends on nothing else, so it may be kept and sent again.
func (d *Domain) Seal(secret Secret, id []byte) Sealed {
	r, commitment := d.commit(secret, id)
	masked := mask(secret, d.cosets.encode(d.gTable().times(r)))
	return Sealed(append(commitment, masked[:]...))
}

// commit returns r, and [r]([b]P + Z) as [rb]P + [r]Z, where both bases are fixed.
func (d *Domain) commit(secret Secret, id []byte) (r, encoded []byte) {
	n := d.scalar(expand(slices.Concat(secret[:], id), size/sha256.Size))
	r = n.Bytes(d.order)
	left := d.baseTable().times(n.Mul(d.scalar(id), d.order).Bytes(d.order))
	right := d.publicTable().times(r)
	return r, d.curve.encode(d.curve.combine(&left, &right))
}

// scalar reduces a number modulo q.
func (d *Domain) scalar(b []byte) *bigmod.Nat {
	return bigmod.NewNat().Mod(must(bigmod.NewNat().SetBytes(b, d.wide)), d.order)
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
	subtle.XORBytes(secret[:], secret[:], expand(w, 1)[sha256.Size-len(secret):])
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
	own := d.baseTable().times(d.scalar(id).Bytes(d.order))
	own = d.curve.affine(d.curve.combine(&own, &d.public))
	if subtle.ConstantTimeCompare(d.cosets.encode(d.pair(own, key)), d.curve.bytes(d.g.im)) != 1 {
		return nil, errors.New("not issued for this identity under the KMS's public key")
	}
	return &Receiver{d, slices.Clone(id), key}, nil
}

// Open recovers and verifies a secret (RFC 6508 6.2.2).
func (r *Receiver) Open(sealed Sealed) (Secret, error) {
	d := r.domain
	sent, err := d.curve.decode(sealed[:pointSize])
	if err != nil {
		return Secret{}, fmt.Errorf("encapsulated data: %w", err)
	}
	secret := mask(Secret(sealed[pointSize:]), d.cosets.encode(d.pair(sent, r.key)))
	_, test := d.commit(secret, r.id)
	if subtle.ConstantTimeCompare(test, sealed[:pointSize]) != 1 {
		return Secret{}, errors.New("the encapsulated data is damaged, or is for another identity")
	}
	return secret, nil
}
