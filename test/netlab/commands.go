package netlab

import (
	"errors"
	"fmt"
	"io"
	"os/exec"
	"strings"
)

// Run runs each line of a script on the host, as a program and its arguments. No shell reads
// them. It stops at the first that fails, and returns what they printed.
func (h *Host) Run(script string) (string, error) {
	var output strings.Builder
	for line := range strings.Lines(script) {
		words := strings.Fields(line)
		if len(words) == 0 {
			continue
		}
		printed, err := h.run(nil, words...)
		if err != nil {
			return "", err
		}
		output.WriteString(printed)
	}
	return output.String(), nil
}

func (h *Host) run(input io.Reader, words ...string) (string, error) {
	if h == nil {
		return "", errors.New("only a host of the lab can be set up")
	}
	var output strings.Builder
	cmd := exec.Command(words[0], words[1:]...) //nolint:noctx // It ends by itself.
	cmd.Stdin = input
	cmd.Stdout = &output
	cmd.Stderr = &output
	if err := h.startAndWait(cmd); err != nil {
		return "", fmt.Errorf("%s: %w: %s", strings.Join(words, " "), err, &output)
	}
	return output.String(), nil
}

// LoadRules gives nftables a script.
func (h *Host) LoadRules(script string) error {
	_, err := h.run(strings.NewReader(script), "nft", "-f", "-")
	return err
}
