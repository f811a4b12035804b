// Package daemon holds what MSF's programs share: the command line and its exit statuses (command.go), the
// log with its rate limits (log.go, log_limit.go), reloading (reload.go), and the admin HTTP server.
//
// The admin server starts in admin.go. admin_guard.go decides which requests get in, admin_users.go who
// sent them, and connections.go which connection to close when there are too many.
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

// runError marks an error as coming from a command's work, not from its usage.
type runError struct{ error }

func (e runError) Unwrap() error { return e.error }

// Action adapts the work of a command for cobra's RunE. An error from it gives the exit status 1, whereas
// any other error of a command counts as bad usage.
func Action(work func(*cobra.Command) error) func(*cobra.Command, []string) error {
	return func(cmd *cobra.Command, _ []string) error {
		if err := work(cmd); err != nil {
			return runError{err}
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

	root.SilenceErrors = true
	root.SilenceUsage = true
	root.Version = Version()
	root.AddCommand(manPageCommand())
	cmd, err := root.ExecuteContextC(ctx)

	_, failed := errors.AsType[runError](err)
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
func Command[C any](
	name, short string, load func(string) (C, error), run func(context.Context, C, *slog.Logger) error,
) *cobra.Command {
	var level slog.Level
	format := logFormat("text")
	root := WithConfig(name, short, load, func(cmd *cobra.Command, settings C) error {
		log, flush := newLog(cmd.ErrOrStderr(), format, level)
		defer flush()
		for _, warning := range warningsOf(settings) {
			log.WarnContext(Unlimited(cmd.Context()), configWarningMessage, "why", warning)
		}
		return run(cmd.Context(), settings, log)
	})
	// SIGHUP must not end a daemon that is still starting, or that has no use for it.
	root.PreRun = func(*cobra.Command, []string) { signal.Notify(make(chan os.Signal, 1), syscall.SIGHUP) }
	root.Flags().Var(&format, "log-format", "the `FORMAT` of the log: text or json")
	root.Flags().TextVar(&level, "log-level", slog.LevelInfo, "the lowest `LEVEL` to log: debug, info, warn or error")
	root.AddCommand(WithConfig("check", "Check the configuration file and exit", load, reportCheck[C]))
	return root
}

// configWarningMessage is the log message for a value that is legal, but almost certainly wrong.
const configWarningMessage = "configuration warning"

// reportCheck prints the result of the command check, for a file that has loaded without a mistake.
func reportCheck[C any](cmd *cobra.Command, settings C) error {
	for _, warning := range warningsOf(settings) {
		cmd.PrintErrln("warning:", warning)
	}
	_, err := fmt.Fprintf(cmd.OutOrStdout(), "%s: ok\n", cmd.Flag("config").Value)
	return err
}

// warningsOf returns the warnings of a configuration, if its type has any.
func warningsOf[C any](settings C) []string {
	if source, ok := any(settings).(interface{ Warnings() []string }); ok {
		return source.Warnings()
	}
	return nil
}

// WithConfig returns a command that does its work with a loaded --config file.
func WithConfig[C any](
	name, short string, load func(string) (C, error), work func(*cobra.Command, C) error,
) *cobra.Command {
	cmd := &cobra.Command{Use: name + " --config FILE", Short: short, Args: cobra.NoArgs, DisableFlagsInUseLine: true}
	path := cmd.Flags().String("config", "", "the configuration `FILE`")
	cobra.CheckErr(cmd.MarkFlagRequired("config"))
	cmd.RunE = Action(func(cmd *cobra.Command) error {
		restore := lowerGCTarget()
		settings, err := load(*path)
		restore()
		if err != nil {
			return err
		}
		return work(cmd, settings)
	})
	return cmd
}
