//go:build vm

// Package vm runs tests on Debian's kernels under QEMU, with emulated NICs. Bonds, VRFs and
// modules are tried only there. `make test-vm` unpacks the kernels into $MSF_VM_KERNELS.
package vm

import (
	"bufio"
	"context"
	"flag"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/msf-gateway/msf/test/check"
	"github.com/msf-gateway/msf/test/guest"
	"github.com/msf-gateway/msf/test/need"
)

var only = flag.String("only", "", "run just the tests of test/hosts and dataplane that match this `PATTERN`")

// suite is a test program that runs in the guest.
type suite struct {
	program string
	// required are the tests that must be seen to pass.
	required []string
	// whole runs the program's other tests too.
	whole bool
}

var (
	kernelVersions = []string{"6.1", "6.12"}

	hostTests = []string{
		"TestMediaCrossesVirtioNICsInXDP",
		"TestABondWithoutXDPCrashesNothing",
		"TestAnActiveBackupBondForwardsOnceAndFailsOver",
		"TestIPsecThatIsAddedUnderACall",
		"TestALegStaysInTheVRFOfItsSource",
	}
	packetTests   = []string{"TestVLANsInAndOut", "TestBothEnginesRouteAsASocketDoes"}
	netlinkTests  = []string{"TestOnlyChangesThatMatterAreReported"}
	endToEndTests = []string{
		"TestABearersLifeOverSCTP",
		"TestEverythingOverIPv6",
		"TestXDPLosesNothingWhileMSFURestarts",
		"TestXDPLosesNothingInAnUpgrade",
		"TestMSFUResumesEveryLegByItself",
		"TestMSFURaisesAnAddressOnlyWhenToldTo",
		"TestAClockStepExpiresNothing",
		"TestBehindNATServersAreToldThePublicAddress",
		"TestATargetsSourceIsFollowedOnReloadAndResumed",
	}
)

// hostSuites returns the suites that run the real programs on a kernel. A brief run of the dataplane is not worth
// a guest of its own, and so is among them.
func hostSuites(version string) []suite {
	hosts := suite{program: "hosts", required: hostTests, whole: !testing.Short()}
	endToEnd := suite{program: "e2e", required: endToEndTests}
	if isBrief(version) {
		return []suite{hosts, {program: "dataplane", required: packetTests}}
	}
	return []suite{hosts, endToEnd}
}

// dataplaneSuites returns the suites that test the engines by themselves.
func dataplaneSuites() []suite {
	dataplane := suite{program: "dataplane", required: packetTests, whole: true}
	route := suite{program: "route", required: netlinkTests, whole: true}
	if testing.Short() {
		return []suite{dataplane}
	}
	return []suite{dataplane, route}
}

// isBrief reports whether a kernel gets only the fewest tests. A short run leaves less out on the older kernel,
// whose BPF verifier is the stricter one.
func isBrief(version string) bool { return testing.Short() && version != "6.1" }

// onlyFailuresLogs is an awk program that passes what a test has logged only if the test fails,
// since the guest's console is slow.
const onlyFailuresLogs = `/^=== |^ +--- PASS/ { next }
	/^--- FAIL/ { printf "%s", logged }
	/^--- / { logged = "" }
	/^--- |--- FAIL|measured:|^The suite/ { print; fflush(); next }
	{ logged = logged $0 "\n" }
	END { printf "%s", logged }`

// command returns the line of the guest's script that runs the matching tests of a program.
func command(program, pattern string) string {
	run := fmt.Sprintf("%s.test -test.v -test.parallel 1 -test.timeout 30m -test.run '%s'", program, pattern)
	return fmt.Sprintf("(%s 2>&1 && echo %s) | awk '%s'\n", run, passed(program), onlyFailuresLogs)
}

// passed is what the console shows when a program's tests have passed.
func passed(program string) string {
	return "The suite " + program + " passed."
}

// plan is a guest's script, and what its console must show.
type plan struct {
	script   string
	expected []string
}

func (p plan) with(suites []suite) plan {
	for _, s := range suites {
		pattern := "^(" + strings.Join(s.required, "|") + ")$"
		if s.whole {
			pattern = "."
		}
		p.script += command(s.program, pattern)
		p.expected = append(p.expected, passed(s.program))
		for _, name := range s.required {
			p.expected = append(p.expected, "--- PASS: "+name)
		}
	}
	return p
}

