// Package e2e tests the real programs in the lab.
package e2e

import (
	"context"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"runtime/debug"
	"slices"
	"syscall"
	"testing"

	"github.com/msf-gateway/msf/test/check"
	"github.com/msf-gateway/msf/test/lab"
)

// binDir holds msfc, msfu and msflab.
var binDir = os.Getenv("MSF_BIN_DIR")

func TestMain(m *testing.M) {
	if binDir == "" {
		dir, err := build()
		defer os.RemoveAll(dir) //nolint:errcheck // It is scratch.
		if err != nil {
			panic(fmt.Sprint("cannot build the programs: ", err))
		}
		binDir = dir
	}
	m.Run()
}

// build gives the programs the race detector if this test has it. A race then shows
// as an exit status other than 0.
func build() (dir string, err error) {
	if dir, err = os.MkdirTemp("", "msf-e2e-"); err != nil {
		return "", err
	}
	var flags []string
	info, ok := debug.ReadBuildInfo()
	if ok && slices.Contains(info.Settings, debug.BuildSetting{Key: "-race", Value: "true"}) {
		flags = []string{"-race"}
	}
	if _, err = lab.Build(context.Background(), dir, flags...); err != nil {
		return dir, err
	}
	if err := os.Setenv("GORACE", "atexit_sleep_ms=0"); err != nil {
		return dir, err
	}
	// One test runs them as another user.
	return dir, os.Chmod(dir, 0o755)
}

// unprivileged returns a user other than root, or nil if this is one.
func unprivileged() *syscall.Credential {
	if os.Geteuid() != 0 {
		return nil
	}
	return &syscall.Credential{Uid: 65534, Gid: 65534}
}

// openDir returns a temporary folder that any user can use.
func openDir(t *testing.T) string {
	dir := t.TempDir()
	check.OK(t, errors.Join(os.Chmod(dir, 0o777), os.Chmod(filepath.Dir(dir), 0o755)))
	return dir
}
