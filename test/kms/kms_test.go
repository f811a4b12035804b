package kms

import (
	"math/big"
	"testing"

	"github.com/msf-gateway/msf/test/check"
)

func TestIssuesTheKeysOfTheRFCs(t *testing.T) {
	sakke := Vectors(t, "rfc6508_sakke")
	eccsi := Vectors(t, "rfc6507_eccsi")
	s := withSecrets("kms.example.org", new(big.Int).SetBytes(sakke("z")), new(big.Int).SetBytes(eccsi("KSAK")))
	check.Equal(t, "Z", s.EncryptionKey[1:], sakke("Zx", "Zy"))
	check.Equal(t, "RSK", s.ReceiverKey(sakke("b"))[1:], sakke("Kbx", "Kby"))
	check.Equal(t, "KPAK", s.AuthenticationKey, eccsi("KPAK"))
	key, token := s.signingKey(eccsi("ID"), new(big.Int).SetBytes(eccsi("v")))
	check.Equal(t, "SSK and PVT", append(key, token...), eccsi("SSK", "PVT"))
	check.Equal(t, "UID", s.uid("sip:user@example.org", 1388), Vectors(t, "ts33180_uid")("uid"))
}
