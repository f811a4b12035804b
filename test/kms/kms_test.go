package kms

import (
	"bytes"
	"math/big"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"strings"
	"testing"
	"time"

	"github.com/msf-gateway/msf/test/check"
	"github.com/msf-gateway/msf/test/need"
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

// schemaOfTheText returns the schema of TS 33.180 D.3.5.1, without what it takes from other schemas.
func schemaOfTheText(t *testing.T) string {
	text := string(need.Shared(t, "reference/3gpp/ts33180.txt"))
	text = text[strings.LastIndex(text, "\nD.3.5.1\t"):]
	schema := regexp.MustCompile(`(?s)<xsd:schema.*?</xsd:schema>`).FindString(text)
	imported := regexp.MustCompile(`(?m)^.*(<xsd:import|"(ds|xenc|krr):).*$`)
	return imported.ReplaceAllString(schema, "")
}

func TestAnswersPassTheSchema(t *testing.T) {
	xmllint := need.Program(t, "xmllint")
	schema := filepath.Join(t.TempDir(), "kms.xsd")
	check.OK(t, os.WriteFile(schema, []byte(schemaOfTheText(t)), 0o600))

	s := New("kms.example.org")
	for _, answer := range [][]byte{s.Certificate(), s.Keys("sip:user@example.org", time.Now())} {
		cmd := exec.CommandContext(t.Context(), xmllint, "--nonet", "--noout", "--schema", schema, "-")
		cmd.Stdin = bytes.NewReader(answer)
		cmd.Stderr = t.Output()
		check.OK(t, cmd.Run())
	}
}
