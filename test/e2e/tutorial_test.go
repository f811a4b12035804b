package e2e

import (
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"strings"
	"testing"

	"github.com/msf-gateway/msf/test/check"
	"github.com/msf-gateway/msf/test/need"
)

var (
	codeBlock = regexp.MustCompile("(?s)```(\\w+)\n(.*?)```")
	// linesToPaste are those that `msflab up` prints for the second terminal.
	linesToPaste = regexp.MustCompile(`(?m)^  (export|mb2\(\)) .*\n`)
	msfcFile     = regexp.MustCompile(`\S+/msfc\.yaml`)
	targetsInLab = regexp.MustCompile(`(?m)^targets:\n( +- .*\n)+`)
)

// The test does what a reader does. It types each command of the tutorial, and makes each edit.
func TestTheTutorialShowsWhatHappens(t *testing.T) {
	t.Parallel()
	needNamespaces(t)
	need.Program(t, "nsenter")
	page := check.Must(os.ReadFile(filepath.Join(need.Root(), "docs", "tutorial", "first-call.md")))
	_, afterStart, _ := strings.Cut(string(page), "\n## 2. ")
	run := startMSFLab(t, "up")
	run.awaitOutput("Ctrl-C")

	for _, block := range codeBlock.FindAllStringSubmatch(afterStart, -1) {
		language := block[1]
		content := block[2]
		switch language {
		case "console":
			run.typeCommands(content)
		case "yaml":
			run.editTargets(content)
		case "text":
			run.awaitOutput(content)
		}
	}

	check.OK(t, run.cmd.Process.Signal(os.Interrupt))
	run.expectExit(0, "the LTE radio has received 50 packets of voice, and the 5G radio 100")
}

// typeCommands runs each command of a transcript, and expects the output that follows it there.
func (r *msflabRun) typeCommands(transcript string) {
	for _, step := range strings.Split(transcript, "$ ")[1:] {
		command, want, _ := strings.Cut(step, "\n")
		if command != "msfctl targets" {
			check.Equal(r, command, r.inSecondTerminal(command), want)
			continue
		}
		// A reader types slowly enough for a new target to connect first.
		check.Eventually(r, "the targets to be\n"+want, func() bool { return r.inSecondTerminal(command) == want })
	}
}

func (r *msflabRun) inSecondTerminal(command string) string {
	pasted := strings.Join(linesToPaste.FindAllString(r.output, -1), "")
	shell := exec.CommandContext(r.Context(), "sh", "-c", pasted+command)
	shell.Env = append(os.Environ(), "PATH="+binDir+":"+os.Getenv("PATH"))
	output, err := shell.CombinedOutput()
	if err != nil {
		r.Fatalf("%s: %v\n%s", command, err, output)
	}
	return string(output)
}

// editTargets replaces the targets in the lab's file. The reader has to find each of their lines in
// that file, or in what the lab has printed.
func (r *msflabRun) editTargets(targets string) {
	path := msfcFile.FindString(r.output)
	config := string(check.Must(os.ReadFile(path)))
	for line := range strings.Lines(targets) {
		check.Contains(r, config+r.output, line)
	}
	edited := targetsInLab.ReplaceAllLiteralString(config, targets)
	check.OK(r, os.WriteFile(path, []byte(edited), 0o600))
}
