package e2e

import (
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"syscall"
	"testing"

	"github.com/msf-gateway/msf/test/check"
	"github.com/msf-gateway/msf/test/need"
)

// unprivileged returns a user other than root, or nil if the test runs as one already.
func unprivileged() *syscall.Credential {
	if os.Geteuid() != 0 {
		return nil
	}
	const nobody = 65534
	return &syscall.Credential{Uid: nobody, Gid: nobody}
}

// publicTempDir returns a temporary folder that any user can use.
func publicTempDir(t *testing.T) string {
	dir := t.TempDir()
	check.OK(t, os.Chmod(dir, 0o777))
	check.OK(t, os.Chmod(filepath.Dir(dir), 0o755))
	return dir
}

// writeTempFile returns the path of a new file.
func writeTempFile(tb testing.TB, name, content string) string {
	path := filepath.Join(tb.TempDir(), name)
	check.OK(tb, os.WriteFile(path, []byte(content), 0o600))
	return path
}

func readFile(path string) string {
	return string(check.Must(os.ReadFile(path)))
}

// deployPath returns the path of a file in the source tree's folder deploy.
func deployPath(name string) string {
	return filepath.Join(need.Root(), "deploy", name)
}

func readDeployFile(name string) string {
	return readFile(deployPath(name))
}

// findAll returns the first group of each match of a pattern, sorted and without repeats.
func findAll(pattern, text string) []string {
	var groups []string
	for _, match := range regexp.MustCompile(pattern).FindAllStringSubmatch(text, -1) {
		groups = append(groups, match[1])
	}
	slices.Sort(groups)
	return slices.Compact(groups)
}
