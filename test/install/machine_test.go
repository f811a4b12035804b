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
	// packages appears as /packages.
	packages string
	systemd  *netlab.Process
}

func newMachine(t *testing.T, packages string) *machine {
	t.Parallel()
	need.Program(t, "systemctl")
	need.Met(t, "network namespaces", netlab.Available())
	// The lab starts neither program.
	l := check.Close(t, check.Must(lab.New(t.Context(), lab.Options{Binaries: lab.Binaries{MSFC: "msfc", MSFU: "msfu"}})))
	m := &machine{T: t, Lab: l, root: t.TempDir(), packages: packages}
	m.boot()
	return m
}

func (m *machine) boot() {
	var console strings.Builder
	cmd := exec.Command("./boot", m.root, m.packages) //nolint:noctx // powerOff ends it.
	cmd.Stdout = &console
	cmd.Stderr = &console
	cmd.SysProcAttr = &syscall.SysProcAttr{
		Cloneflags:  syscall.CLONE_NEWPID | syscall.CLONE_NEWNS | syscall.CLONE_NEWUTS | syscall.CLONE_NEWIPC | syscall.CLONE_NEWCGROUP,
		UseCgroupFD: true, CgroupFD: int(newCgroup(m.T).Fd()),
	}
	m.systemd = check.Must(m.Gateway.Start(cmd))
	m.Cleanup(m.powerOff)
	check.Eventually(m, "systemd has booted", func() bool {
		select {
		case <-m.systemd.Done():
			need.Met(m, "a container for systemd", errors.New(console.String()))
		default:
		}
		// Until the script has become systemd, its root is the host's.
		name, _ := os.ReadFile("/proc/" + strconv.Itoa(m.systemd.Pid) + "/comm")
		if string(name) != "systemd\n" {
			return false
		}
		state, _ := m.try("systemctl is-system-running --wait")
		return state == "running" || state == "degraded"
	})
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

// newCgroup makes one below the test's own.
func newCgroup(t *testing.T) *os.File {
	mount := regexp.MustCompile(`(\S+) cgroup2 `).FindSubmatch(check.Must(os.ReadFile("/proc/mounts")))
	own := regexp.MustCompile(`(?m)^0::(.*)`).FindSubmatch(check.Must(os.ReadFile("/proc/self/cgroup")))
	if mount == nil || own == nil {
		need.Met(t, "cgroup2", errors.New("it is not mounted"))
	}
	dir, err := os.MkdirTemp(string(mount[1])+string(own[1]), "msf-") //nolint:usetesting // It is a cgroup, and no folder for files.
	need.Met(t, "a cgroup", err)
	t.Cleanup(func() {
		var groups []string
		check.OK(t, filepath.WalkDir(dir, func(path string, entry fs.DirEntry, err error) error {
			if err == nil && entry.IsDir() {
				groups = append(groups, path)
			}
			return err
		}))
		for _, group := range slices.Backward(groups) {
			check.Eventually(t, group+" is empty", func() bool { return os.Remove(group) == nil })
		}
	})
	return check.Close(t, check.Must(os.Open(dir)))
}

// try runs a script as the machine's root.
func (m *machine) try(script string) (string, error) {
	cmd := exec.Command("nsenter", "--all", "--target", strconv.Itoa(m.systemd.Pid), "sh", "-ec", script) //nolint:noctx // It is also for clean-ups.
	cmd.Env = []string{"PATH=/usr/local/bin:/usr/sbin:/usr/bin", "LC_ALL=C"}
	output, err := cmd.CombinedOutput()
	return strings.TrimSpace(string(output)), err
}

func (m *machine) run(script string) string {
	m.Helper()
	output, err := m.try(script)
	if err != nil {
		m.Fatalf("%s: %v\n%s", script, err, output)
	}
	return output
}

func (m *machine) write(path, text string) {
	check.OK(m, os.MkdirAll(filepath.Dir(m.root+path), 0o755))
	check.OK(m, os.WriteFile(m.root+path, []byte(text), 0o644))
}

func (m *machine) property(unit, name string) string {
	return m.run("systemctl show --value -p " + name + " " + unit)
}

func (m *machine) awaitStatus(unit, words string) {
	m.Helper()
	check.Eventually(m, unit+" says "+words, func() bool { return strings.HasPrefix(m.property(unit, "StatusText"), words) })
}

func (m *machine) awaitLog(unit, words string) {
	m.Helper()
	check.Eventually(m, unit+" logs "+words, func() bool { return strings.Contains(m.run("journalctl -u "+unit), words) })
}
