// Package daemon holds what the programs share: the command line, exit statuses,
// and the health and metrics endpoints.
package daemon

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"os"
	"os/signal"
	"syscall"

	"github.com/spf13/cobra"

	"github.com/msf-gateway/msf/internal/config"
)

// failure marks an error as coming from a command's work, not from its usage.
type failure struct{ error }

func (f failure) Unwrap() error { return f.error }

// Action adapts the work of a command for cobra's RunE.
func Action(work func(*cobra.Command) error) func(*cobra.Command, []string) error {
	return func(cmd *cobra.Command, _ []string) error {
		if err := work(cmd); err != nil {
			return failure{err}
		}
		return nil
	}
}

// Main runs a program until it ends or is signalled, and returns its exit status:
// 0 on success, 2 for bad usage or configuration, and 1 otherwise. A crash ends it by SIGABRT.
func Main(root *cobra.Command) int {
	abortOnCrash()
	ctx, stop := signal.NotifyContext(context.Background(), os.Interrupt, syscall.SIGTERM)
	defer stop()
	signal.Ignore(syscall.SIGPIPE) // A log reader that goes away must not end a call.
	root.SilenceErrors, root.SilenceUsage, root.Version = true, true, Version()
	root.AddCommand(manPageCommand())
	cmd, err := root.ExecuteContextC(ctx)
	_, failed := errors.AsType[failure](err)
	mistakes, misconfigured := errors.AsType[*config.Error](err)
	switch {
	case err == nil:
		return 0
	case misconfigured:
		root.PrintErrln(mistakes)
		return 2
	case failed:
		root.PrintErrf("%s: %v\n", root.Name(), err)
		return 1
	}
	root.PrintErrf("%s: %v\nRun '%s --help' for usage.\n", root.Name(), err, cmd.CommandPath())
	return 2
}

// Command returns the command line of a daemon: run, and check.
func Command[C any](name, short string, load func(string) (C, error), run func(context.Context, C, *slog.Logger) error) *cobra.Command {
	var level slog.Level
	format := logFormat("text")
	root := WithConfig(name, short, load, func(cmd *cobra.Command, c C) error {
		log, flush := newLog(cmd.ErrOrStderr(), format, level)
		defer flush()
		for _, warning := range warningsOf(c) {
			log.WarnContext(Unlimited(cmd.Context()), "doubtful configuration", "why", warning)
		}
		return run(cmd.Context(), c, log)
	})
	// SIGHUP must not end a daemon that is still starting, or that has no use for it.
	root.PreRun = func(*cobra.Command, []string) { signal.Notify(make(chan os.Signal, 1), syscall.SIGHUP) }
	root.Flags().Var(&format, "log-format", "the `FORMAT` of the log: text or json")
	root.Flags().TextVar(&level, "log-level", slog.LevelInfo, "the least `LEVEL` to log: debug, info, warn or error")
	root.AddCommand(WithConfig("check", "Check the configuration file and exit", load, func(cmd *cobra.Command, c C) error {
		for _, warning := range warningsOf(c) {
			cmd.PrintErrln("warning:", warning)
		}
		_, err := fmt.Fprintf(cmd.OutOrStdout(), "%s: ok\n", cmd.Flag("config").Value)
		return err
	}))
	return root
}

// warningsOf returns those of a configuration that has any to give.
func warningsOf[C any](c C) []string {
	if doubtful, ok := any(c).(interface{ Warnings() []string }); ok {
		return doubtful.Warnings()
	}
	return nil
}

// WithConfig returns a command that does its work with a loaded --config file.
func WithConfig[C any](name, short string, load func(string) (C, error), work func(*cobra.Command, C) error) *cobra.Command {
	cmd := &cobra.Command{Use: name + " --config FILE", Short: short, Args: cobra.NoArgs, DisableFlagsInUseLine: true}
	path := cmd.Flags().String("config", "", "the configuration `FILE`")
	cobra.CheckErr(cmd.MarkFlagRequired("config"))
	cmd.RunE = Action(func(cmd *cobra.Command) error {
		restore := collectOften()
		c, err := load(*path)
		restore()
		if err != nil {
			return err
		}
		return work(cmd, c)
	})
	return cmd
}
