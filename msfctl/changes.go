package msfctl

import (
	"errors"
	"fmt"
	"net/http"
	"net/url"
	"strings"

	"github.com/spf13/cobra"

	"github.com/msf-gateway/msf/internal/api"
	"github.com/msf-gateway/msf/internal/config"
	"github.com/msf-gateway/msf/internal/daemon"
	"github.com/msf-gateway/msf/tmgimap"
)

func (t *tool) endCommand() *cobra.Command {
	var tmgi tmgimap.TMGI
	var flow uint16
	return &cobra.Command{
		Use:               "end TMGI FLOW",
		Short:             "End a bearer, and notify its AS",
		Args:              positionalArgs(2, tmgiValue(&tmgi), flowValue(&flow)),
		ValidArgsFunction: t.completeTMGI(),
		RunE: t.withAPI(func(cmd *cobra.Command, c *client) error {
			path := fmt.Sprintf("/bearers/%s/%d", tmgi, flow)
			var ended api.Bearer
			if err := c.call(cmd.Context(), http.MethodDelete, path, nil, &ended); err != nil {
				return err
			}
			text := sentence("Flow %d of %s has ended. %s will be notified, and keeps the TMGI.",
				ended.Flow, ended.TMGI, ended.Peer)
			return printResult(t, cmd, ended, text)
		}),
	}
}

func (t *tool) releaseCommand() *cobra.Command {
	var tmgi tmgimap.TMGI
	return &cobra.Command{
		Use:               "release TMGI",
		Short:             "Release a TMGI, end its bearers, and notify its AS",
		Args:              positionalArgs(1, tmgiValue(&tmgi)),
		ValidArgsFunction: t.completeTMGI(),
		RunE: t.withAPI(func(cmd *cobra.Command, c *client) error {
			var released api.TMGI
			if err := c.call(cmd.Context(), http.MethodDelete, "/tmgis/"+tmgi.String(), nil, &released); err != nil {
				return err
			}
			var withFlows string
			if len(released.Flows) > 0 {
				withFlows = ", with flow " + joinCommas(released.Flows)
			}
			text := sentence("%s is released%s. %s will be notified.", released.TMGI, withFlows, released.Peer)
			return printResult(t, cmd, released, text)
		}),
	}
}

func (t *tool) drainCommand() *cobra.Command {
	return t.drainStateCommand(http.MethodPut, "drain NODE",
		"Give a user plane no new bearers, and move its bearers to a spare if one can take them")
}

func (t *tool) undrainCommand() *cobra.Command {
	return t.drainStateCommand(http.MethodDelete, "undrain NODE", "Let a user plane take new bearers again")
}

// drainStateCommand returns drain or undrain, which differ only in the HTTP method.
func (t *tool) drainStateCommand(method, use, short string) *cobra.Command {
	var name string
	return &cobra.Command{
		Use:               use,
		Short:             short,
		Args:              positionalArgs(1, parsedValue(&name, config.Text)),
		ValidArgsFunction: firstArgOnly(t.completeUserPlane()),
		RunE: t.withAPI(func(cmd *cobra.Command, c *client) error {
			path := "/user-planes/" + url.PathEscape(name) + "/drain"
			var node api.UserPlane
			if err := c.call(cmd.Context(), method, path, nil, &node); err != nil {
				return err
			}
			return printResult(t, cmd, node, userPlaneRows([]api.UserPlane{node}))
		}),
	}
}

func (t *tool) reloadCommand() *cobra.Command {
	return &cobra.Command{
		Use:   "reload",
		Short: "Make msfc read its configuration again",
		Long: "Reload makes msfc read its configuration file again, as SIGHUP does, and reports the result.\n" +
			"If the file has a mistake, nothing changes and the exit status is 2.",
		Args:              positionalArgs(0),
		ValidArgsFunction: cobra.NoFileCompletions,
		PreRunE: func(*cobra.Command, []string) error {
			if len(t.servers()) > 1 {
				return errors.New("--server: each msfc has its own file, so reload one at a time: " +
					"first the standbys, and then the leader")
			}
			return nil
		},
		RunE: t.withAPI(t.reload),
	}
}

func (t *tool) reload(cmd *cobra.Command, c *client) error {
	var report daemon.Report
	if err := c.call(cmd.Context(), http.MethodPost, "/reload", nil, &report); err != nil {
		return err
	}
	if err := printResult(t, cmd, report, reloadRows(report)); err != nil {
		return err
	}
	if len(report.Mistakes) == 0 {
		return nil
	}

	// A config.Error gives the exit status 2.
	problem := config.Problem{Text: "the configuration has mistakes, and nothing was changed"}
	return &config.Error{File: cmd.Root().Name(), Problems: []config.Problem{problem}}
}

func reloadRows(report daemon.Report) table {
	var rows table
	addLines := func(label string, lines []string) {
		for _, line := range lines {
			rows.add(label, strings.TrimSpace(line))
		}
	}
	addLines("mistake", report.Mistakes)
	addLines("applied", report.Applied)
	addLines("needs a restart", report.Restart)
	addLines("warning", report.Warnings)
	if len(report.Mistakes)+len(report.Applied)+len(report.Restart) == 0 {
		rows.add("Nothing has changed.")
	}
	return rows
}
