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
	vector := kms.Vectors(t, "rfc6508_sakke")
	domain := check.Must(NewDomain(uncompressed(vector("Zx", "Zy"))))
	sealed := Sealed(uncompressed(vector("Rbx", "Rby", "H")))
	check.Equal(t, "sealed", domain.Seal(Secret(vector("SSV")), vector("b")), sealed)

	receiver := check.Must(domain.Receiver(vector("b"), uncompressed(vector("Kbx", "Kby"))))
	point := check.Must(domain.curve.decode(sealed[:pointSize]))
	check.Equal(t, "pairing", domain.cosets.encode(domain.pair(point, receiver.key)), vector("g^r"))
	check.Equal(t, "opened", check.Must(receiver.Open(sealed)), Secret(vector("SSV")))
}

func TestOnlyItsReceiverOpensASecret(t *testing.T) {
	server := kms.New("kms.example")
	id := []byte("alice")
	secret := Secret{1, 2, 3}
	domain := check.Must(NewDomain(server.EncryptionKey))
	key := server.ReceiverKey(id)
	receiver := check.Must(domain.Receiver(id, key))
	sealed := domain.Seal(secret, id)
	check.Equal(t, "opened", check.Must(receiver.Open(sealed)), secret)

	changed := func(at int) Sealed {
		copied := sealed
		copied[at] ^= 1
		return copied
	}

	cases := map[string]struct {
		sealed Sealed
		want   string
	}{
		"for another":      {domain.Seal(secret, []byte("bob")), "another identity"},
		"changed hint":     {changed(pointSize), "damaged"},
		"point of order 2": {Sealed{4}, "damaged"},
		"off the curve":    {changed(9), "not a point of the curve"},
		"compressed":       {changed(0), "not an uncompressed point"},
		"x is p": {
			Sealed(slices.Concat(uncompressed(mustHex(sakkeset.Prime)), make([]byte, size+16))),
			"not a point of the curve",
		},
	}
	for name, c := range cases {
		got, err := receiver.Open(c.sealed)
		if err == nil || got != (Secret{}) {
			t.Fatalf("%s: opened to %x, %v", name, got, err)
		}
		check.Contains(t, err.Error(), c.want)
	}
	_, err := domain.Receiver([]byte("bob"), key)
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
	domain := check.Must(NewDomain(kms.New("kms.example").EncryptionKey))
	random := make([]byte, size)
	check.Must(rand.NewChaCha8([32]byte{}).Read(random))
	for _, scalar := range [][]byte{{1}, {2}, random, bytes.Repeat([]byte{0xff}, size)} {
		byComb := domain.publicTable().scalarMult(scalar)
		byDoubling := doubleAndAdd(domain.curve, domain.public, scalar)
		check.Equal(t, "product", domain.curve.encode(byComb), domain.curve.encode(byDoubling))
	}
	for _, scalar := range [][]byte{{0}, mustHex(sakkeset.Order)} {
		null := domain.publicTable().scalarMult(scalar)
		check.Equal(t, "null element", null.z == element{} && null.y != element{}, true)
	}
}

func BenchmarkSAKKE(b *testing.B) {
	server := kms.New("kms.example")
	id := bytes.Repeat([]byte{7}, 32)
	domain := check.Must(NewDomain(server.EncryptionKey))
	receiver := check.Must(domain.Receiver(id, server.ReceiverKey(id)))
	sealed := domain.Seal(Secret{}, id)
	scalar := expand(id, 4)
	run := func(name string, work func()) {
		b.Run(name, func(b *testing.B) {
			for b.Loop() {
				work()
			}
		})
	}
	run("seal", func() { domain.Seal(Secret{}, id) })
	run("open", func() { check.Must(receiver.Open(sealed)) })
	run("table", func() { newComb(domain.curve, domain.public) })
	run("comb", func() { domain.publicTable().scalarMult(scalar) })
	run("double-and-add", func() { doubleAndAdd(domain.curve, domain.public, scalar) })
}
