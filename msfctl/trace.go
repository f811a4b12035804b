package msfctl

import (
	"net/url"

	"github.com/spf13/cobra"

	"github.com/msf-gateway/msf/internal/config"
)

func (t *tool) traceCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "trace --write FILE",
		Short: "Record the signalling (Diameter, PFCP and HTTP) for Wireshark, without credentials",
		Example: "  msfctl trace --write msfc.pcapng --duration 30s\n" +
			"  msfctl trace --peer as1.example.net --write - | tshark -r -",
		Args: cobra.NoArgs,
	}
	d := addDownloadFlags(cmd)
	var peer string
	cmd.Flags().Var(parsedValue(&peer, config.Text), "peer",
		"record only this Diameter `HOST`, target or user plane, or nrf")
	completeFlag(cmd, "peer", t.completePeer())
	cmd.RunE = t.withAPI(func(cmd *cobra.Command, c *client) error {
		query := url.Values{}
		if peer != "" {
			query.Set("peer", peer)
		}
		return t.saveDownload(cmd, c, d, "/trace", query)
	})
	return cmd
}
