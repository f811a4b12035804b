//go:build install

// Package install tests MSF as its users get it: from a package, a tarball or a git URL.
// `make test-install` runs it.
//
// install_test.go builds and unpacks the packages. units_test.go runs them under a real systemd,
// in the container that machine_test.go boots.
package install

import (
	"debug/elf"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"runtime"
	"slices"
	"strings"
	"testing"

	"github.com/msf-gateway/msf/test/check"
	"github.com/msf-gateway/msf/test/need"
)

const (
	olderVersion = "1.0.0~rc1"
	newerVersion = "1.0.0"
)

var programs = []string{"msfc", "msfu", "msfctl", "msflab", "msfmcx"}

// shell runs a script in a folder, with more variables in its environment.
func shell(t *testing.T, dir, script string, variables ...string) string {
	t.Helper()
	cmd := exec.CommandContext(t.Context(), "sh", "-ec", script)
	cmd.Dir = dir
	cmd.Env = append(os.Environ(), variables...)
	output, err := cmd.CombinedOutput()
	if err != nil {
		t.Fatalf("%s: %v\n%s", script, err, output)
	}
	return strings.TrimSpace(string(output))
}

// expectProgramsRun runs the programs in a folder, with no Go toolchain to fall back on.
func expectProgramsRun(t *testing.T, binDir, version string) {
	t.Helper()
	for _, name := range programs {
		output := shell(t, t.TempDir(), name+" --version", "PATH="+binDir)
		check.Contains(t, output, name+" version "+version)
	}
	output := shell(t, t.TempDir(), "msflab demo", "PATH="+binDir)
	check.Contains(t, output, "100 packets, 100 intact: site A", "100 packets, 100 intact: site B")
}

func TestGoInstallFromAGitURL(t *testing.T) {
	t.Parallel()
	// The repository is made here, so that it has what is not committed yet and nothing that git ignores.
	const script = `
		git init -q --bare origin
		git="git --git-dir=$PWD/origin -c user.name=test -c user.email=test@example.invalid -c commit.gpgsign=false"
		(cd "$SOURCE"; $git --work-tree=. add -A; $git --work-tree=. commit -q -m test; $git tag v0.9.0)
		git clone -q "file://$PWD/origin" msf
		(cd msf; go install ./cmd/...)
		rm -rf msf origin`
	dir := t.TempDir()
	binDir := filepath.Join(dir, "bin")
	// The flags are those of the packages, so that the two share what is compiled.
	shell(t, dir, script, "SOURCE="+need.Root(), "GOBIN="+binDir, "GOFLAGS=-trimpath", "CGO_ENABLED=0")
	expectProgramsRun(t, binDir, "v0.9.0")
}

func TestPackages(t *testing.T) {
	t.Parallel()
	need.Program(t, "dpkg-deb")
	dist := t.TempDir()
	for _, version := range []string{olderVersion, newerVersion} {
		const build = `make package VERSION=$V ARCHES=$A DIST="$D"`
		shell(t, need.Root(), build, "V="+version, "A="+runtime.GOARCH, "D="+dist)
		shell(t, dist, "sha256sum --check SHA256SUMS")
	}

	t.Run("dpkg", func(t *testing.T) { testDebianPackage(t, dist) })
	t.Run("tarball", func(t *testing.T) { testTarball(t, dist) })
	underSystemd := map[string]func(*machine){
		"a call outlives restarts and an upgrade": testRestartsAndUpgradeUnderACall,
		"the tarball's units":                     testTarballUnits,
		"each capability is needed":               testEachCapabilityIsNeeded,
		"sockets and a floating address":          testSocketsAndFloatingAddress,
		"started is not ready":                    testStartedIsNotReady,
		"a crash is restarted":                    testRestartAfterACrash,
		"systemd accepts the units":               testSystemdAcceptsTheUnits,
	}
	for name, test := range underSystemd {
		t.Run(name, func(t *testing.T) { test(newMachine(t, dist)) })
	}
}

func testDebianPackage(t *testing.T, dist string) {
	t.Parallel()
	const install = `
		mkdir -p var/lib/dpkg
		PATH=$PATH:/usr/sbin:/sbin
		dpkg --root="$PWD" --log=/dev/null --force-script-chrootless --force-not-root -i "$D"/msf_"$V"_*.deb`
	root := t.TempDir()
	shell(t, root, install, "D="+dist, "V="+newerVersion)

	check.Contains(t, shell(t, root, "cat etc/passwd"), "msfc:", "msfu:", "msfmcx:")
	check.Equal(t, "files that differ from their sums", shell(t, root, `dpkg --root="$PWD" --verify msf`), "")
	expectCompleteInstallation(t, root+"/usr", "/usr")
}

func testTarball(t *testing.T, dist string) {
	t.Parallel()
	dir := t.TempDir()
	shell(t, dir, `tar -xf "$D"/msf-"$V"-linux-*.tar.gz --strip-components=1`, "D="+dist, "V="+newerVersion)
	expectCompleteInstallation(t, dir, "/usr/local")
}

// expectCompleteInstallation checks a folder that stands for a prefix, such as /usr.
func expectCompleteInstallation(t *testing.T, dir, prefix string) {
	expectProgramsRun(t, dir+"/bin", newerVersion)
	need.Program(t, "groff")
	for _, name := range programs {
		check.Equal(t, name+" needs a dynamic loader", needsLoader(filepath.Join(dir, "bin", name)), false)

		renderManPage := "zcat share/man/man1/" + name + ".1.gz | groff -man -Tascii -P-cbou -ww"
		check.Equal(t, "groff's warnings", shell(t, dir, renderManPage+" -z"), "")
		check.Contains(t, shell(t, dir, renderManPage), name+" - ", "--version", "MSF "+newerVersion)

		showCompletion := fmt.Sprintf("bash -c '. share/bash-completion/completions/%s; complete -p %[1]s'", name)
		check.Contains(t, shell(t, dir, showCompletion), "__start_"+name)
	}

	check.Contains(t, shell(t, dir, "zcat share/man/man1/msfctl.1.gz"), ".SS msfctl mb2 activate", `\-\-token\-file`)
	check.Contains(t, shell(t, dir, "cat lib/systemd/system/msfu.service"), "ExecStart="+prefix+"/bin/msfu ")
	shell(t, dir, "for name in msfc msfu msfmcx; do bin/$name check --config share/msf/$name.yaml; done")
	shell(t, dir+"/share/doc/msf", `
		ls README.md docs/reference/msfc.md third-party/go/LICENSE
		ls deploy/grafana/*.json deploy/prometheus/*.y*ml`)
}

func needsLoader(path string) bool {
	executable := check.Must(elf.Open(path))
	defer executable.Close()
	return slices.ContainsFunc(executable.Progs, func(header *elf.Prog) bool { return header.Type == elf.PT_INTERP })
}

func TestABadVersionIsRefused(t *testing.T) {
	t.Parallel()
	for _, version := range []string{"v1.0", "1.0 beta", "1.0/x"} {
		output := shell(t, need.Root(), "if make package; then exit 1; fi", "VERSION="+version, "DIST="+t.TempDir())
		check.Contains(t, output, "must start with a digit")
	}
}
