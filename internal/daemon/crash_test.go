package daemon

import (
	"context"
	"fmt"
	"log/slog"
	"os"
	"os/exec"
	"runtime/debug"
	"sync"
	"syscall"
	"testing"

	"github.com/msf-gateway/msf/internal/config"
	"github.com/msf-gateway/msf/test/check"
)

const faultVariable = "MSF_TEST_FAULT"

// TestMain makes the test binary a daemon that meets a fault, if the environment names one.
func TestMain(m *testing.M) {
	fault := os.Getenv(faultVariable)
	if fault == "" {
		os.Exit(m.Run())
	}
	load := func(path string) (string, error) {
		if fault == "a bad file" {
			return "", &config.Error{File: path, Problems: []config.Problem{{Text: "bad"}}}
		}
		return fault, nil
	}
	os.Exit(Main(Command("faulty", "", load, causeFault)))
}

func recurse(depth int) int { return recurse(depth+1) + 1 } //nolint:staticcheck // It is to overflow the stack.

func causeFault(ctx context.Context, fault string, _ *slog.Logger) error {
	fmt.Printf("filter %s", check.Must(os.ReadFile("/proc/self/coredump_filter")))
	switch fault {
	case "a panic":
		go panic("in another goroutine")
	case "a fatal error":
		new(sync.Mutex).Unlock()
	case "a stack overflow":
		debug.SetMaxStack(1 << 20)
		fmt.Println(recurse(0))
	case "no memory":
		fmt.Println(len(make([]byte, 1<<48-1<<20)))
	case "SIGQUIT":
		_ = syscall.Kill(os.Getpid(), syscall.SIGQUIT)
	}
	<-ctx.Done()
	return nil
}

// The systemd units restart a daemon after any exit status but 2.
func TestOnlyABadFileEndsWithStatus2(t *testing.T) {
	outputByFault := map[string][]string{
		"a bad file":       {"exit status 2;", "faulty.yaml: bad"},
		"a panic":          {"signal: aborted", "filter 00000000", "panic: in another goroutine"},
		"a fatal error":    {"signal: aborted", "fatal error: sync: unlock"},
		"a stack overflow": {"signal: aborted", "fatal error: stack overflow"},
		"no memory":        {"signal: aborted", "fatal error: ", "runtime.mallocgc"},
		"SIGQUIT":          {"signal: aborted", "SIGQUIT: quit"},
	}

	for fault, want := range outputByFault {
		// Core dumps are allowed, so that the test would see one.
		const script = `ulimit -Sc "$(ulimit -Hc)"; exec "$0" --config faulty.yaml`
		cmd := exec.CommandContext(t.Context(), "sh", "-c", script, check.Must(os.Executable()))
		cmd.Dir = t.TempDir()
		cmd.Env = []string{faultVariable + "=" + fault}

		output, err := cmd.CombinedOutput()

		check.Contains(t, fmt.Sprintf("%v; %.5000s", err, output), want...)
		left := check.Must(os.ReadDir(cmd.Dir))
		check.Equal(t, "files left by "+fault, len(left), 0)
	}
}
