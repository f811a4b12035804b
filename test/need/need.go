// Package need lets a test say what it requires of the host. A test whose need is not met is
// skipped with the reason, or fails if CI=true.
//
// `make check` sets MSF_UNIT_ONLY=true. Every test that has a need is then skipped, so that the
// same quick tests run on every host.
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
	Integration(tb, what)
	if err == nil {
		return
	}
	if os.Getenv("CI") == "true" {
		tb.Fatalf("needs %s, and CI=true allows no skip: %v", what, err)
	}
	skip(tb, "needs "+what+": "+err.Error())
}

// Integration leaves a test out of `make check`. It is for a test that needs what every host has
// but a unit test does without, such as the built programs or many seconds of real time.
func Integration(tb testing.TB, what string) {
	tb.Helper()
	if UnitOnly() {
		skip(tb, "is no unit test, since it needs "+what)
	}
}

// UnitOnly reports whether `make check` is running the tests.
func UnitOnly() bool {
	return os.Getenv("MSF_UNIT_ONLY") == "true"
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

func skip(tb testing.TB, reason string) {
	tb.Helper()
	tb.Skip(reason) //nolint:forbidigo // This is the one place that may skip.
}
