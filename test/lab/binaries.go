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
	binaries := Binaries{MSFC: filepath.Join(dir, "msfc"), MSFU: filepath.Join(dir, "msfu")}
	_, msfcErr := exec.LookPath(binaries.MSFC)
	_, msfuErr := exec.LookPath(binaries.MSFU)
	return binaries, errors.Join(err, msfcErr, msfuErr)
}

// FindBinaries looks beside this program, then builds into scratch if the source is
// at hand, and then looks in PATH.
func FindBinaries(ctx context.Context, scratch string) (Binaries, error) {
	if self, err := os.Executable(); err == nil {
		if beside, err := BinariesIn(filepath.Dir(self)); err == nil {
			return beside, nil
		}
	}
	built, buildErr := Build(ctx, scratch)
	if buildErr == nil || ctx.Err() != nil {
		return built, buildErr
	}
	if msfc, err := exec.LookPath("msfc"); err == nil {
		return BinariesIn(filepath.Dir(msfc))
	}
	return built, fmt.Errorf(
		"msfc and msfu are neither beside this program nor in PATH, and cannot be built; give --bin-dir: %w", buildErr)
}

// Build compiles the programs into dir, with flags for go build.
func Build(ctx context.Context, dir string, flags ...string) (Binaries, error) {
	args := append([]string{"build", "-buildvcs=false", "-o", dir}, flags...)
	for _, program := range []string{"msfc", "msfu", "msfctl", "msfmcx", "msflab"} {
		args = append(args, module+"/cmd/"+program)
	}
	cmd := exec.CommandContext(ctx, "go", args...)
	// The compiler's temporary files are then removed with dir, even if it is interrupted.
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
