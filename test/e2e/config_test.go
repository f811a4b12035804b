package e2e

import (
	"bytes"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"syscall"
	"testing"

	"github.com/msf-gateway/msf/msfc/mb2"
	"github.com/msf-gateway/msf/test/check"
	"github.com/msf-gateway/msf/test/lab"
	"github.com/msf-gateway/msf/test/need"
	"github.com/msf-gateway/msf/test/standin"
)

func writeFile(t *testing.T, name string, content []byte) string {
	path := filepath.Join(t.TempDir(), name)
	check.OK(t, os.WriteFile(path, content, 0o600))
	return path
}

// runAsWritten runs two files that use the lab's addresses and the default folders,
// each in a mount namespace that gives it those folders.
func (r *rig) runAsWritten(msfc, msfu []byte) {
	t := r.T
	for d, config := range map[*lab.Daemon][]byte{r.MSFC: msfc, r.MSFU: msfu} {
		const script = `mount -t tmpfs none /var/lib && mount -t bpf none /sys/fs/bpf && exec "$0" --config "$1"`
		cmd := exec.Command("sh", "-c", script, filepath.Join(binDir, d.Name), writeFile(t, d.Name+".yaml", config)) //nolint:noctx // The lab ends it.
		cmd.Stderr = t.Output()
		cmd.SysProcAttr = &syscall.SysProcAttr{Unshareflags: syscall.CLONE_NEWNS}
		d.Process = check.Must(r.Gateway.Start(cmd))
	}
	check.OK(t, r.MSFC.Await(t.Context(), "/readyz"))
}

func runsAsWritten(t *testing.T, msfc, msfu []byte) {
	r := newRig(t).needHosts()
	r.runAsWritten(msfc, msfu)
	b := r.connect(as1).up(1)
	multicast := check.Close(t, check.Must(r.JoinSiteB(b.TMGI)))
	r.carries(b.Address)
	check.Equal(t, "at site B", multicast.Await(t.Context(), 20, check.Patience).Intact, 20)
	check.Equal(t, "the engine", check.Must(r.Engine(t.Context())), "xdp")
}

func TestTheDesignsExample(t *testing.T) {
	files := regexp.MustCompile("(?s)```yaml\n(.*?)```").FindAllSubmatch(need.Shared(t, "design.md"), -1)
	runsAsWritten(t, files[0][1], files[1][1])
}

func TestTheExamplesInDeploy(t *testing.T) {
	read := func(name string) []byte { return check.Must(os.ReadFile(filepath.Join(need.Root(), "deploy", name))) }
	runsAsWritten(t, read("msfc.yaml"), read("msfu.yaml"))
}

func TestTheExampleWithACore(t *testing.T) {
	r := newRig(t).needHosts()
	g := check.Must(r.AddFiveG(standin.Options{}))
	read := func(name string) []byte { return check.Must(os.ReadFile(filepath.Join(need.Root(), "deploy", name))) }
	r.runAsWritten(bytes.ReplaceAll(read("msfc-core.yaml"), []byte("areas.csv"), []byte(filepath.Join(need.Root(), "deploy", "areas.csv"))), read("msfu.yaml"))
	as := r.connect(as1)
	b := as.up(1, 2)
	check.Equal(t, "the event", as.event(), mb2.EventActivated)
	check.Equal(t, "the area", g.Sessions()[0].Area.Places(), []string{"000001", "000002", "000003/00000A001", "000003/00000A002"})
	r.heard(g, b.Address, lab.Announced())
}

func TestABadFileGetsItsNameLineAndCause(t *testing.T) {
	t.Parallel()
	for _, c := range []struct{ program, content, want string }{
		{"msfc", "plmn: 001-01\ndiameter:\n  peers:\n    - {host: a, form: [192.0.2.1]}\n", `:4: diameter.peers[0]: unknown key "form"; did you mean "from"?`},
		{"msfu", "engine: xdp\nmb2u: {address: 192.0.2.1, ports: 30000-20000}\n", `:2: mb2u.ports: the range "30000-20000" ends before it starts`},
	} {
		path := writeFile(t, "bad.yaml", []byte(c.content))
		for _, args := range [][]string{{"--config", path}, {"check", "--config", path}} {
			cmd := exec.CommandContext(t.Context(), filepath.Join(binDir, c.program), args...)
			output, _ := cmd.CombinedOutput()
			check.Contains(t, string(output), path+c.want)
			check.Equal(t, "the exit status", cmd.ProcessState.ExitCode(), 2)
		}
	}
}
