// Package need lets a test say what it requires of the host. A test whose need
// is not met is skipped with the reason, or fails if CI=true.
package need

import (
	"cmp"
	"os"
	"os/exec"
	"path/filepath"
	"runtime"
	"testing"
)

// Met ends the test if err says that the host cannot provide what.
func Met(tb testing.TB, what string, err error) {
	tb.Helper()
	if err == nil {
		return
	}
	if os.Getenv("CI") == "true" {
		tb.Fatalf("needs %s, and CI=true allows no skip: %v", what, err)
	}
	tb.Skipf("needs %s: %v", what, err) //nolint:forbidigo // The one place that may skip.
}

// Program returns the path of a program that `make test` installs.
func Program(tb testing.TB, name string) string {
	tb.Helper()
	path, err := exec.LookPath(name)
	Met(tb, name+" (make test installs it)", err)
	return path
}

// Root returns the top folder of the source tree.
func Root() string {
	_, file, _, _ := runtime.Caller(0)
	return filepath.Join(filepath.Dir(file), "..", "..")
}

// Shared returns a file of the reference material that is kept outside the
// repository, under $MSF_SHARED.
func Shared(tb testing.TB, name string) []byte {
	tb.Helper()
	content, err := os.ReadFile(filepath.Join(sharedDir(), name))
	Met(tb, "reference material under $MSF_SHARED", err)
	return content
}

// HasShared is for tests that can check less without that material. With CI=true they may not.
func HasShared() bool {
	_, err := os.Stat(sharedDir())
	return err == nil || os.Getenv("CI") == "true"
}

func sharedDir() string {
	dir := cmp.Or(os.Getenv("MSF_SHARED"), filepath.Join("..", "shared"))
	if filepath.IsAbs(dir) {
		return dir
	}
	return filepath.Join(Root(), dir)
}
