package msfctl

import (
	"errors"
	"net/http"
	"net/url"
	"time"

	"github.com/spf13/cobra"

	"github.com/msf-gateway/msf/internal/config"
	"github.com/msf-gateway/msf/internal/daemon"
)

func (t *tool) logLevelCommand() *cobra.Command {
	var level string
	var duration time.Duration
	cmd := &cobra.Command{
		Use:   "log-level [LEVEL]",
		Short: "Show or change how much a daemon logs: debug, info, warn or error",
		Long: "Log-level shows the level of a daemon's log, or changes it at once. --server may be the admin port\n" +
			"of any msfc, msfu or msfmcx. A reload keeps the level. A restart goes back to the daemon's --log-level.",
		Example: "  msfctl log-level debug --for 10m",
		Args:    positionalArgs(0, parsedValue(&level, config.OneOf(daemon.LevelNames()...))),
		ValidArgsFunction: firstArgOnly(
			cobra.FixedCompletions(daemon.LevelNames(), cobra.ShellCompDirectiveNoFileComp)),
		PreRunE: func(*cobra.Command, []string) error {
			switch {
			case len(t.servers()) > 1:
				return errors.New("--server: each daemon has its own log, so name one at a time")
			case level == "" && duration > 0:
				return errors.New("--for needs a LEVEL")
			}
			return nil
		},
		RunE: t.withAPI(func(cmd *cobra.Command, c *client) error {
			method := http.MethodGet
			query := url.Values{}
			if level != "" {
				method = http.MethodPut
				query.Set("level", level)
			}
			if duration > 0 {
				query.Set("for", duration.String())
			}
			var status daemon.LevelStatus
			if err := c.call(cmd.Context(), method, "/log-level", query, &status); err != nil {
				return err
			}
			return printResult(t, cmd, status, levelSentence(status))
		}),
	}
	cmd.Flags().Var(parsedValue(&duration, daemon.ParseLevelDuration), "for",
		"go back to the level before after this `DURATION`")
	return cmd
}

func levelSentence(status daemon.LevelStatus) table {
	switch {
	case status.Then != "":
		return sentence("The log level is %s. It goes back to %s %s.",
			status.Level, status.Then, relativeTime(status.Until))
	case status.Level != status.AtStart:
		return sentence("The log level is %s. A reload keeps it, and a restart goes back to %s.",
			status.Level, status.AtStart)
	}
	return sentence("The log level is %s.", status.Level)
}
