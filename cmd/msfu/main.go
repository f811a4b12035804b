// Command msfu is MSF's user plane: it replicates MB2-U media toward the 5G core.
package main

import (
	"os"

	"github.com/spf13/cobra"

	"github.com/msf-gateway/msf/internal/daemon"
	"github.com/msf-gateway/msf/msfu"
)

func main() {
	root := daemon.Command("msfu", "MSF's user plane: replicates MB2-U media toward the 5G core", msfu.LoadConfig,
		msfu.Run)
	root.AddCommand(unloadCommand(), doctorCommand())
	os.Exit(daemon.Main(root))
}

func unloadCommand() *cobra.Command {
	const short = "Stop the XDP forwarding that outlives the process, and remove a floating address"
	unload := func(_ *cobra.Command, settings *msfu.Config) error { return msfu.Unload(settings) }
	return daemon.WithConfig("unload", short, msfu.LoadConfig, unload)
}
