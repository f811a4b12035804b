package store

import (
	"bytes"
	"io/fs"
	"log/slog"
	"net/netip"
	"os"
	"path/filepath"
	"testing"

	"github.com/msf-gateway/msf/dataplane"
	"github.com/msf-gateway/msf/test/check"
)

func TestFarErrorsAreKeptOnlyWhileTheyStandAndAreWhole(t *testing.T) {
	dir := t.TempDir()
	path := filepath.Join(dir, farErrorsName)
	open := func() *FarErrors { return OpenFarErrors(dir, slog.New(slog.DiscardHandler)) }
	router := netip.MustParseAddr("198.51.100.2")
	standing := []dataplane.FarError{
		{To: netip.MustParseAddrPort("203.0.113.2:6000"), From: router, Type: 3, Code: 1},
		{To: netip.AddrPortFrom(router, 6001), Source: router.Prev(), From: router, Type: 3, Code: 3},
	}
	open().Save(standing)
	check.Equal(t, "what is read", open().Saved(), standing)
	damaged := bytes.Replace(check.Must(os.ReadFile(path)), []byte(":6001"), []byte(":6002"), 1)

	open().Save(nil)
	_, err := os.Stat(path)
	check.Is(t, "the file when no error stands", err, fs.ErrNotExist)

	check.OK(t, os.WriteFile(path, damaged, 0o600))
	refused := open()
	check.Equal(t, "what is read of a damaged file", len(refused.Saved()), 0)
	check.Equal(t, "it counts as damaged", refused.WasDamaged(), true)
}
