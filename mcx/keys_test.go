package mcx

import (
	"fmt"
	"strings"
	"testing"
	"time"

	"github.com/msf-gateway/msf/test/check"
	"github.com/msf-gateway/msf/test/kms"
)

func TestKeysSection(t *testing.T) {
	dir := t.TempDir()
	issuer := kms.New("kms.example.net")
	certificate := string(issuer.Certificate())
	ended := strings.Replace(certificate, "<UserIdFormat>", "<ValidTo>2025-01-26T23:59:59</ValidTo><UserIdFormat>", 1)
	save(t, dir, "kms.xml", certificate)
	save(t, dir, "ended.xml", ended)
	save(t, dir, "keys.xml", string(issuer.Keys(identityText, time.Now())))
	loadWith := func(keys string) (*Config, error) { return load(t, dir, serverFile, locationText, "keys: "+keys) }

	t.Run("signature_length", func(t *testing.T) {
		byDefault := check.Must(loadWith("{files: [kms.xml, keys.xml]}"))
		check.Equal(t, "32 by default", byDefault.server.keys.SignatureLength32, false)
		asked := check.Must(loadWith("{files: [kms.xml, keys.xml], signature_length: 32}"))
		check.Equal(t, "32 if asked for", asked.server.keys.SignatureLength32, true)
		_, err := loadWith("{files: [kms.xml, keys.xml], signature_length: 64}")
		check.Contains(t, fmt.Sprint(err), "keys.signature_length")
	})
	t.Run("a certificate that has ended is only a warning", func(t *testing.T) {
		loaded := check.Must(loadWith("{files: [ended.xml, keys.xml]}"))
		check.Contains(t, fmt.Sprint(loaded.Warnings()), "the KmsCertificate was valid only until 2025-01-26T23:59:59Z")
	})
}
