// Package msfctl is the operator's command. It is a client of msfc's HTTP API, and can also speak MB2 as an
// application server (AS) does.
//
// Start with msfctl.go, which builds the tree of commands. The commands that read are in status.go,
// lists.go, diagnose.go and events.go, those that change something in changes.go and backup.go, and those
// that speak MB2 in mb2*.go. client.go calls the API, cluster.go finds the leader among several servers,
// and output.go prints tables and JSON.
package msfctl

import (
	"errors"
	"fmt"
	"strings"
	"time"

	"github.com/spf13/cobra"

	"github.com/msf-gateway/msf/internal/config"
	"github.com/msf-gateway/msf/internal/daemon"
)

// tool holds the flags that all commands share.
type tool struct {
	server    string
	output    string
	tokenFile string
	caFile    string
	certFile  string
	keyFile   string
	timeout   time.Duration
}

// Command returns the command line of msfctl.
func Command() *cobra.Command {
	t := &tool{output: "table", timeout: 30 * time.Second}
	root := parentCommand("msfctl", "Inspect and change a running MSF, or act as an application server (AS)")
	root.Long = root.Short + ".\n\n" +
		"The AS is the push-to-talk server. A TMGI is a group's broadcast identity, and a bearer is\n" +
		"one of its media streams, numbered by its flow. A target is a network that receives bearers,\n" +
		"and a leg is one bearer's copy toward one target."
	t.addGlobalFlags(root)

	addGroup(root, "Inspect",
		t.statusCommand(), t.alarmsCommand(),
		t.peersCommand(), t.tmgisCommand(), t.bearersCommand(), t.targetsCommand(),
		t.userPlanesCommand(), t.eventsCommand(), t.diagnoseCommand(), t.captureCommand(), t.traceCommand())
	addGroup(root, "Look back", t.recordsCommand(), t.reportCommand())
	addGroup(root, "Change",
		t.endCommand(), t.releaseCommand(), t.drainCommand(), t.undrainCommand(), t.reloadCommand(),
		t.backupCommand(), t.logLevelCommand())
	addGroup(root, "Without the API", t.mapCommand(), t.mb2Command())
	return root
}

func (t *tool) addGlobalFlags(root *cobra.Command) {
	flags := root.PersistentFlags()
	addFlagWithEnv(flags, &t.server, "server", "http://127.0.0.1:9868",
		"the `URL` of msfc's admin.listen; given several, separated by commas, msfctl uses the leader")
	addFlagWithEnv(flags, &t.tokenFile, "token-file", "", "a `FILE` that holds your token")
	addFlagWithEnv(flags, &t.caFile, "ca", "",
		"a PEM `FILE` of the certificate authorities to trust, instead of the system's")
	addFlagWithEnv(flags, &t.certFile, "cert", "", "a PEM `FILE` with your client certificate")
	addFlagWithEnv(flags, &t.keyFile, "key", "", "a PEM `FILE` with the key of your client certificate")

	output := parsedValue(&t.output, config.OneOf("table", "json"))
	flags.VarP(output, "output", "o", "the output `FORMAT`: table or json")
	completeFlagFrom(root, "output", "table", "json")

	timeout := parsedValue(&t.timeout, config.Duration(time.Millisecond, time.Hour))
	flags.Var(timeout, "timeout", "how long to wait for an answer, as a `DURATION`")
}

// addGroup adds commands that the help lists under one title.
func addGroup(root *cobra.Command, title string, commands ...*cobra.Command) {
	root.AddGroup(&cobra.Group{ID: title, Title: title + ":"})
	for _, cmd := range commands {
		cmd.GroupID = title
		root.AddCommand(cmd)
	}
}

// parentCommand returns a command that only holds subcommands.
func parentCommand(name, short string) *cobra.Command {
	return &cobra.Command{
		Use:                        name + " COMMAND",
		Short:                      short,
		Args:                       cobra.ArbitraryArgs,
		SuggestionsMinimumDistance: 2,
		RunE:                       rejectUnknownCommand,
	}
}

// rejectUnknownCommand runs when no subcommand matches. Without it, cobra would answer a misspelt
// command with its help and the exit status 0.
func rejectUnknownCommand(cmd *cobra.Command, args []string) error {
	if len(args) == 0 {
		cmd.SetOut(cmd.ErrOrStderr())
		if err := cmd.Help(); err != nil {
			return err
		}
		return errors.New("give a command")
	}

	similar := cmd.SuggestionsFor(args[0])
	if len(similar) > 0 {
		return fmt.Errorf("unknown command %q; did you mean %s?", args[0], strings.Join(similar, " or "))
	}
	return fmt.Errorf("unknown command %q", args[0])
}

// withAPI returns a RunE that calls run with a client for the leader. An error in the flags that describe
// the client counts as bad usage, so it is returned outside [daemon.Action].
func (t *tool) withAPI(run func(*cobra.Command, *client) error) func(*cobra.Command, []string) error {
	return func(cmd *cobra.Command, args []string) error {
		servers, err := t.newCluster()
		if err != nil {
			return err
		}
		defer servers.close()

		action := daemon.Action(func(cmd *cobra.Command) error {
			leader, err := servers.leader(cmd.Context())
			if err != nil {
				return err
			}
			return run(cmd, leader)
		})
		return action(cmd, args)
	}
}
