package msfctl

import (
	"cmp"
	"errors"
	"fmt"
	"net/url"
	"time"

	"github.com/spf13/cobra"

	"github.com/msf-gateway/msf/internal/api"
	"github.com/msf-gateway/msf/internal/config"
	"github.com/msf-gateway/msf/tmgimap"
)

func (t *tool) status() *cobra.Command {
	return &cobra.Command{
		Use: "status", Short: "Show msfc's role, and how much it holds", Args: arguments(0), ValidArgsFunction: cobra.NoFileCompletions,
		RunE: t.withAPI(func(cmd *cobra.Command, c *client) error {
			var s api.Status
			if err := c.get(cmd.Context(), "/status", nil, &s); err != nil {
				return err
			}
			var bearers api.Bearers
			if s.Counts != nil && t.output == "table" {
				if err := c.get(cmd.Context(), "/bearers", url.Values{"limit": {"1"}, "counters": {"false"}}, &bearers); err != nil {
					return err
				}
			}
			return show(t, cmd, s, statusRows(s, bearers))
		}),
	}
}

func statusRows(s api.Status, b api.Bearers) table {
	rows := table{{"Host", s.Host}, {"Version", s.Version}, {"PLMN", s.PLMN.String()}, {"Started", relative(s.Started)}, {"Role", s.Role}}
	if s.Role == api.Standby || s.Leader != "" {
		rows.add("Leader", cmp.Or(s.Leader, "none is known"))
	}
	if s.Ready {
		rows.add("Ready", "yes")
	} else {
		rows.add("Ready", "no: "+s.Why)
	}
	n := s.Counts
	if n != nil {
		rows.add("Peers", fmt.Sprintf("%d of %d connected", n.PeersConnected, n.Peers))
		rows.add("User planes", fmt.Sprintf("%d of %d up, %d drained", n.UserPlanesUp, n.UserPlanes, n.UserPlanesDrained))
		rows.add("TMGIs", fmt.Sprint(n.TMGIs))
		rows.add("Bearers", fmt.Sprintf("%d active, %d scheduled", n.Bearers, n.Scheduled))
		rows.add("Health", fmt.Sprintf("%d up, %d degraded, %d down", b.Health[api.Up], b.Health[api.Degraded], b.Health[api.Down]))
		rows.add("Running on", fmt.Sprintf("%d LTE only, %d both, %d 5G only", b.Networks[api.LTE], b.Networks[api.Both], b.Networks[api.FiveG]))
		rows.add("Notifications", fmt.Sprintf("%d waiting", n.PendingNotifications))
	}
	rows.add("You", fmt.Sprintf("%s (%s)", s.User.Name, s.User.Role))
	return rows
}

func (t *tool) diagnose() *cobra.Command {
	var tmgi tmgimap.TMGI
	var flow uint16
	window := time.Second
	cmd := &cobra.Command{
		Use: "diagnose TMGI [FLOW]", Short: "Follow a TMGI's media from its peer to each leg, and say where it stops",
		Long: "Diagnose follows each bearer of a TMGI from its peer to its last leg, and watches the\n" +
			"counters for a moment. It says where media stops, and why. It exits with 1 on a fault.",
		Args: arguments(1, tmgiValue(&tmgi), flowValue(&flow)), ValidArgsFunction: t.tmgiNames(),
	}
	cmd.Flags().Var(parsed(&window, config.Duration(10*time.Millisecond, 20*time.Second)), "window", "how long to watch the counters, as a `TIME`")
	cmd.RunE = t.withAPI(func(cmd *cobra.Command, c *client) error {
		query := url.Values{"window": {window.String()}}
		if flow != 0 {
			query.Set("flow", fmt.Sprint(flow))
		}
		c.timeout += window
		var d api.Diagnosis
		if err := c.get(cmd.Context(), "/tmgis/"+tmgi.String()+"/diagnosis", query, &d); err != nil {
			return err
		}
		err := show(t, cmd, d, diagnosisRows(d))
		if err != nil || d.Result != api.Fault {
			return err
		}
		return errors.New("a fault was found")
	})
	return cmd
}

func diagnosisRows(d api.Diagnosis) table {
	rows := table{{"RESULT", "FLOW", "STAGE", "FINDING"}}
	for _, s := range d.Steps {
		rows.add(string(s.Result), orBlank(s.Flow), s.Stage+" "+s.Name, s.Text)
		if s.Advice != "" {
			rows.add(" ", " ", " ", "-> "+s.Advice)
		}
	}
	return append(rows, nil, []string{d.Summary})
}
