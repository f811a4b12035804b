package lab

import (
	"context"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
)

// Releases lists the commit of each release, the oldest first.
func Releases() []string { return []string{"daf0cce"} }

// HasRelease returns why the repository at root cannot give a release, or nil.
func HasRelease(ctx context.Context, root, commit string) error {
	cmd := exec.CommandContext(ctx, "git", "-C", root, "cat-file", "-e", commit+"^{commit}")
	if output, err := cmd.CombinedOutput(); err != nil {
		return fmt.Errorf("git: %w: %s", err, output)
	}
	return nil
}

// BuildRelease compiles msfc and msfu of a release into dir, without cgo.
func BuildRelease(ctx context.Context, root, commit, dir string) (Binaries, error) {
	source, err := os.MkdirTemp("", "msf-release-")
	if err != nil {
		return Binaries{}, err
	}
	defer os.RemoveAll(source) //nolint:errcheck // It is scratch.
	archive := filepath.Join(source, "release.tar")
	commands := [][]string{
		{"git", "-C", root, "archive", "--output", archive, commit},
		{"tar", "-xf", archive},
		{"go", "build", "-trimpath", "-buildvcs=false", "-ldflags=-s", "-o", dir + "/", "./cmd/msfc", "./cmd/msfu"},
	}
	for _, command := range commands {
		cmd := exec.CommandContext(ctx, command[0], command[1:]...)
		cmd.Dir = source
		cmd.Env = append(os.Environ(), "CGO_ENABLED=0")
		if output, err := cmd.CombinedOutput(); err != nil {
			return Binaries{}, fmt.Errorf("build the release: %s: %w\n%s", command[0], err, output)
		}
	}
	return BinariesIn(dir)
}

// SetBinary makes the next start run another program, as an upgrade does.
func (d *Daemon) SetBinary(binary string) { d.binary = binary }
