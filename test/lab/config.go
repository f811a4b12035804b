package lab

import (
	"context"
	"errors"
	"fmt"
	"os"
	"slices"
	"strings"
	"syscall"
	"time"

	"go.yaml.in/yaml/v3"
)

// parseYAML panics on a mistake, since the text is the lab's own.
func parseYAML(text string) *yaml.Node {
	var document yaml.Node
	if err := yaml.Unmarshal([]byte(text), &document); err != nil {
		panic(fmt.Sprintf("%v in %s", err, text))
	}
	return document.Content[0]
}

// yamlList returns a flow sequence of items that are YAML already.
func yamlList(items []string) string { return "[" + strings.Join(items, ", ") + "]" }

// Set gives a key such as tmgi.lifetime a value in YAML, for the next start.
func (d *Daemon) Set(path, value string) {
	node := d.config
	for key := range strings.SplitSeq(path, ".") {
		// The content of a mapping alternates between keys and values.
		i := 0
		for i < len(node.Content) && node.Content[i].Value != key {
			i += 2
		}
		if i == len(node.Content) {
			node.Content = append(node.Content, parseYAML(key), parseYAML("{}"))
		}
		node = node.Content[i+1]
	}
	*node = *parseYAML(value)
}

// Value returns the text of a key that has a single value, or "".
func (d *Daemon) Value(path string) string {
	node := d.config
	for key := range strings.SplitSeq(path, ".") {
		i := slices.IndexFunc(node.Content, func(child *yaml.Node) bool { return child.Value == key })
		if i < 0 {
			return ""
		}
		node = node.Content[i+1]
	}
	return node.Value
}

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
	for ctx.Err() == nil {
		log := d.Log()[before:]
		switch {
		case strings.Contains(log, "configuration reloaded"):
			return log, nil
		case strings.Contains(log, "configuration not reloaded"):
			return log, d.errorWithLog(errors.New("the reload was refused"))
		}
		time.Sleep(5 * time.Millisecond)
	}
	return "", d.errorWithLog(ctx.Err())
}
