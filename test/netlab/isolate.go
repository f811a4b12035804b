package netlab

import (
	"errors"
	"fmt"
	"os"
	"os/exec"
	"syscall"
)

const isolatedVariable = "MSF_TEST_ISOLATED"

// Isolate runs this test binary again in a network namespace of its own, so that
// code under test can use links and addresses in-process. Call it from TestMain,
// with m.Run. If the host allows no namespaces, the tests run where they are,
// and [Self] fails.
func Isolate(run func() int) int {
	if os.Getenv(isolatedVariable) != "" {
		self, err := Self()
		if err != nil {
			fmt.Fprintln(os.Stderr, err)
			return 1
		}
		defer self.Close()
		return run()
	}
	if Available() != nil {
		return run()
	}
	cmd := exec.Command("/proc/self/exe", os.Args[1:]...) //nolint:noctx // It dies with this process.
	cmd.Env = append(os.Environ(), isolatedVariable+"=1")
	cmd.Stdout = os.Stdout
	cmd.Stderr = os.Stderr
	cmd.SysProcAttr = &syscall.SysProcAttr{Cloneflags: syscall.CLONE_NEWNET}
	var here *Host // A nil host is this process's own namespace.
	if err := here.startAndWait(cmd); err != nil {
		fmt.Fprintln(os.Stderr, err)
		return 1
	}
	return 0
}

// Self returns the namespace that [Isolate] made, and never the machine's own.
func Self() (*Host, error) {
	if os.Getenv(isolatedVariable) == "" {
		return nil, errors.Join(errors.New("the test process has no namespace of its own"), Available())
	}
	return currentHost()
}
