package certs

import (
	"crypto/tls"
	"fmt"
	"os"
	"slices"
	"strings"
	"testing"

	"github.com/msf-gateway/msf/test/check"
	"github.com/msf-gateway/msf/test/pki"
)

func TestAFileHasALimitOfBlocks(t *testing.T) {
	const emptyBlock = "-----BEGIN CERTIFICATE-----\n-----END CERTIFICATE-----\n"
	blocks := check.Must(readBlocks([]byte(strings.Repeat(emptyBlock, 10_000))))
	check.Equal(t, "the last block", blocks[len(blocks)-1].String(), "block 10000 (line 19999)")

	_, err := readBlocks([]byte(strings.Repeat(emptyBlock, 10_001)))
	check.Contains(t, fmt.Sprint(err), "limit of 10000 PEM blocks")
}

// FuzzFiles also holds each pair to what crypto/tls makes of the same file, if both take it without a complaint.
func FuzzFiles(f *testing.F) {
	files := pki.NewAuthority().Write(f.TempDir(), "a")
	cert := check.Must(os.ReadFile(files.Cert))
	key := check.Must(os.ReadFile(files.Key))
	f.Add(slices.Concat(cert, key))
	f.Add(slices.Concat(key[:80], cert[1:], cert))
	f.Add([]byte("\x30\x05\x02\x01\x03\x30\x00"))

	f.Fuzz(func(t *testing.T, file []byte) {
		pool, _, err := ParseAuthorities(file)
		check.Equal(t, "there are authorities", pool != nil, err == nil)
		chain, chainWarnings, chainErr := ParseChain(file)
		key, keyWarnings, keyErr := ParseKey(file)
		if chainErr != nil || keyErr != nil {
			return
		}
		pair, err := chain.Pair(key)
		want, wantErr := tls.X509KeyPair(file, file)
		warnings := slices.Concat(chainWarnings, keyWarnings, chain.Warnings(), chain.RoleWarnings(Client))
		if err == nil && wantErr == nil && len(warnings) == 0 {
			check.Equal(t, "the public key", pair.Leaf.RawSubjectPublicKeyInfo, want.Leaf.RawSubjectPublicKeyInfo)
		}
	})
}
