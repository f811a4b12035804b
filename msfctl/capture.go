package msfctl

import (
	"fmt"
	"net/url"

	"github.com/spf13/cobra"

	"github.com/msf-gateway/msf/internal/config"
	"github.com/msf-gateway/msf/tmgimap"
)

func (t *tool) captureCommand() *cobra.Command {
	var tmgi tmgimap.TMGI
	var flow uint16
	flowNumber := parsedValue(&flow, config.Number[uint16](1, 65535))
	cmd := &cobra.Command{
		Use:   "capture TMGI [FLOW] --write FILE",
		Short: "Save the packets that a TMGI's bearers receive, send and drop, as pcapng",
		Long: "Capture saves the packets of a TMGI's bearers, also those that XDP forwards. The file has an\n" +
			"interface for what comes in, one for each leg, and one for the drops. It holds voice, so\n" +
			"only its owner can read it.",
		Args:              positionalArgs(1, tmgiValue(&tmgi), flowNumber),
		ValidArgsFunction: t.completeTMGI(),
	}
	cmd.Flags().Var(flowNumber, "flow", "only the bearer with this flow `NUMBER`")
	d := addDownloadFlags(cmd)

	cmd.RunE = t.withAPI(func(cmd *cobra.Command, c *client) error {
		query := url.Values{}
		if flow != 0 {
			query.Set("flow", fmt.Sprint(flow))
		}
		return t.saveDownload(cmd, c, d, "/tmgis/"+tmgi.String()+"/capture", query)
	})
	return cmd
}
