package sakke

import (
	"bytes"
	"math/rand/v2"
	"slices"
	"testing"

	"github.com/msf-gateway/msf/internal/sakkeset"
	"github.com/msf-gateway/msf/test/check"
	"github.com/msf-gateway/msf/test/kms"
)

func uncompressed(xy []byte) []byte { return append([]byte{4}, xy...) }

func TestRFC6508(t *testing.T) {
	v := kms.Vectors(t, "rfc6508_sakke")
	d := check.Must(NewDomain(uncompressed(v("Zx", "Zy"))))
	sealed := Sealed(uncompressed(v("Rbx", "Rby", "H")))
	check.Equal(t, "sealed", d.Seal(Secret(v("SSV")), v("b")), sealed)

	r := check.Must(d.Receiver(v("b"), uncompressed(v("Kbx", "Kby"))))
	point := check.Must(d.curve.decode(sealed[:pointSize]))
	check.Equal(t, "pairing", d.cosets.encode(d.pair(point, r.key)), v("g^r"))
	check.Equal(t, "opened", check.Must(r.Open(sealed)), Secret(v("SSV")))
}

func TestOnlyItsReceiverOpensASecret(t *testing.T) {
	server := kms.New("kms.example")
	id := []byte("alice")
	secret := Secret{1, 2, 3}
	d := check.Must(NewDomain(server.EncryptionKey))
	key := server.ReceiverKey(id)
	r := check.Must(d.Receiver(id, key))
	sealed := d.Seal(secret, id)
	check.Equal(t, "opened", check.Must(r.Open(sealed)), secret)

	changed := func(at int) Sealed {
		copied := sealed
		copied[at] ^= 1
		return copied
	}
	for name, c := range map[string]struct {
		sealed Sealed
		want   string
	}{
		"for another":      {d.Seal(secret, []byte("bob")), "another identity"},
		"changed hint":     {changed(pointSize), "damaged"},
		"point of order 2": {Sealed{4}, "damaged"},
		"off the curve":    {changed(9), "not a point of the curve"},
		"compressed":       {changed(0), "not an uncompressed point"},
		"x is p": {
			Sealed(slices.Concat(uncompressed(mustHex(sakkeset.Prime)), make([]byte, size+16))),
			"not a point of the curve",
		},
	} {
		got, err := r.Open(c.sealed)
		if err == nil || got != (Secret{}) {
			t.Fatalf("%s: opened to %x, %v", name, got, err)
		}
		check.Contains(t, err.Error(), c.want)
	}
	_, err := d.Receiver([]byte("bob"), key)
	check.Contains(t, err.Error(), "not issued")
}

// doubleAndAdd is the plain method that the comb replaces.
func doubleAndAdd(c curve, base point, scalar []byte) point {
	sum := c.identity()
	for bit := range 8 * len(scalar) {
		sum = c.combine(&sum, &sum)
		if scalar[bit/8]<<(bit%8)&0x80 != 0 {
			sum = c.combine(&sum, &base)
		}
	}
	return sum
}

func TestCombAgreesWithDoublingAndAdding(t *testing.T) {
	d := check.Must(NewDomain(kms.New("kms.example").EncryptionKey))
	random := make([]byte, size)
	check.Must(rand.NewChaCha8([32]byte{}).Read(random))
	for _, scalar := range [][]byte{{1}, {2}, random, bytes.Repeat([]byte{0xff}, size)} {
		byComb := d.publicTable().scalarMult(scalar)
		byDoubling := doubleAndAdd(d.curve, d.public, scalar)
		check.Equal(t, "product", d.curve.encode(byComb), d.curve.encode(byDoubling))
	}
	for _, scalar := range [][]byte{{0}, mustHex(sakkeset.Order)} {
		null := d.publicTable().scalarMult(scalar)
		check.Equal(t, "null element", null.z == element{} && null.y != element{}, true)
	}
}

func BenchmarkSAKKE(b *testing.B) {
	server := kms.New("kms.example")
	id := bytes.Repeat([]byte{7}, 32)
	d := check.Must(NewDomain(server.EncryptionKey))
	r := check.Must(d.Receiver(id, server.ReceiverKey(id)))
	sealed := d.Seal(Secret{}, id)
	scalar := expand(id, 4)
	run := func(name string, work func()) {
		b.Run(name, func(b *testing.B) {
			for b.Loop() {
				work()
			}
		})
	}
	run("seal", func() { d.Seal(Secret{}, id) })
	run("open", func() { check.Must(r.Open(sealed)) })
	run("table", func() { newComb(d.curve, d.public) })
	run("comb", func() { d.publicTable().scalarMult(scalar) })
	run("double-and-add", func() { doubleAndAdd(d.curve, d.public, scalar) })
}
