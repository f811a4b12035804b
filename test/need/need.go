// Package need lets a test say what it requires of the host. A test whose need
// is not met is skipped with the reason, or fails if CI=true.
package need

import (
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
	dir := os.Getenv("MSF_SHARED")
	if dir == "" {
		dir = filepath.Join("..", "shared")
	}
	if !filepath.IsAbs(dir) {
		dir = filepath.Join(Root(), dir)
	}
	content, err := os.ReadFile(filepath.Join(dir, name))
	Met(tb, "reference material under $MSF_SHARED", err)
	return content
}
