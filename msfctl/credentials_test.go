package msfctl

import (
	"net/http"
	"testing"

	"github.com/msf-gateway/msf/test/check"
	"github.com/msf-gateway/msf/test/openssl"
)

func TestAFileThatCannotBeUsedIsNamedWithItsFlag(t *testing.T) {
	serve(t, func(_ http.ResponseWriter, r *http.Request) { t.Errorf("%s was asked for", r.URL) })
	folder := openssl.NewFolder(t)
	files := folder.Issue("chief", "")
	folder.Run("pkcs8 -topk8 -in chief.key -passout pass:secret -out encrypted.key")
	encrypted := folder.Path("encrypted.key")

	out := run(t, badUsage, "status", "--cert", files.Cert, "--key", encrypted)
	check.Contains(t, out, "--key: "+encrypted+" is encrypted")
	out = run(t, badUsage, "status", "--cert", files.CA, "--key", files.Key)
	check.Contains(t, out, "--cert: "+files.CA+" cannot be used with the key")
}
