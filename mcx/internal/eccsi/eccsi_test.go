package eccsi

import (
	"bytes"
	"testing"

	"github.com/msf-gateway/msf/test/check"
	"github.com/msf-gateway/msf/test/kms"
)

func TestRFC6507(t *testing.T) {
	vector := kms.Vectors(t, "rfc6507_eccsi")
	domain := check.Must(NewDomain(vector("KPAK")))
	signer := check.Must(domain.Signer(vector("ID"), vector("SSK"), vector("PVT")))
	signature, ok := signer.signWith(vector("j"), vector("M"))
	check.Equal(t, "signature", signature[:], vector("Sig"))
	check.Equal(t, "signed", ok, true)
	check.Equal(t, "verified", domain.Verify(vector("ID"), vector("M"), Signature(vector("Sig"))), true)
}

func issue(id []byte) (*Domain, *Signer) {
	server := kms.New("kms.example")
	domain := check.Must(NewDomain(server.AuthenticationKey))
	key, token := server.SigningKey(id)
	return domain, check.Must(domain.Signer(id, key, token))
}

func TestAnyChangeSpoilsASignature(t *testing.T) {
	id := []byte("alice")
	message := []byte("message")
	domain, signer := issue(id)
	other, _ := issue(id)
	signature := signer.Sign(message)
	check.Equal(t, "as signed", domain.Verify(id, message, signature), true)
	check.Equal(t, "signed alike twice", signer.Sign(message) == signature, false)
	check.Equal(t, "another signer", domain.Verify([]byte("bob"), message, signature), false)
	check.Equal(t, "another message", domain.Verify(id, []byte("massage"), signature), false)
	check.Equal(t, "another KMS", other.Verify(id, message, signature), false)
	for i := range signature {
		changed := signature
		changed[i] ^= 1 << (i % 8)
		if domain.Verify(id, message, changed) {
			t.Errorf("accepted with octet %d changed", i)
		}
	}

	// These are r, s, and both.
	parts := []struct{ start, end int }{{0, size}, {size, 2 * size}, {0, 2 * size}}
	for _, part := range parts {
		changed := signature
		clear(changed[part.start:part.end])
		check.Equal(t, "r or s of zero", domain.Verify(id, message, changed), false)
	}
}

func TestUnusableValuesAreRefused(t *testing.T) {
	server := kms.New("kms.example")
	id := []byte("alice")
	domain := check.Must(NewDomain(server.AuthenticationKey))
	key, token := server.SigningKey(id)
	high := bytes.Repeat([]byte{0xff}, size)

	cases := map[string]struct{ id, key, token []byte }{
		"not issued":       {[]byte("bob"), key, token},
		"below the order":  {id, high, token},
		"the token is not": {id, key, []byte{0}},
	}
	for want, given := range cases {
		_, err := domain.Signer(given.id, given.key, given.token)
		check.Contains(t, err.Error(), want)
	}

	for _, j := range [][]byte{{0}, high} {
		_, ok := check.Must(domain.Signer(id, key, token)).signWith(j, nil)
		check.Equal(t, "signed with an ephemeral value out of range", ok, false)
	}
}

func BenchmarkSignature(b *testing.B) {
	id := []byte("alice")
	message := make([]byte, 500)
	domain, signer := issue(id)
	signature := signer.Sign(message)
	b.Run("sign", func(b *testing.B) {
		for b.Loop() {
			signer.Sign(message)
		}
	})
	b.Run("verify", func(b *testing.B) {
		for b.Loop() {
			domain.Verify(id, message, signature)
		}
	})
}
