package damage

import (
	"os"
	"os/exec"
	"syscall"
	"testing"

	"github.com/msf-gateway/msf/test/check"
)

const ownProcessVariable = "MSF_TEST_OWN_PROCESS"

// InOwnProcess reports whether a top-level test has this process to itself. If not, it
// runs the test again in a new process, and the caller must then return at once.
func InOwnProcess(t *testing.T) bool {
	if os.Getenv(ownProcessVariable) == t.Name() {
		return true
	}
	cmd := exec.CommandContext(t.Context(), "/proc/self/exe", "-test.v", "-test.run=^"+t.Name()+"$")
	cmd.Env = append(os.Environ(), ownProcessVariable+"="+t.Name())
	output, err := cmd.CombinedOutput()
	if err != nil {
		t.Fatalf("%v\n%s", err, output)
	}
	check.Contains(t, string(output), "--- PASS: "+t.Name())
	return false
}

// FillDisk makes every write fail that would make a file longer than room, until free is called.
// That would hit the files of go test too, so it is only for use after [InOwnProcess].
func FillDisk(t *testing.T, room uint64) (free func()) {
	check.Equal(t, "the test that has this process to itself", os.Getenv(ownProcessVariable), t.Name())
	var old syscall.Rlimit
	check.OK(t, syscall.Getrlimit(syscall.RLIMIT_FSIZE, &old))
	check.OK(t, syscall.Setrlimit(syscall.RLIMIT_FSIZE, &syscall.Rlimit{Cur: room, Max: old.Max}))
	free = func() { check.OK(t, syscall.Setrlimit(syscall.RLIMIT_FSIZE, &old)) }
	t.Cleanup(free)
	return free
}
