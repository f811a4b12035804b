// Command msfmcx is the application side of MCPTT over MBMS and MBS: a server or a client.
package main

import (
	"os"
	"slices"

	"github.com/spf13/cobra"

	"github.com/msf-gateway/msf/internal/daemon"
	"github.com/msf-gateway/msf/mcx"
)

// daemonCommand returns a command that accepts a file with one of some roles, or with any if none is given.
func daemonCommand(name, short string, roles ...mcx.Role) *cobra.Command {
	load := func(path string) (*mcx.Config, error) { return mcx.LoadConfig(path, roles...) }
	return daemon.Command(name, short, load, mcx.Run)
}

func roleCommand(name, short string, role mcx.Role) *cobra.Command {
	cmd := daemonCommand(name, short, role)
	cmd.RemoveCommand(slices.Clone(cmd.Commands())...) // The root's subcommand check serves both roles.
	return cmd
}

func main() {
	root := daemonCommand("msfmcx",
		"Announce bearers and send calls over them, or listen to them, as the file's role says")
	root.AddCommand(
		roleCommand("serve", "Activate and announce bearers, take reports, and send each group's voice", mcx.Server),
		roleCommand("listen", "Take announcements, join bearers, and report", mcx.Client),
	)
	os.Exit(daemon.Main(root))
}
