// Command msflab runs MSF in a lab of network namespaces.
package main

import (
	"encoding/json"
	"errors"
	"fmt"
	"net/netip"
	"os"
	"os/signal"
	"syscall"

	"github.com/spf13/cobra"

	"github.com/msf-gateway/msf/internal/config"
	"github.com/msf-gateway/msf/internal/daemon"
	"github.com/msf-gateway/msf/test/bench"
	"github.com/msf-gateway/msf/test/demo"
	"github.com/msf-gateway/msf/test/lab"
)

func main() {
	var labOptions lab.Options
	root := rootCommand(&labOptions)
	root.AddCommand(demoCommand(&labOptions), upCommand(&labOptions), benchCommand(&labOptions), baselineCommand(),
		relayCommand())
	os.Exit(daemon.Main(root))
}

// rootCommand fills the lab's options from the flags that all commands share.
func rootCommand(labOptions *lab.Options) *cobra.Command {
	root := &cobra.Command{Use: "msflab", Short: "Run MSF in a lab of network namespaces"}
	flags := root.PersistentFlags()
	binDir := flags.String("bin-dir", "",
		"the `FOLDER` with msfc and msfu (default: beside msflab, built from source, or in PATH)")
	verbose := flags.Bool("verbose", false, "show the logs of msfc and msfu")
	flags.StringVar(&labOptions.Engine, "engine", "auto", "msfu's `ENGINE`: auto, xdp or socket")
	flags.BoolVar(&labOptions.Loopback, "loopback", false, "use loopback and tunnels, as without root")

	root.PersistentPreRunE = func(cmd *cobra.Command, _ []string) (err error) {
		// A terminal that closes sends SIGHUP, and the lab is then taken down cleanly.
		ctx, _ := signal.NotifyContext(cmd.Context(), syscall.SIGHUP)
		cmd.SetContext(ctx)

		if *verbose {
			labOptions.Log = cmd.ErrOrStderr()
		}
		parseEngine := config.OneOf("auto", "xdp", "socket")
		labOptions.Engine, err = parseEngine(labOptions.Engine)
		if err != nil {
			return fmt.Errorf("--engine: %w", err)
		}
		if *binDir != "" {
			labOptions.Binaries, err = lab.BinariesIn(*binDir)
		}
		return err
	}
	return root
}

// inLab returns a RunE that builds a lab, calls run, and takes the lab down.
func inLab(labOptions *lab.Options, run func(*cobra.Command, *lab.Lab) error) func(*cobra.Command, []string) error {
	buildAndRun := func(cmd *cobra.Command) error {
		l, err := lab.New(cmd.Context(), *labOptions)
		if err != nil {
			return err
		}
		runErr := run(cmd, l)
		closeErr := l.Close()
		return errors.Join(runErr, closeErr)
	}
	return daemon.Action(func(cmd *cobra.Command) error {
		err := buildAndRun(cmd)
		if err != nil && cmd.Context().Err() != nil {
			return errors.New("interrupted")
		}
		return err
	})
}

func upCommand(labOptions *lab.Options) *cobra.Command {
	return &cobra.Command{
		Use:   "up",
		Short: "Start the lab, print how to reach it, and keep it until Ctrl-C",
		Args:  cobra.NoArgs,
		RunE: inLab(labOptions, func(cmd *cobra.Command, l *lab.Lab) error {
			return l.Up(cmd.Context(), cmd.OutOrStdout())
		}),
	}
}

func demoCommand(labOptions *lab.Options) *cobra.Command {
	var name string
	var scenario demo.Scenario
	cmd := &cobra.Command{
		Use:   "demo",
		Short: "Walk through a call, and count its packets at the receivers",
		Args:  cobra.NoArgs,
		PreRunE: func(*cobra.Command, []string) (err error) {
			scenario, err = config.OneOf(demo.Scenarios()...)(name)
			return err
		},
		RunE: inLab(labOptions, func(cmd *cobra.Command, l *lab.Lab) error {
			return demo.Run(cmd.Context(), l, scenario, cmd.OutOrStdout())
		}),
	}
	cmd.Flags().StringVar(&name, "scenario", string(demo.Call),
		fmt.Sprintf("the `NAME` of a scenario: %s", demo.Scenarios()))
	return cmd
}

func benchCommand(labOptions *lab.Options) *cobra.Command {
	var (
		options bench.Options
		only    string
		asJSON  bool
	)
	cmd := &cobra.Command{Use: "bench", Short: "Measure the gateway beside its baselines", Args: cobra.NoArgs}
	cmd.Flags().BoolVar(&options.Quick, "quick", false, "take fewer rounds, and only the loads that the ratios need")
	cmd.Flags().StringVar(&only, "only", "", "measure one `PART`: signalling, media, processed or neighbours")
	cmd.Flags().IntVar(&options.ProcessedBearers, "processed-bearers", bench.DefaultProcessedBearers,
		"the `NUMBER` of bearers that talk with FEC and ROHC, in the part processed")
	cmd.Flags().BoolVar(&asJSON, "json", false, "print JSON")

	cmd.PreRunE = func(*cobra.Command, []string) (err error) {
		if err := bench.CheckProcessedBearers(options.ProcessedBearers); err != nil {
			return fmt.Errorf("--processed-bearers: %w", err)
		}
		if only != "" {
			options.Only, err = config.OneOf(bench.Parts()...)(only)
		}
		return err
	}
	cmd.RunE = daemon.Action(func(cmd *cobra.Command) (err error) {
		options.Lab = *labOptions
		options.Self, err = os.Executable()
		if err != nil {
			return err
		}
		report, err := bench.Run(cmd.Context(), options)
		if err != nil {
			return err
		}
		if asJSON {
			return json.NewEncoder(cmd.OutOrStdout()).Encode(report)
		}
		return report.Print(cmd.OutOrStdout())
	})
	return cmd
}

// baselineCommand is how bench runs its baseline as a process of its own.
func baselineCommand() *cobra.Command {
	return &cobra.Command{
		Use:    "baseline ADDRESS",
		Hidden: true,
		Args:   cobra.ExactArgs(1),
		RunE: func(cmd *cobra.Command, args []string) error {
			at, err := netip.ParseAddrPort(args[0])
			if err != nil {
				return err
			}
			return bench.ServeBaseline(cmd.Context(), at, cmd.OutOrStdout())
		},
	}
}

// relayCommand is how bench runs the baselines that forward media, each as a process of its own.
func relayCommand() *cobra.Command {
	var relay bench.Relay
	cmd := &cobra.Command{Use: "relay FROM TO", Hidden: true, Args: cobra.ExactArgs(2)}
	cmd.Flags().IntVar(&relay.Ports, "ports", 1, "")
	cmd.Flags().IntVar(&relay.Legs, "legs", 1, "")
	cmd.Flags().BoolVar(&relay.Batched, "batched", true, "")

	cmd.RunE = func(cmd *cobra.Command, args []string) (err error) {
		relay.From, err = parseIPv4AddrPort(args[0])
		if err != nil {
			return err
		}
		relay.To, err = parseIPv4AddrPort(args[1])
		if err != nil {
			return err
		}
		return relay.Serve(cmd.Context(), cmd.OutOrStdout())
	}
	return cmd
}

func parseIPv4AddrPort(text string) (netip.AddrPort, error) {
	at, err := netip.ParseAddrPort(text)
	if err != nil || !at.Addr().Is4() {
		return netip.AddrPort{}, fmt.Errorf("%q is not an IPv4 address and port", text)
	}
	return at, nil
}
