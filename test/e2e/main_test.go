// Package e2e tests the real programs in the lab of test/lab.
//
// Start with rig_test.go. A test makes a rig, which is a lab of its own, configures and starts
// the programs, and connects as an application server (AS). The files named rig_*_test.go hold the
// other helpers, and the files named chaos_*_test.go are the fault suite.
//
// $MSF_BIN_DIR may name a folder that has the programs. Without it they are built first.
package e2e

import (
	"context"
	"flag"
	"fmt"
	"os"
	"path/filepath"
	"runtime"
	"runtime/debug"
	"slices"
	"strconv"
	"testing"

	"github.com/msf-gateway/msf/test/lab"
	"github.com/msf-gateway/msf/test/need"
)

var (
	// binDir holds msfc, msfu, msfctl, msfmcx and msflab. The daemons have the race detector if
	// this test has it, and a race then shows as an exit status other than 0.
	binDir = os.Getenv("MSF_BIN_DIR")
	// fastBinDir holds the daemons and msflab without the race detector.
	fastBinDir = binDir
)

// testsPerCPU is how many tests run side by side for each CPU, unless -parallel is given.
// Most tests spend their time waiting for a timer of the programs, such as a lease or a heartbeat.
const testsPerCPU = 3

func TestMain(m *testing.M) {
	if need.UnitOnly() {
		fmt.Println("skipped: these are no unit tests, since they need the built programs")
		return
	}
	if err := run(m); err != nil {
		fmt.Fprintln(os.Stderr, err)
		os.Exit(1)
	}
}

func run(m *testing.M) error {
	// The command line is parsed later, so a -parallel there overrides this.
	parallel := strconv.Itoa(testsPerCPU * runtime.GOMAXPROCS(0))
	if err := flag.Set("test.parallel", parallel); err != nil {
		return err
	}
	// A program with the race detector would otherwise sleep for a second as it exits.
	if err := os.Setenv("GORACE", "atexit_sleep_ms=0"); err != nil {
		return err
	}

	if binDir == "" {
		dir, err := os.MkdirTemp("", "msf-e2e-")
		if err != nil {
			return err
		}
		defer os.RemoveAll(dir) //nolint:errcheck // It is scratch.
		if err := buildPrograms(dir); err != nil {
			return fmt.Errorf("cannot build the programs: %w", err)
		}
	}

	m.Run()
	return nil
}

// buildPrograms builds into a folder, and sets binDir and fastBinDir.
func buildPrograms(dir string) error {
	// Some tests run the programs as another user.
	if err := os.Chmod(dir, 0o755); err != nil {
		return err
	}
	binDir = dir
	fastBinDir = dir
	if !hasRaceDetector() {
		_, err := lab.Build(context.Background(), dir)
		return err
	}

	withDetector, err := lab.Build(context.Background(), dir, "-race")
	if err != nil {
		return err
	}
	fastBinDir = filepath.Join(dir, "fast")
	fast, err := buildAsPackaged(fastBinDir)
	if err != nil {
		return err
	}
	// The tests run msfctl hundreds of times, and the detector makes it five times as slow to start.
	// Its own tests have the detector.
	return os.Rename(fast.MSFCtl(), withDetector.MSFCtl())
}

// buildAsPackaged has the settings of `make package`, so that the two share what is compiled.
func buildAsPackaged(dir string) (lab.Binaries, error) {
	if err := os.Mkdir(dir, 0o700); err != nil {
		return lab.Binaries{}, err
	}
	if err := os.Setenv("CGO_ENABLED", "0"); err != nil {
		return lab.Binaries{}, err
	}
	return lab.Build(context.Background(), dir, "-trimpath", "-ldflags=-s")
}

func hasRaceDetector() bool {
	info, ok := debug.ReadBuildInfo()
	return ok && slices.Contains(info.Settings, debug.BuildSetting{Key: "-race", Value: "true"})
}
