package e2e

import (
	"bufio"
	"errors"
	"fmt"
	"io"
	"net/http"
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

// labRun is a run of msflab, with a temporary folder of its own.
type labRun struct {
	*testing.T
	cmd   *exec.Cmd
	lines *bufio.Reader
	tmp   string
	text  string
}

func msflab(t *testing.T, as *syscall.Credential, args ...string) *labRun {
	tmp := openDir(t)
	cmd := exec.CommandContext(t.Context(), filepath.Join(binDir, "msflab"), args...)
	cmd.Env = append(os.Environ(), "TMPDIR="+tmp)
	cmd.Dir = tmp
	cmd.SysProcAttr = &syscall.SysProcAttr{Credential: as}
	r := &labRun{T: t, cmd: cmd, tmp: tmp, lines: bufio.NewReader(check.Must(cmd.StdoutPipe()))}
	cmd.Stderr = cmd.Stdout
	check.OK(t, cmd.Start())
	return r
}

func (r *labRun) await(words string) {
	r.Helper()
	for !strings.Contains(r.text, words) {
		line, err := r.lines.ReadString('\n')
		r.text += line
		if err != nil {
			r.Fatalf("no %q in:\n%s", words, r.text)
		}
	}
}

func (r *labRun) pids() (pids []int) {
	for _, match := range regexp.MustCompile(`pid (\d+)`).FindAllStringSubmatch(r.text, -1) {
		pids = append(pids, check.Must(strconv.Atoi(match[1])))
	}
	return pids
}

// ends checks the exit status and the output, and that nothing is left behind.
func (r *labRun) ends(status int, words ...string) {
	r.Helper()
	r.text += string(check.Must(io.ReadAll(r.lines)))
	err := r.cmd.Wait()
	if r.cmd.ProcessState.ExitCode() != status {
		r.Fatalf("got %v, want status %d:\n%s", err, status, r.text)
	}
	check.Contains(r, r.text, words...)
	check.Equal(r, "files left", len(check.Must(os.ReadDir(r.tmp))), 0)
	for _, pid := range r.pids() {
		check.Is(r, "a program left", syscall.Kill(pid, 0), syscall.ESRCH)
	}
}

func needHosts(t *testing.T) {
	t.Parallel()
	need.Met(t, "network namespaces", netlab.Available())
}

const siteA, siteB = "100 packets, 100 intact: site A", "100 packets, 100 intact: site B"

func TestDemosAtOnce(t *testing.T) {
	needHosts(t)
	call := msflab(t, nil, "demo")
	paused := msflab(t, nil, "demo", "--scenario", "paused")
	sockets := msflab(t, nil, "demo", "--engine", "socket")
	for step := range 17 {
		call.await(fmt.Sprintf("\n%2d ", step+1))
	}
	call.ends(0, "100 intact: the handset", "(10.0.241.16, 232.0.1.0)", siteA, siteB+", multicast", "engine      xdp")
	paused.ends(0, "SIGSTOP", siteA, siteB+", multicast", "engine      xdp")
	sockets.ends(0, siteA, siteB+", multicast", "engine      socket")
}

func TestTheMediaDemo(t *testing.T) {
	t.Parallel()
	msflab(t, nil, "demo", "--scenario", "media").ends(0, "links that lose 5%", "header bytes saved per packet", "27 packets lost without FEC, and ")
}

func TestDemoWithoutRoot(t *testing.T) {
	t.Parallel()
	one := msflab(t, unprivileged(), "demo")
	other := msflab(t, unprivileged(), "demo")
	one.ends(0, "on loopback, with the socket engine and tunnels", siteA, siteB, "engine      socket")
	other.ends(0, siteA, siteB)
}

func TestDemoFailsIfPacketsAreMissing(t *testing.T) {
	t.Parallel()
	r := msflab(t, nil, "demo", "--engine", "socket")
	r.await("talk")
	check.OK(t, syscall.Kill(r.pids()[1], syscall.SIGKILL))
	r.ends(1, "of 100 packets arrived intact")
}

func TestDemoCleansUpAfterCtrlC(t *testing.T) {
	t.Parallel()
	r := msflab(t, nil, "demo")
	r.await("talk")
	check.OK(t, r.cmd.Process.Signal(os.Interrupt))
	r.ends(1, "interrupted")
}

func TestUp(t *testing.T) {
	t.Parallel()
	r := msflab(t, nil, "up")
	r.await("Ctrl-C")
	urls := regexp.MustCompile(`http://127\.\S+`).FindAllString(r.text, -1)
	for i, series := range []string{"msfc_user_plane_up", "msfu_bearers 0", "<title>MSF</title>"} {
		response, err := new(http.Transport).RoundTrip(check.Must(http.NewRequestWithContext(t.Context(), http.MethodGet, urls[i], nil)))
		check.OK(t, err)
		page, err := io.ReadAll(response.Body)
		check.OK(t, errors.Join(err, response.Body.Close()))
		check.Contains(t, string(page), series)
	}
	check.OK(t, r.cmd.Process.Signal(os.Interrupt))
	r.ends(0)
}

func TestBadUsage(t *testing.T) {
	t.Parallel()
	msflab(t, nil, "demo", "--scenario", "none").ends(2, `"none" is not one of: call`)
}
