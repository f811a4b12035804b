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
	"strings"

	"go.yaml.in/yaml/v3"

	"github.com/msf-gateway/msf/test/netlab"
)

// Daemon is one of the programs on the gateway.
type Daemon struct {
	Name string
	// Admin is its admin.listen, on the gateway.
	Admin netip.AddrPort
	// Flags are added to its command line.
	Flags []string
	// Process is its latest run, or nil.
	Process *netlab.Process

	host   *netlab.Host
	binary string
	base   string
	config *yaml.Node
	echo   io.Writer
}

// NewDaemon adds a program. config is its YAML, less the keys state and admin.
func (l *Lab) NewDaemon(name, binary string, admin netip.AddrPort, echo io.Writer, config string) *Daemon {
	d := &Daemon{Name: name, Admin: admin, host: l.Gateway.Host, binary: binary, base: filepath.Join(l.Dir, name), config: parseYAML(config), echo: echo}
	d.Set("state.dir", fmt.Sprintf("%q", d.StateDir()))
	d.Set("admin.listen", fmt.Sprintf("%q", admin))
	l.Defer(d.Stop)
	return d
}

// parseYAML panics on a mistake, since the text is the lab's own.
func parseYAML(text string) *yaml.Node {
	var document yaml.Node
	if err := yaml.Unmarshal([]byte(text), &document); err != nil {
		panic(fmt.Sprintf("%v in %s", err, text))
	}
	return document.Content[0]
}

// Set gives a key such as tmgi.lifetime a value in YAML, for the next start.
func (d *Daemon) Set(path, value string) {
	at := d.config
	for key := range strings.SplitSeq(path, ".") {
		i := 0
		for i < len(at.Content) && at.Content[i].Value != key {
			i += 2
		}
		if i == len(at.Content) {
			at.Content = append(at.Content, parseYAML(key), parseYAML("{}"))
		}
		at = at.Content[i+1]
	}
	*at = *parseYAML(value)
}

// ConfigFile returns the path of its configuration.
func (d *Daemon) ConfigFile() string { return d.base + ".yaml" }

// LogFile returns the path of its log.
func (d *Daemon) LogFile() string { return d.base + ".log" }

// StateDir returns its state.dir.
func (d *Daemon) StateDir() string { return d.base + ".state" }

// Start runs the program, and waits until it is healthy.
func (d *Daemon) Start(ctx context.Context) error {
	err := d.Save()
	if err != nil {
		return err
	}
	cmd := exec.Command(d.binary, append([]string{"--config", d.ConfigFile()}, d.Flags...)...) //nolint:noctx // Stop ends it.
	cmd.Stderr = appender{d.LogFile(), d.echo}
	if d.Process, err = d.host.Start(cmd); err != nil {
		return fmt.Errorf("start %s: %w", d.Name, err)
	}
	return d.Await(ctx, "/healthz")
}

// appender writes to the end of a file, and to echo if there is one.
type appender struct {
	path string
	echo io.Writer
}

func (a appender) Write(b []byte) (int, error) {
	if a.echo != nil {
		_, _ = a.echo.Write(b) // The file is the record.
	}
	file, err := os.OpenFile(a.path, os.O_WRONLY|os.O_APPEND|os.O_CREATE, 0o600)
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

// failed describes a fault of the program, with the end of its log.
func (d *Daemon) failed(err error) error {
	lines := slices.Collect(strings.Lines(d.Log()))
	return fmt.Errorf("%s: %w\n%s", d.Name, err, strings.Join(lines[max(len(lines)-10, 0):], ""))
}

// Stop ends the program with SIGTERM. It is an error if it does not exit with 0.
func (d *Daemon) Stop() error {
	p := d.Process
	d.Process = nil
	if p == nil {
		return nil
	}
	// A program that is stopped as it starts may not have its signal handler yet.
	err := p.Stop()
	if err != nil && d.Log() != "" {
		return d.failed(err)
	}
	return nil
}

// Kill ends the program with SIGKILL.
func (d *Daemon) Kill() error {
	p := d.Process
	d.Process = nil
	err := p.Kill()
	<-p.Done()
	return err
}
