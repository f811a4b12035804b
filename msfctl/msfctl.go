// Package msfctl is the operator's command: a client of msfc's API, and of MB2.
package msfctl

import (
	"cmp"
	"fmt"
	"os"
	"strings"
	"time"

	"github.com/spf13/cobra"
	"github.com/spf13/pflag"

	"github.com/msf-gateway/msf/internal/config"
	"github.com/msf-gateway/msf/internal/daemon"
)

// tool holds the flags that all commands share.
type tool struct {
	server, output           string
	tokenFile, ca, cert, key string
	timeout                  time.Duration
}

// Command returns the command line of msfctl.
func Command() *cobra.Command {
	t := &tool{output: "table", timeout: 30 * time.Second}
	root := group("msfctl", "Show and change a running MSF, or stand in for an AS")
	flags := root.PersistentFlags()
	fromEnvironment(flags, &t.server, "server", "http://127.0.0.1:9868", "the `URL` of msfc's admin.listen; of several, with commas between, the leader is used")
	fromEnvironment(flags, &t.tokenFile, "token-file", "", "a `FILE` that holds your token")
	fromEnvironment(flags, &t.ca, "ca", "", "a PEM `FILE` of the authorities to trust, in place of the system's")
	fromEnvironment(flags, &t.cert, "cert", "", "a PEM `FILE` with your client certificate")
	fromEnvironment(flags, &t.key, "key", "", "a PEM `FILE` with its key")
	flags.VarP(parsed(&t.output, config.OneOf("table", "json")), "output", "o", "the `FORMAT`: table or json")
	flags.Var(parsed(&t.timeout, config.Duration(time.Millisecond, time.Hour)), "timeout", "how long to wait for an answer, as a `TIME`")
	suggest(root, "output", "table", "json")

	for _, g := range []struct {
		title    string
		commands []*cobra.Command
	}{
		{"Look", []*cobra.Command{t.status(), t.peers(), t.tmgis(), t.bearers(), t.targets(), t.userPlanes(), t.events(), t.diagnose()}},
		{"Change", []*cobra.Command{t.end(), t.release(), t.drain(true), t.drain(false), t.reload(), t.backup()}},
		{"Without the API", []*cobra.Command{t.mapping(), t.mb2()}},
	} {
		root.AddGroup(&cobra.Group{ID: g.title, Title: g.title + ":"})
		for _, cmd := range g.commands {
			cmd.GroupID = g.title
			root.AddCommand(cmd)
		}
	}
	return root
}

// group returns a command that only holds others. Left to itself, cobra would answer a
// misspelt one with help and success.
func group(name, short string) *cobra.Command {
	return &cobra.Command{Use: name + " COMMAND", Short: short, Args: cobra.ArbitraryArgs, SuggestionsMinimumDistance: 2, RunE: func(cmd *cobra.Command, args []string) error {
		if len(args) == 0 {
			cmd.SetOut(cmd.ErrOrStderr())
			return cmp.Or(cmd.Help(), errNoCommand)
		}
		near := cmd.SuggestionsFor(args[0])
		if len(near) > 0 {
			return fmt.Errorf("unknown command %q; did you mean %s?", args[0], strings.Join(near, " or "))
		}
		return fmt.Errorf("unknown command %q", args[0])
	}}
}

// fromEnvironment adds a flag whose default a variable can set.
func fromEnvironment(flags *pflag.FlagSet, into *string, name, fallback, usage string) {
	variable := "MSFCTL_" + strings.ToUpper(strings.ReplaceAll(name, "-", "_"))
	flags.StringVar(into, name, fallback, usage+", or $"+variable)
	*into = cmp.Or(os.Getenv(variable), fallback)
}

// withAPI adapts work that needs the API. Flags that give no client are bad usage.
func (t *tool) withAPI(work func(*cobra.Command, *client) error) func(*cobra.Command, []string) error {
	return func(cmd *cobra.Command, args []string) error {
		all, err := t.newCluster()
		if err != nil {
			return err
		}
		defer all.close()
		return daemon.Action(func(cmd *cobra.Command) error {
			c, err := all.leader(cmd.Context())
			if err != nil {
				return err
			}
			return work(cmd, c)
		})(cmd, args)
	}
}
