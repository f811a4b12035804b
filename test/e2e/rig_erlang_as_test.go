package e2e

import (
	"bufio"
	"fmt"
	"net/netip"
	"os"
	"os/exec"
	"strings"
	"testing"

	"github.com/msf-gateway/msf/test/check"
	"github.com/msf-gateway/msf/test/lab"
	"github.com/msf-gateway/msf/test/need"
	"github.com/msf-gateway/msf/test/netlab"
)

// erlangAS is an AS on Erlang/OTP's diameter that runs one scenario of the folder testdata/as.
type erlangAS struct {
	t       *testing.T
	process *netlab.Process
	input   *os.File
	output  *bufio.Scanner
	// printed is the output that has been read.
	printed strings.Builder
}

// startScenario runs a scenario as as1, toward msfc.
func (r *rig) startScenario(scenario string) *erlangAS {
	return r.startErlangAS(scenario, as1, r.Gateway.At(lab.DiameterPort))
}

// startErlangAS connects with TLS if it is given the files of a certificate, a key and an authority.
func (r *rig) startErlangAS(scenario, host string, to netip.AddrPort, tlsFiles ...string) *erlangAS {
	args := []string{"testdata/as.escript", scenario, host, to.Addr().String(), fmt.Sprint(to.Port())}
	cmd := exec.CommandContext(r.Context(), need.Program(r, "escript"), append(args, tlsFiles...)...)
	stdin, input, err := os.Pipe()
	check.OK(r, err)
	output, stdout, err := os.Pipe()
	check.OK(r, err)
	cmd.Stdin = stdin
	cmd.Stdout = stdout
	cmd.Stderr = stdout

	as := &erlangAS{t: r.T, input: check.Close(r, input), output: bufio.NewScanner(check.Close(r, output))}
	as.process = check.Must(r.AS.Start(cmd))
	check.OK(r, stdin.Close())
	check.OK(r, stdout.Close())
	return as
}

// awaitLine returns the rest of the next line with a prefix. Each wait of a scenario has a time limit, after
// which its output ends.
func (as *erlangAS) awaitLine(prefix string) string {
	as.t.Helper()
	for as.output.Scan() {
		fmt.Fprintln(&as.printed, as.output.Text())
		if rest, ok := strings.CutPrefix(as.output.Text(), prefix); ok {
			return rest
		}
	}
	as.t.Fatalf("the Erlang AS has ended without %q:\n%s", prefix, &as.printed)
	return ""
}

// awaitStep waits until the scenario calls as:step, and returns the step's text. The scenario waits for resume.
func (as *erlangAS) awaitStep(name string) string {
	as.t.Helper()
	return as.awaitLine("step " + name + ": ")
}

func (as *erlangAS) resume() {
	as.t.Helper()
	_, err := as.input.WriteString("\n")
	check.OK(as.t, err)
}

func (as *erlangAS) expectPassed() {
	as.t.Helper()
	as.awaitLine("the scenario has passed")
	check.OK(as.t, as.process.Wait())
}
