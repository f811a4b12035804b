package eccsi

import (
	"bytes"
	"testing"

	"github.com/msf-gateway/msf/test/check"
	"github.com/msf-gateway/msf/test/kms"
)

func TestRFC6507(t *testing.T) {
	v := kms.Vectors(t, "rfc6507_eccsi")
	d := check.Must(NewDomain(v("KPAK")))
	signer := check.Must(d.Signer(v("ID"), v("SSK"), v("PVT")))
	signature, ok := signer.signWith(v("j"), v("M"))
	check.Equal(t, "signature", signature[:], v("Sig"))
	check.Equal(t, "signed and verified", ok && d.Verify(v("ID"), v("M"), Signature(v("Sig"))), true)
}

func issue(id []byte) (*Domain, *Signer) {
	server := kms.New("kms.example")
	d := check.Must(NewDomain(server.AuthenticationKey))
	key, token := server.SigningKey(id)
	return d, check.Must(d.Signer(id, key, token))
}

func TestAnyChangeSpoilsASignature(t *testing.T) {
	id := []byte("alice")
	message := []byte("message")
	d, signer := issue(id)
	other, _ := issue(id)
	signature := signer.Sign(message)
	check.Equal(t, "as signed", d.Verify(id, message, signature), true)
	check.Equal(t, "signed alike twice", signer.Sign(message) == signature, false)
	check.Equal(t, "another signer", d.Verify([]byte("bob"), message, signature), false)
	check.Equal(t, "another message", d.Verify(id, []byte("massage"), signature), false)
	check.Equal(t, "another KMS", other.Verify(id, message, signature), false)
	for i := range signature {
		changed := signature
		changed[i] ^= 1 << (i % 8)
		if d.Verify(id, message, changed) {
			t.Errorf("accepted with octet %d changed", i)
		}
	}
	for _, part := range [][2]int{{0, size}, {size, 2 * size}, {0, 2 * size}} {
		changed := signature
		clear(changed[part[0]:part[1]])
		check.Equal(t, "r or s of zero", d.Verify(id, message, changed), false)
	}
}

func TestUnusableValuesAreRefused(t *testing.T) {
	server := kms.New("kms.example")
	id := []byte("alice")
	d := check.Must(NewDomain(server.AuthenticationKey))
	key, token := server.SigningKey(id)
	high := bytes.Repeat([]byte{0xff}, size)
	for want, given := range map[string][3][]byte{
		"not issued":       {[]byte("bob"), key, token},
		"below the order":  {id, high, token},
		"the token is not": {id, key, {0}},
	} {
		_, err := d.Signer(given[0], given[1], given[2])
		check.Contains(t, err.Error(), want)
	}
	for _, j := range [][]byte{{0}, high} {
		_, ok := check.Must(d.Signer(id, key, token)).signWith(j, nil)
		check.Equal(t, "signed with an ephemeral value out of range", ok, false)
	}
}

func BenchmarkSignature(b *testing.B) {
	id := []byte("alice")
	message := make([]byte, 500)
	d, signer := issue(id)
	signature := signer.Sign(message)
	b.Run("sign", func(b *testing.B) {
		for b.Loop() {
			signer.Sign(message)
		}
	})
	b.Run("verify", func(b *testing.B) {
		for b.Loop() {
			d.Verify(id, message, signature)
		}
	})
}