// kernelFault matches what Linux prints for a bug, whether or not it survives that.
var kernelFault = regexp.MustCompile(`Kernel panic|BUG: |WARNING: CPU|Call Trace:`)

// The two tests run side by side, since a guest keeps only one core busy.

func TestOnDebiansKernels(t *testing.T) {
	onKernels(t, kernelVersions, func(version string) plan {
		if *only != "" {
			return plan{
				script:   command("hosts", *only) + command("dataplane", *only),
				expected: []string{passed("hosts"), passed("dataplane"), "--- PASS"},
			}
		}
		demo := plan{
			script:   "msflab demo --scenario paused\n",
			expected: []string{"100 intact: site A", "100 intact: site B, multicast", "engine      xdp"},
		}
		return demo.with(hostSuites(version))
	})
}

func TestTheDataplaneOnDebiansKernels(t *testing.T) {
	if *only != "" {
		return // The other test's guest runs all that matches.
	}
	versions := slices.DeleteFunc(slices.Clone(kernelVersions), isBrief)
	onKernels(t, versions, func(string) plan { return plan{}.with(dataplaneSuites()) })
}

func onKernels(t *testing.T, versions []string, planFor func(version string) plan) {
	t.Parallel()
	qemu := need.Program(t, "qemu-system-x86_64")
	root := newRoot(t)
	for _, version := range versions {
		t.Run(version, func(t *testing.T) {
			dir := filepath.Join(os.Getenv("MSF_VM_KERNELS"), version)
			kernels := check.Must(filepath.Glob(filepath.Join(dir, "boot", "vmlinuz-*")))
			if len(kernels) != 1 {
				t.Fatalf("no kernel in $MSF_VM_KERNELS/%s; run make test-vm", version)
			}
			p := planFor(version)
			// The quiet console leaves out the kernel's warnings.
			script := p.script + "dmesg | grep -A 30 -e 'WARNING: CPU' -e 'BUG: '\n"
			image := newImage(t, root, dir, script)
			console := run(t, qemu, kernels[0], image)
			check.Equal(t, "what the kernel said of a fault", kernelFault.FindString(console), "")
			for _, text := range append(p.expected, "Linux "+version+".") {
				if !strings.Contains(console, text) {
					t.Errorf("the console does not show %q", text)
				}
			}
		})
	}
}

// run boots a guest, logs its console as it comes, and returns all of that.
func run(t *testing.T, qemu, kernel, image string) string {
	monitor := filepath.Join(t.TempDir(), "monitor")
	arguments := []string{
		"-nodefaults", "-display", "none", "-no-reboot", "-m", "2048", "-smp", "2",
		"-kernel", kernel, "-initrd", image, "-append", "console=ttyS0 quiet panic=-1", "-serial", "stdio",
		"-chardev", "socket,id=monitor,server=on,wait=off,path=" + monitor, "-mon", "monitor",
		"-chardev", "socket,id=to-monitor,path=" + monitor, "-serial", "chardev:to-monitor",
	}
	for _, cable := range guest.Cables() {
		arguments = append(arguments, cable.Arguments()...)
	}
	ctx, cancel := context.WithTimeout(t.Context(), 40*time.Minute)
	defer cancel()
	cmd := exec.CommandContext(ctx, qemu, arguments...)
	output := check.Must(cmd.StdoutPipe())
	cmd.Stderr = cmd.Stdout
	check.OK(t, cmd.Start())
	var console strings.Builder
	// The firmware's escape sequences would clear the terminal.
	plain := strings.NewReplacer("\r", "", "\x1b", "")
	lines := bufio.NewScanner(output)
	for lines.Scan() {
		line := plain.Replace(lines.Text())
		console.WriteString(line + "\n")
		// QEMU warns of each cable that has no way out, which is how they are meant to be.
		if !strings.Contains(line, "is not connected to host network") {
			_, _ = fmt.Fprintln(t.Output(), line) // It goes to the test's own log.
		}
	}
	check.OK(t, cmd.Wait())
	return console.String()
}
