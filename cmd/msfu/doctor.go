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
	const expedited = 46 // This is the DSCP that msfc gives to mission-critical voice by default.
	var (
		tunnels []netip.AddrPort
		source  netip.Addr
		dscp    uint8 = expedited
	)
	const short = "Say what this host would do with each interface, and change nothing"
	cmd := daemon.WithConfig("doctor", short, msfu.LoadConfig, func(cmd *cobra.Command, settings *msfu.Config) error {
		return msfu.Doctor(cmd.OutOrStdout(), settings, tunnels, source, dscp)
	})

	addTunnel := func(text string) error {
		if len(tunnels) == maxTunnels {
			return fmt.Errorf("the limit is %d tunnels", maxTunnels)
		}
		to, err := config.AddrPort(text)
		tunnels = append(tunnels, to)
		return err
	}
	setSource := func(text string) (err error) {
		source, err = config.Addr(text)
		return err
	}
	setDSCP := func(text string) (err error) {
		dscp, err = config.Number[uint8](0, 63)(text)
		return err
	}
	flags := cmd.Flags()
	flags.Func("to", "also say which way a tunnel to this `ADDRESS:PORT` would take; may be repeated", addTunnel)
	flags.Func("source", "the `ADDRESS` that those tunnels leave from, as a target's source", setSource)
	flags.Func("dscp", "the DSCP of those tunnels, a `NUMBER` from 0 to 63 (default 46)", setDSCP)

	cmd.PreRunE = func(*cobra.Command, []string) error {
		describesTunnels := flags.Changed("source") || flags.Changed("dscp")
		if describesTunnels && len(tunnels) == 0 {
			return errors.New("--source and --dscp need --to")
		}
		return nil
	}
	return cmd
}
