package e2e

import (
	"bufio"
	"io"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"strconv"
	"strings"
	"syscall"
	"testing"

	"github.com/msf-gateway/msf/test/check"
	"github.com/msf-gateway/msf/test/need"
	"github.com/msf-gateway/msf/test/netlab"
)

// msflabRun is a run of msflab, with a temporary folder of its own.
type msflabRun struct {
	*testing.T
	cmd     *exec.Cmd
	tempDir string
	pipe    *bufio.Reader
	// output is what has been read from the pipe so far.
	output string
}

func startMSFLab(t *testing.T, args ...string) *msflabRun {
	return startMSFLabFrom(t, binDir, nil, args...)
}

func startMSFLabWithoutRoot(t *testing.T, args ...string) *msflabRun {
	return startMSFLabFrom(t, binDir, unprivileged(), args...)
}

// startMSFLabFrom runs the programs of a folder. A nil user is the test's own.
func startMSFLabFrom(t *testing.T, programDir string, user *syscall.Credential, args ...string) *msflabRun {
	tempDir := publicTempDir(t)
	cmd := exec.CommandContext(t.Context(), filepath.Join(programDir, "msflab"), args...)
	cmd.Env = append(os.Environ(), "TMPDIR="+tempDir)
	cmd.Dir = tempDir
	cmd.SysProcAttr = &syscall.SysProcAttr{Credential: user}
	pipe := check.Must(cmd.StdoutPipe())
	cmd.Stderr = cmd.Stdout
	check.OK(t, cmd.Start())
	return &msflabRun{T: t, cmd: cmd, tempDir: tempDir, pipe: bufio.NewReader(pipe)}
}

func (r *msflabRun) awaitOutput(text string) {
	r.Helper()
	for !strings.Contains(r.output, text) {
		line, err := r.pipe.ReadString('\n')
		r.output += line
		if err != nil {
			r.Fatalf("no %q in:\n%s", text, r.output)
		}
	}
}

// pids returns those of the programs that msflab has said it started.
func (r *msflabRun) pids() []int {
	var pids []int
	for _, match := range regexp.MustCompile(`pid (\d+)`).FindAllStringSubmatch(r.output, -1) {
		pids = append(pids, check.Must(strconv.Atoi(match[1])))
	}
	return pids
}

// expectExit checks the exit status and the output, and that no file or process is left behind.
func (r *msflabRun) expectExit(status int, parts ...string) {
	r.Helper()
	r.output += string(check.Must(io.ReadAll(r.pipe)))
	err := r.cmd.Wait()
	if r.cmd.ProcessState.ExitCode() != status {
		r.Fatalf("got %v, want status %d:\n%s", err, status, r.output)
	}
	check.Contains(r, r.output, parts...)

	files := check.Must(os.ReadDir(r.tempDir))
	check.Equal(r, "files left", len(files), 0)
	for _, pid := range r.pids() {
		check.Is(r, "a program left", syscall.Kill(pid, 0), syscall.ESRCH)
	}
}

func needNamespaces(t *testing.T) {
	need.Met(t, "network namespaces", netlab.Available())
}
