package main

import (
	"errors"
	"fmt"
	"net/netip"

	"github.com/spf13/cobra"

	"github.com/msf-gateway/msf/internal/config"
	"github.com/msf-gateway/msf/internal/daemon"
	"github.com/msf-gateway/msf/msfu"
)

// maxTunnels is four times as many as msfc has targets.
const maxTunnels = 64

func doctorCommand() *cobra.Command {
	const expedited = 46 // It is what msfc gives to mission-critical voice by default.
	var (
		tunnels []netip.AddrPort
		source  netip.Addr
		dscp    uint8 = expedited
	)
	cmd := daemon.WithConfig("doctor", "Say what this host would do with each interface, and change nothing", msfu.LoadConfig,
		func(cmd *cobra.Command, c *msfu.Config) error {
			return msfu.Doctor(cmd.OutOrStdout(), c, tunnels, source, dscp)
		})
	cmd.Flags().Func("to", "also say which way a tunnel to this `ADDRESS:PORT` would take; may be repeated", func(text string) error {
		if len(tunnels) == maxTunnels {
			return fmt.Errorf("the limit is %d tunnels", maxTunnels)
		}
		to, err := config.AddrPort(text)
		tunnels = append(tunnels, to)
		return err
	})
	cmd.Flags().Func("source", "the `ADDRESS` that those tunnels leave from, as a target's source", func(text string) (err error) {
		source, err = config.Addr(text)
		return err
	})
	cmd.Flags().Func("dscp", "their DSCP, a `NUMBER` from 0 to 63 (default 46)", func(text string) (err error) {
		dscp, err = config.Number[uint8](0, 63)(text)
		return err
	})
	cmd.PreRunE = func(cmd *cobra.Command, _ []string) error {
		if len(tunnels) == 0 && (cmd.Flags().Changed("source") || cmd.Flags().Changed("dscp")) {
			return errors.New("--source and --dscp need --to")
		}
		return nil
	}
	return cmd
}
