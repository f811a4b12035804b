// Command msfc is MSF's control plane: it answers MB2-C and sets up bearers.
package main

import (
	"os"

	"github.com/spf13/cobra"

	"github.com/msf-gateway/msf/internal/daemon"
	"github.com/msf-gateway/msf/msfc"
)

func main() {
	root := daemon.Command("msfc", "MSF's control plane: answers MB2-C and sets up bearers", msfc.LoadConfig, msfc.Run)
	root.AddCommand(restoreCommand(), migrateCommand())
	os.Exit(daemon.Main(root))
}

func restoreCommand() *cobra.Command {
	var replace bool
	restore := func(cmd *cobra.Command, settings *msfc.Config) error {
		backup := cmd.Flags().Arg(0)
		return msfc.Restore(cmd.Context(), settings, backup, replace, cmd.OutOrStdout())
	}
	cmd := daemon.WithConfig("restore", "Restore the state from a file that msfctl backup has saved", msfc.LoadConfig,
		restore)
	cmd.Use += " [--replace] BACKUP"
	cmd.Args = cobra.ExactArgs(1)
	cmd.Flags().BoolVar(&replace, "replace", false, "replace an existing state")
	return cmd
}

func migrateCommand() *cobra.Command {
	migrate := func(cmd *cobra.Command, settings *msfc.Config) error {
		return msfc.Migrate(cmd.Context(), settings, cmd.OutOrStdout())
	}
	return daemon.WithConfig("migrate", "Move the state from state.dir to state.etcd", msfc.LoadConfig, migrate)
}
