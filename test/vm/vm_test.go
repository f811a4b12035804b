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
	"strings"
	"testing"
	"time"

	"github.com/msf-gateway/msf/test/check"
	"github.com/msf-gateway/msf/test/guest"
	"github.com/msf-gateway/msf/test/need"
)

var only = flag.String("only", "", "run just the tests of test/hosts and dataplane that match this `PATTERN`")

// suite is a test program of the guest's.
type suite struct {
	program string
	// tests must each pass. With all, the program's other tests run too.
	tests []string
	all   bool
}

var (
	hostTests = []string{
		"TestMediaCrossesVirtioNICsInXDP", "TestABondWithoutXDPCrashesNothing", "TestAnActiveBackupBondForwardsOnceAndFailsOver",
		"TestIPsecThatIsAddedUnderACall", "TestALegStaysInTheVRFOfItsSource",
	}
	packetTests   = []string{"TestVLANsInAndOut", "TestBothEnginesRouteAsASocketDoes"}
	netlinkTests  = []string{"TestOnlyChangesThatMatterAreReported"}
	endToEndTests = []string{
		"TestABearersLifeOverSCTP", "TestEverythingOverIPv6", "TestXDPLosesNothingWhileMSFURestarts", "TestXDPLosesNothingInAnUpgrade",
		"TestMSFUResumesEveryLegByItself", "TestMSFURaisesAnAddressOnlyWhenToldTo", "TestAClockStepExpiresNothing",
		"TestBehindNATServersAreToldThePublicAddress", "TestATargetsSourceIsFollowedOnReloadAndResumed",
	}
)

// suitesFor leaves less out of a short run on the older kernel, whose verifier is the stricter.
func suitesFor(version string) []suite {
	switch {
	case !testing.Short():
		return []suite{{"hosts", hostTests, true}, {"dataplane", packetTests, true}, {"route", netlinkTests, true}, {"e2e", endToEndTests, false}}
	case version == "6.1":
		return []suite{{"hosts", hostTests, false}, {"dataplane", packetTests, true}, {"e2e", endToEndTests, false}}
	}
	return []suite{{"hosts", hostTests, false}, {"dataplane", packetTests, false}}
}

// command shows what a test has logged only if it fails, since the console is slow.
func command(program, pattern string) string {
	const filter = `/^=== |^ +--- PASS/ { next }
		/^--- FAIL/ { printf "%s", logged }
		/^--- / { logged = "" }
		/^--- |--- FAIL|measured:|^The suite/ { print; fflush(); next }
		{ logged = logged $0 "\n" }
		END { printf "%s", logged }`
	run := fmt.Sprintf("%[1]s.test -test.v -test.parallel 1 -test.timeout 30m -test.run '%s' 2>&1 && echo The suite %[1]s passed.", program, pattern)
	return fmt.Sprintf("(%s) | awk '%s'\n", run, filter)
}

// planFor returns the guest's script, and what its console must show.
func planFor(version string) (script string, expected []string) {
	expected = []string{"Linux " + version + "."}
	if *only != "" {
		return command("hosts", *only) + command("dataplane", *only), append(expected, "The suite hosts passed.", "The suite dataplane passed.", "--- PASS")
	}
	script = "msflab demo --scenario paused\n"
	expected = append(expected, "100 intact: site A", "100 intact: site B, multicast", "engine      xdp")
	for _, s := range suitesFor(version) {
		pattern := "^(" + strings.Join(s.tests, "|") + ")$"
		if s.all {
			pattern = "."
		}
		script += command(s.program, pattern)
		expected = append(expected, "The suite "+s.program+" passed.")
		for _, name := range s.tests {
			expected = append(expected, "--- PASS: "+name)
		}
	}
	return script, expected
}

// kernelFault matches what Linux prints for a bug, whether or not it survives that.
var kernelFault = regexp.MustCompile(`Kernel panic|BUG: |WARNING: CPU|Call Trace:`)

func TestOnDebiansKernels(t *testing.T) {
	qemu := need.Program(t, "qemu-system-x86_64")
	root := newRoot(t)
	for _, version := range []string{"6.1", "6.12"} {
		t.Run(version, func(t *testing.T) {
			dir := filepath.Join(os.Getenv("MSF_VM_KERNELS"), version)
			kernels := check.Must(filepath.Glob(filepath.Join(dir, "boot", "vmlinuz-*")))
			if len(kernels) != 1 {
				t.Fatalf("no kernel in $MSF_VM_KERNELS/%s; run make test-vm", version)
			}
			script, expected := planFor(version)
			// The quiet console leaves out the kernel's warnings.
			script += "dmesg | grep -A 30 -e 'WARNING: CPU' -e 'BUG: '\n"
			console := run(t, qemu, kernels[0], newImage(t, root, dir, script))
			check.Equal(t, "what the kernel said of a fault", kernelFault.FindString(console), "")
			for _, text := range expected {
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
	for lines := bufio.NewScanner(output); lines.Scan(); {
		line := plain.Replace(lines.Text())
		console.WriteString(line + "\n")
		// The cables are meant to lead nowhere else.
		if !strings.Contains(line, "is not connected to host network") {
			_, _ = fmt.Fprintln(t.Output(), line) // It goes to the test's own log.
		}
	}
	check.OK(t, cmd.Wait())
	return console.String()
}
