package lab

import (
	"context"
	"errors"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"runtime"
)

const module = "github.com/msf-gateway/msf"

// Binaries are the paths of the programs.
type Binaries struct{ MSFC, MSFU string }

// BinariesIn returns the programs in a folder.
func BinariesIn(dir string) (Binaries, error) {
	dir, err := filepath.Abs(dir)
	b := Binaries{filepath.Join(dir, "msfc"), filepath.Join(dir, "msfu")}
	_, noMSFC := exec.LookPath(b.MSFC)
	_, noMSFU := exec.LookPath(b.MSFU)
	return b, errors.Join(err, noMSFC, noMSFU)
}

// FindBinaries looks beside this program, then builds into scratch if the source is
// at hand, and then looks in PATH.
func FindBinaries(ctx context.Context, scratch string) (Binaries, error) {
	if self, err := os.Executable(); err == nil {
		if b, err := BinariesIn(filepath.Dir(self)); err == nil {
			return b, nil
		}
	}
	b, notBuilt := Build(ctx, scratch)
	if notBuilt == nil || ctx.Err() != nil {
		return b, notBuilt
	}
	if msfc, err := exec.LookPath("msfc"); err == nil {
		return BinariesIn(filepath.Dir(msfc))
	}
	return b, fmt.Errorf("msfc and msfu are neither beside this program nor in PATH, and cannot be built; give --bin-dir: %w", notBuilt)
}

// Build compiles the programs into dir, with flags for go build.
func Build(ctx context.Context, dir string, flags ...string) (Binaries, error) {
	args := append([]string{"build", "-buildvcs=false", "-o", dir}, flags...)
	cmd := exec.CommandContext(ctx, "go", append(args, module+"/cmd/msfc", module+"/cmd/msfu", module+"/cmd/msfctl", module+"/cmd/msfmcx", module+"/cmd/msflab")...)
	// The compiler's own scratch goes with dir, even if it is interrupted.
	cmd.Env = append(os.Environ(), "GOTMPDIR="+dir)
	_, source, _, _ := runtime.Caller(0)
	if filepath.IsAbs(source) {
		cmd.Dir = filepath.Dir(source)
	}
	if output, err := cmd.CombinedOutput(); err != nil {
		return Binaries{}, fmt.Errorf("go build: %w\n%s", err, output)
	}
	return BinariesIn(dir)
}
