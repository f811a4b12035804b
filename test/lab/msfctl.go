package lab

import (
	"bytes"
	"context"
	"encoding/json"
	"fmt"
	"os/exec"
	"path/filepath"
	"strings"

	"github.com/msf-gateway/msf/test/netlab"
)

// MSFCtl returns the path of msfctl, which is beside msfc.
func (b Binaries) MSFCtl() string { return filepath.Join(filepath.Dir(b.MSFC), "msfctl") }

// CtlOn runs msfctl on a host, and returns its standard output. If it fails, the error
// wraps an [*exec.ExitError] and ends with its standard error.
func (b Binaries) CtlOn(ctx context.Context, host *netlab.Host, args ...string) (string, error) {
	var out, stderr bytes.Buffer
	cmd := exec.CommandContext(ctx, b.MSFCtl(), args...)
	cmd.Stdout = &out
	cmd.Stderr = &stderr
	process, err := host.Start(cmd)
	if err == nil {
		err = process.Wait()
	}
	if err != nil {
		err = fmt.Errorf("msfctl %s: %w\n%s", strings.Join(args, " "), err, &stderr)
	}
	return out.String(), err
}

// Ctl runs msfctl against an msfc, on its host.
func (d *Daemon) Ctl(ctx context.Context, args ...string) (string, error) {
	args = append([]string{"--server", "http://" + d.Admin.String()}, args...)
	return Binaries{MSFC: d.binary}.CtlOn(ctx, d.host, args...)
}

// CtlJSON is [Daemon.Ctl] with its output decoded, as a type of internal/api or a slice of one.
func CtlJSON[T any](ctx context.Context, d *Daemon, args ...string) (T, error) {
	var value T
	out, err := d.Ctl(ctx, append([]string{"--output", "json"}, args...)...)
	if err != nil {
		return value, err
	}
	err = json.Unmarshal([]byte(out), &value)
	return value, err
}
