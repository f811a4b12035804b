package e2e

import (
	"bufio"
	"fmt"
	"io"
	"os"
	"os/exec"
	"strings"
	"testing"

	"github.com/msf-gateway/msf/test/check"
	"github.com/msf-gateway/msf/test/lab"
	"github.com/msf-gateway/msf/test/need"
	"github.com/msf-gateway/msf/test/netlab"
)

// erlangScript is a running script of the folder testdata, with which a test exchanges lines. Each wait
// of a script has a time limit, after which its output ends.
type erlangScript struct {
	t       *testing.T
	name    string
	process *netlab.Process
	input   io.Writer
	output  *bufio.Scanner
}

func startErlangScript(t *testing.T, host lab.Node, name string, args ...string) *erlangScript {
	stdin, input, err := os.Pipe()
	check.OK(t, err)
	output, stdout, err := os.Pipe()
	check.OK(t, err)
	script := &erlangScript{t: t, name: name}
	script.input = check.Close(t, input)
	script.output = bufio.NewScanner(check.Close(t, output))

	args = append([]string{"testdata/" + name}, args...)
	cmd := exec.CommandContext(t.Context(), need.Program(t, "escript"), args...)
	cmd.Stdin = stdin
	cmd.Stdout = stdout
	cmd.Stderr = t.Output()
	script.process = check.Must(host.Start(cmd))
	check.OK(t, stdin.Close())
	check.OK(t, stdout.Close())

	t.Cleanup(func() {
		t.Log(name, "has ended:", script.process.Wait())
		for script.output.Scan() {
			t.Log(script.output.Text())
		}
	})
	return script
}

// nextLine fails the test if the output has ended. awaited says what the test has been waiting for.
func (s *erlangScript) nextLine(awaited string) string {
	s.t.Helper()
	if !s.output.Scan() {
		s.t.Fatalf("%s has ended without %q", s.name, awaited)
	}
	s.t.Logf("%s: %s", s.name, s.output.Text())
	return s.output.Text()
}

func (s *erlangScript) expectLine(want string) {
	s.t.Helper()
	check.Equal(s.t, "the next line of "+s.name, s.nextLine(want), want)
}

// awaitLine returns the rest of the next line with a prefix.
func (s *erlangScript) awaitLine(prefix string) string {
	s.t.Helper()
	for {
		if rest, ok := strings.CutPrefix(s.nextLine(prefix), prefix); ok {
			return rest
		}
	}
}

func (s *erlangScript) writeLine(line string) {
	s.t.Helper()
	_, err := fmt.Fprintln(s.input, line)
	check.OK(s.t, err)
}
