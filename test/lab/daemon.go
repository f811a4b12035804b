package lab

import (
	"context"
	"errors"
	"fmt"
	"io"
	"net/netip"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strconv"
	"strings"

	"go.yaml.in/yaml/v3"

	"github.com/msf-gateway/msf/test/netlab"
)

// Daemon is one of the lab's programs: an msfc, an msfu or an msfmcx.
type Daemon struct {
	Name string
	// Admin is its admin.listen, on its own host.
	Admin netip.AddrPort
	// Flags are added to its command line.
	Flags []string
	// Process is its latest run, or nil.
	Process *netlab.Process

	host   *netlab.Host
	binary string
	// stem is the path of its configuration, log and state, less their extensions.
	stem    string
	config  *yaml.Node
	logCopy io.Writer
}

// NewDaemon adds a program on the gateway. config is its YAML, less the keys state and admin.
// logCopy, if not nil, gets a copy of its log.
func (l *Lab) NewDaemon(name, binary string, admin netip.AddrPort, logCopy io.Writer, config string) *Daemon {
	d := l.newDaemonOn(l.Gateway, name, binary, admin, config)
	d.logCopy = logCopy
	d.Set("state.dir", strconv.Quote(d.StateDir()))
	return d
}

// newDaemonOn adds a program on any node. config is its YAML, less the key admin.
func (l *Lab) newDaemonOn(node Node, name, binary string, admin netip.AddrPort, config string) *Daemon {
	d := &Daemon{
		Name:   name,
		Admin:  admin,
		host:   node.Host,
		binary: binary,
		stem:   filepath.Join(l.Dir, name),
		config: parseYAML(config),
	}
	d.Set("admin.listen", strconv.Quote(admin.String()))
	l.Defer(d.Stop)
	return d
}

// ConfigFile returns the path of its configuration.
func (d *Daemon) ConfigFile() string { return d.stem + ".yaml" }

// LogFile returns the path of its log.
func (d *Daemon) LogFile() string { return d.stem + ".log" }

// StateDir returns its state.dir.
func (d *Daemon) StateDir() string { return d.stem + ".state" }

// Start runs the program, and waits until it is healthy.
func (d *Daemon) Start(ctx context.Context) error {
	err := d.Save()
	if err != nil {
		return err
	}
	args := append([]string{"--config", d.ConfigFile()}, d.Flags...)
	cmd := exec.Command(d.binary, args...) //nolint:noctx // Stop ends it.
	cmd.Stderr = logWriter{path: d.LogFile(), logCopy: d.logCopy}
	d.Process, err = d.host.Start(cmd)
	if err != nil {
		return fmt.Errorf("start %s: %w", d.Name, err)
	}
	return d.Await(ctx, "/healthz")
}

// logWriter writes to the end of a file, and to logCopy if there is one.
type logWriter struct {
	path    string
	logCopy io.Writer
}

func (w logWriter) Write(b []byte) (int, error) {
	if w.logCopy != nil {
		_, _ = w.logCopy.Write(b) // Only the file has to be complete.
	}
	file, err := os.OpenFile(w.path, os.O_WRONLY|os.O_APPEND|os.O_CREATE, 0o600)
	if err != nil {
		return 0, err
	}
	n, err := file.Write(b)
	return n, errors.Join(err, file.Close())
}

// Log returns all that the program has logged.
func (d *Daemon) Log() string {
	text, _ := os.ReadFile(d.LogFile()) // There is none before its first line.
	return string(text)
}

// errorWithLog adds the program's name and the last lines of its log to an error.
func (d *Daemon) errorWithLog(err error) error {
	lines := slices.Collect(strings.Lines(d.Log()))
	lastLines := lines[max(len(lines)-10, 0):]
	return fmt.Errorf("%s: %w\n%s", d.Name, err, strings.Join(lastLines, ""))
}

// Stop ends the program with SIGTERM. It is an error if it does not exit with 0.
func (d *Daemon) Stop() error {
	process := d.Process
	d.Process = nil
	if process == nil {
		return nil
	}
	// A program that is stopped as it starts may not have its signal handler yet.
	err := process.Stop()
	if err != nil && d.Log() != "" {
		return d.errorWithLog(err)
	}
	return nil
}

// Kill ends the program with SIGKILL.
func (d *Daemon) Kill() error {
	process := d.Process
	d.Process = nil
	err := process.Kill()
	<-process.Done()
	return err
}
