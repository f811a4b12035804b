// Command msfu is MSF's user plane: it replicates MB2-U media toward the 5G core.
package main

import (
	"os"

	"github.com/spf13/cobra"

	"github.com/msf-gateway/msf/internal/daemon"
	"github.com/msf-gateway/msf/msfu"
)

func main() {
	root := daemon.Command("msfu", "MSF's user plane: replicates MB2-U media toward the 5G core", msfu.LoadConfig, msfu.Run)
	root.AddCommand(daemon.WithConfig("unload", "Stop the XDP forwarding that outlives the process, and remove a floating address", msfu.LoadConfig,
		func(_ *cobra.Command, c *msfu.Config) error { return msfu.Unload(c) }))
	root.AddCommand(doctorCommand())
	os.Exit(daemon.Main(root))
}
