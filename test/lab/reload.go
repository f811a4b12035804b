package lab

import (
	"context"
	"errors"
	"os"
	"slices"
	"strings"
	"syscall"
	"time"

	"go.yaml.in/yaml/v3"
)

// Save writes the configuration file as [Daemon.Set] has left it.
func (d *Daemon) Save() error {
	config, err := yaml.Marshal(d.config)
	if err != nil {
		return err
	}
	return os.WriteFile(d.ConfigFile(), config, 0o600)
}

// Reload saves the configuration and has the program apply it. It returns what was logged meanwhile.
func (d *Daemon) Reload(ctx context.Context) (string, error) {
	if err := d.Save(); err != nil {
		return "", err
	}
	return d.Hangup(ctx)
}

// Hangup is [Daemon.Reload] for the file as it is.
func (d *Daemon) Hangup(ctx context.Context) (string, error) {
	before := len(d.Log())
	if err := d.Process.Signal(syscall.SIGHUP); err != nil {
		return "", err
	}
	ctx, cancel := context.WithTimeout(ctx, time.Minute)
	defer cancel()
	for ; ctx.Err() == nil; time.Sleep(5 * time.Millisecond) {
		log := d.Log()[before:]
		switch {
		case strings.Contains(log, "configuration reloaded"):
			return log, nil
		case strings.Contains(log, "configuration not reloaded"):
			return log, d.failed(errors.New("the reload was refused"))
		}
	}
	return "", d.failed(ctx.Err())
}

// Value returns the text of a key that has a single value, or "".
func (d *Daemon) Value(path string) string {
	at := d.config
	for key := range strings.SplitSeq(path, ".") {
		i := slices.IndexFunc(at.Content, func(n *yaml.Node) bool { return n.Value == key })
		if i < 0 {
			return ""
		}
		at = at.Content[i+1]
	}
	return at.Value
}
