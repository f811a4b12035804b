//go:build install

package install

import (
	"errors"
	"io/fs"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"syscall"
	"testing"

	"github.com/msf-gateway/msf/test/check"
	"github.com/msf-gateway/msf/test/lab"
	"github.com/msf-gateway/msf/test/need"
	"github.com/msf-gateway/msf/test/netlab"
)

// machine is the lab's gateway, with a scratch root and a real systemd as its process 1.
type machine struct {
	*testing.T
	*lab.Lab
	root string
	// packages is the folder that the machine sees as /packages.
	packages string
	systemd  *netlab.Process
}

func newMachine(t *testing.T, packages string) *machine {
	t.Parallel()
	need.Program(t, "systemctl")
	need.Met(t, "network namespaces", netlab.Available())
	// The lab starts neither program.
	unused := lab.Binaries{MSFC: "msfc", MSFU: "msfu"}
	l, err := lab.New(t.Context(), lab.Options{Binaries: unused})
	check.OK(t, err)
	check.Close(t, l)

	m := &machine{T: t, Lab: l, root: t.TempDir(), packages: packages}
	m.boot()
	return m
}

func (m *machine) boot() {
	var console strings.Builder
	cmd := exec.Command("./boot", m.root, m.packages) //nolint:noctx // powerOff ends it.
	cmd.Stdout = &console
	cmd.Stderr = &console
	const namespaces = syscall.CLONE_NEWPID | syscall.CLONE_NEWNS | syscall.CLONE_NEWUTS |
		syscall.CLONE_NEWIPC | syscall.CLONE_NEWCGROUP
	cgroup := newCgroup(m.T)
	cmd.SysProcAttr = &syscall.SysProcAttr{Cloneflags: namespaces, UseCgroupFD: true, CgroupFD: int(cgroup.Fd())}
	m.systemd = check.Must(m.Gateway.Start(cmd))
	m.Cleanup(m.powerOff)

	check.Eventually(m, "systemd has booted", func() bool {
		select {
		case <-m.systemd.Done():
			need.Met(m, "a container for systemd", errors.New(console.String()))
		default:
		}
		return m.hasBooted()
	})
}

func (m *machine) hasBooted() bool {
	// Until the script has become systemd, its root is the host's.
	name, _ := os.ReadFile("/proc/" + strconv.Itoa(m.systemd.Pid) + "/comm")
	if string(name) != "systemd\n" {
		return false
	}
	state, _ := m.try("systemctl is-system-running --wait")
	return state == "running" || state == "degraded"
}

// powerOff ends every process of the machine at once.
func (m *machine) powerOff() {
	if m.systemd == nil {
		return
	}
	if m.Failed() {
		m.Log(m.try("journalctl -n 80"))
	}
	_ = m.systemd.Kill()
	_ = m.systemd.Wait() // Both report only that it has ended.
	m.systemd = nil
}

// newCgroup makes a cgroup below the test's own, and removes it when the test ends.
func newCgroup(t *testing.T) *os.File {
	mount := regexp.MustCompile(`(\S+) cgroup2 `).FindStringSubmatch(readFile("/proc/mounts"))
	own := regexp.MustCompile(`(?m)^0::(.*)`).FindStringSubmatch(readFile("/proc/self/cgroup"))
	if mount == nil || own == nil {
		need.Met(t, "cgroup2", errors.New("it is not mounted"))
	}

	dir, err := os.MkdirTemp(mount[1]+own[1], "msf-") //nolint:usetesting // It is a cgroup, and no folder for files.
	need.Met(t, "a cgroup", err)
	t.Cleanup(func() { removeCgroup(t, dir) })
	return check.Close(t, check.Must(os.Open(dir)))
}

// removeCgroup removes a cgroup and those below it, as soon as their processes have ended.
func removeCgroup(t *testing.T, dir string) {
	var groups []string
	err := filepath.WalkDir(dir, func(path string, entry fs.DirEntry, err error) error {
		if err == nil && entry.IsDir() {
			groups = append(groups, path)
		}
		return err
	})
	check.OK(t, err)

	for _, group := range slices.Backward(groups) {
		check.Eventually(t, group+" is empty", func() bool { return os.Remove(group) == nil })
	}
}

func readFile(path string) string {
	return string(check.Must(os.ReadFile(path)))
}

// try runs a script as the machine's root.
func (m *machine) try(script string) (string, error) {
	args := []string{"--all", "--target", strconv.Itoa(m.systemd.Pid), "sh", "-ec", script}
	cmd := exec.Command("nsenter", args...) //nolint:noctx // Clean-ups use it too, after the test's context has ended.
	cmd.Env = []string{"PATH=/usr/local/bin:/usr/sbin:/usr/bin", "LC_ALL=C"}
	output, err := cmd.CombinedOutput()
	return strings.TrimSpace(string(output)), err
}

// run runs commands as the machine's root. Each must succeed.
func (m *machine) run(commands ...string) string {
	m.Helper()
	script := strings.Join(commands, "\n")
	output, err := m.try(script)
	if err != nil {
		m.Fatalf("%s: %v\n%s", script, err, output)
	}
	return output
}

// expectFailure runs a command that must fail.
func (m *machine) expectFailure(command string) {
	m.Helper()
	m.run("if " + command + "; then exit 1; fi")
}

func (m *machine) writeFile(path, text string) {
	check.OK(m, os.MkdirAll(filepath.Dir(m.root+path), 0o755))
	check.OK(m, os.WriteFile(m.root+path, []byte(text), 0o644))
}

func (m *machine) property(unit, name string) string {
	return m.run("systemctl show --value -p " + name + " " + unit)
}

func (m *machine) awaitStatus(unit, text string) {
	m.Helper()
	check.Eventually(m, unit+" says "+text, func() bool {
		return strings.HasPrefix(m.property(unit, "StatusText"), text)
	})
}

func (m *machine) awaitLog(unit, text string) {
	m.Helper()
	check.Eventually(m, unit+" logs "+text, func() bool { return strings.Contains(m.journal(unit), text) })
}

func (m *machine) journal(unit string) string {
	m.Helper()
	return m.run("journalctl -u " + unit)
}

// awaitAutomaticRestart waits until systemd has restarted a unit by itself, for the first time.
func (m *machine) awaitAutomaticRestart(unit string) {
	m.Helper()
	check.Eventually(m, "systemd has started "+unit+" again", func() bool {
		return m.property(unit, "NRestarts") == "1"
	})
}
