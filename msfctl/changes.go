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

func (t *tool) end() *cobra.Command {
	var tmgi tmgimap.TMGI
	var flow uint16
	return &cobra.Command{
		Use: "end TMGI FLOW", Short: "End a bearer, and tell its AS",
		Args: arguments(2, tmgiValue(&tmgi), flowValue(&flow)), ValidArgsFunction: t.tmgiNames(),
		RunE: t.withAPI(func(cmd *cobra.Command, c *client) error {
			var b api.Bearer
			if err := c.call(cmd.Context(), http.MethodDelete, fmt.Sprintf("/bearers/%s/%d", tmgi, flow), nil, &b); err != nil {
				return err
			}
			return show(t, cmd, b, table{{fmt.Sprintf("Flow %d of %s has ended. %s will be told, and keeps the TMGI.", b.Flow, b.TMGI, b.Peer)}})
		}),
	}
}

func (t *tool) release() *cobra.Command {
	var tmgi tmgimap.TMGI
	return &cobra.Command{
		Use: "release TMGI", Short: "Release a TMGI with its bearers, and tell its AS",
		Args: arguments(1, tmgiValue(&tmgi)), ValidArgsFunction: t.tmgiNames(),
		RunE: t.withAPI(func(cmd *cobra.Command, c *client) error {
			var m api.TMGI
			if err := c.call(cmd.Context(), http.MethodDelete, "/tmgis/"+tmgi.String(), nil, &m); err != nil {
				return err
			}
			with := ""
			if len(m.Flows) > 0 {
				with = ", with flow " + join(m.Flows)
			}
			return show(t, cmd, m, table{{fmt.Sprintf("%s is released%s. %s will be told.", m.TMGI, with, m.Peer)}})
		}),
	}
}

func (t *tool) drain(on bool) *cobra.Command {
	var node string
	cmd := &cobra.Command{Use: "drain NODE", Short: "Give a user plane no new bearers, and pass its own to a spare if one can take them", ValidArgsFunction: first(t.userPlaneNames())}
	method := http.MethodPut
	if !on {
		cmd.Use = "undrain NODE"
		cmd.Short = "Let a user plane take bearers again"
		method = http.MethodDelete
	}
	cmd.Args, cmd.RunE = arguments(1, parsed(&node, config.Text)), t.withAPI(func(cmd *cobra.Command, c *client) error {
		var n api.UserPlane
		if err := c.call(cmd.Context(), method, "/user-planes/"+url.PathEscape(node)+"/drain", nil, &n); err != nil {
			return err
		}
		return show(t, cmd, n, userPlaneRows([]api.UserPlane{n}))
	})
	return cmd
}

func (t *tool) reload() *cobra.Command {
	return &cobra.Command{
		Use: "reload", Short: "Have msfc read its configuration again", Args: arguments(0), ValidArgsFunction: cobra.NoFileCompletions,
		Long: "Reload has msfc read its configuration file again, as SIGHUP does, and reports what came of it.\n" +
			"If the file has a mistake nothing changes, and the exit status is 2.",
		PreRunE: func(*cobra.Command, []string) error {
			if len(t.servers()) > 1 {
				return errors.New("--server: each msfc has its own file, so give one at a time: the standbys, and then the leader")
			}
			return nil
		},
		RunE: t.withAPI(func(cmd *cobra.Command, c *client) error {
			var r daemon.Report
			if err := c.call(cmd.Context(), http.MethodPost, "/reload", nil, &r); err != nil {
				return err
			}
			err := show(t, cmd, r, reloadRows(r))
			if err != nil || len(r.Mistakes) == 0 {
				return err
			}
			return &config.Error{File: cmd.Root().Name(), Problems: []config.Problem{{Text: "the configuration has mistakes, and nothing was changed"}}}
		}),
	}
}

func reloadRows(r daemon.Report) (rows table) {
	add := func(label string, lines []string) {
		for _, line := range lines {
			rows.add(label, strings.TrimSpace(line))
		}
	}
	add("mistake", r.Mistakes)
	add("applied", r.Applied)
	add("needs a restart", r.Restart)
	add("warning", r.Warnings)
	if len(r.Mistakes)+len(r.Applied)+len(r.Restart) == 0 {
		rows.add("Nothing has changed.")
	}
	return rows
}
