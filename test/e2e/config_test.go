package e2e

import (
	"fmt"
	"os/exec"
	"path/filepath"
	"strings"
	"syscall"
	"testing"

	"github.com/msf-gateway/msf/msfc/mb2"
	"github.com/msf-gateway/msf/test/check"
	"github.com/msf-gateway/msf/test/lab"
	"github.com/msf-gateway/msf/test/standin"
)

// startWithFiles runs msfc and msfu with files that use the lab's addresses and the default
// folders. Each program gets a mount namespace in which those folders are empty.
func (r *rig) startWithFiles(msfcConfig, msfuConfig string) {
	r.startWithFile(r.MSFU, msfuConfig)
	r.startWithFile(r.MSFC, msfcConfig)
	r.awaitReady(r.MSFC)
}

func (r *rig) startWithFile(daemon *lab.Daemon, config string) {
	const script = `mount -t tmpfs none /var/lib && mount -t bpf none /sys/fs/bpf && exec "$0" --config "$1"`
	binary := filepath.Join(binDir, daemon.Name)
	file := writeTempFile(r, daemon.Name+".yaml", config)
	cmd := exec.Command("sh", "-c", script, binary, file) //nolint:noctx // The lab ends it.
	cmd.Stderr = r.Output()
	cmd.SysProcAttr = &syscall.SysProcAttr{Unshareflags: syscall.CLONE_NEWNS}
	daemon.Process = check.Must(r.Gateway.Start(cmd))
}

func expectFilesCarryACall(t *testing.T, msfcConfig, msfuConfig string) {
	r := newNamespaceRig(t)
	r.startWithFiles(msfcConfig, msfuConfig)
	bearer := r.connect(as1).activate(1)

	siteB := r.listenAtSiteB(bearer.TMGI)
	r.expectVoiceAtSiteA(bearer.Address)
	expectReceived(t, "at site B", siteB, samplePackets)
	r.expectEngine("xdp")
}

// Operators' files have these keys, so no release may rename or drop one.
func TestFilesWithTheStableKeys(t *testing.T) {
	expectFilesCarryACall(t, readFile("testdata/stable-keys/msfc.yaml"), readFile("testdata/stable-keys/msfu.yaml"))
}

func TestTheExamplesInDeploy(t *testing.T) {
	expectFilesCarryACall(t, readDeployFile("msfc.yaml"), readDeployFile("msfu.yaml"))
}

func TestTheExampleWithACore(t *testing.T) {
	r := newNamespaceRig(t)
	core := check.Must(r.AddFiveG(standin.Options{}))
	msfcConfig := strings.ReplaceAll(readDeployFile("msfc-core.yaml"), "areas.csv", deployPath("areas.csv"))
	r.startWithFiles(msfcConfig, readDeployFile("msfu.yaml"))

	as := r.connect(as1)
	bearer := as.activate(1, 2)
	as.expectEvent(mb2.EventActivated)
	wantArea := []string{"000001", "000002", "000003/00000A001", "000003/00000A002"}
	check.Equal(t, "the area", core.Sessions()[0].Area.Places(), wantArea)
	r.expectVoiceOn5G(core, bearer.Address, lab.Announced())
}

func TestTheExampleWithLTE(t *testing.T) {
	r := newNamespaceRig(t)
	lte := check.Must(r.AddLTE(""))
	r.startWithFiles(readDeployFile("msfc-lte.yaml"), readDeployFile("msfu.yaml"))

	bearer := r.connect(as1).activate(1, 2)
	check.Equal(t, "the TMGI", bearer.TMGI.String(), "800000-001-01")
	check.Equal(t, "its frequencies", fmt.Sprint(bearer.RadioFrequencies), "[5330]")
	r.expectVoiceOnLTE(lte, bearer.Address)
}

func TestABadFileGetsItsNameLineAndCause(t *testing.T) {
	t.Parallel()
	cases := []struct{ program, content, want string }{
		{
			program: "msfc",
			content: "plmn: 001-01\ndiameter:\n  peers:\n    - {host: a, form: [192.0.2.1]}\n",
			want:    `:4: diameter.peers[0]: unknown key "form"; did you mean "from"?`,
		},
		{
			program: "msfu",
			content: "engine: xdp\nmb2u: {address: 192.0.2.1, ports: 30000-20000}\n",
			want:    `:2: mb2u.ports: the range "30000-20000" ends before it starts`,
		},
	}
	for _, test := range cases {
		path := writeTempFile(t, "bad.yaml", test.content)
		check.Contains(t, expectUsageError(t, test.program, "--config", path), path+test.want)
		check.Contains(t, expectUsageError(t, test.program, "check", "--config", path), path+test.want)
	}
}

// expectUsageError runs a program that must exit with status 2, and returns its output.
func expectUsageError(t *testing.T, program string, args ...string) string {
	t.Helper()
	output, err := exec.CommandContext(t.Context(), filepath.Join(fastBinDir, program), args...).CombinedOutput()
	check.Equal(t, "the exit status after\n"+string(output), exitStatus(t, err), 2)
	return string(output)
}
