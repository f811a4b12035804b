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
	"runtime"
	"runtime/debug"
	"slices"
	"strconv"
	"testing"

	"github.com/msf-gateway/msf/test/lab"
	"github.com/msf-gateway/msf/test/need"
)

// binDir holds msfc, msfu, msfctl, msfmcx and msflab.
var binDir = os.Getenv("MSF_BIN_DIR")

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
		binDir = dir
	}

	m.Run()
	return nil
}

// buildPrograms gives the programs the race detector if this test has it. A race then shows
// as an exit status other than 0.
func buildPrograms(dir string) error {
	var flags []string
	if hasRaceDetector() {
		flags = []string{"-race"}
	}
	if _, err := lab.Build(context.Background(), dir, flags...); err != nil {
		return err
	}
	// Some tests run the programs as another user.
	return os.Chmod(dir, 0o755)
}

func hasRaceDetector() bool {
	info, ok := debug.ReadBuildInfo()
	return ok && slices.Contains(info.Settings, debug.BuildSetting{Key: "-race", Value: "true"})
}
