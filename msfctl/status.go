package msfctl

import (
	"cmp"
	"fmt"
	"net/url"

	"github.com/spf13/cobra"

	"github.com/msf-gateway/msf/internal/api"
)

func (t *tool) statusCommand() *cobra.Command {
	return &cobra.Command{
		Use:               "status",
		Short:             "Show msfc's role and readiness, and count its peers, TMGIs and bearers",
		Args:              positionalArgs(0),
		ValidArgsFunction: cobra.NoFileCompletions,
		RunE: t.withAPI(func(cmd *cobra.Command, c *client) error {
			var status api.Status
			if err := c.get(cmd.Context(), "/status", nil, &status); err != nil {
				return err
			}
			// The table also counts bearers by health and radio. Any page of bearers has those totals.
			var bearers api.Bearers
			if status.Counts != nil && t.output == "table" {
				query := url.Values{"limit": {"1"}, "counters": {"false"}}
				if err := c.get(cmd.Context(), "/bearers", query, &bearers); err != nil {
					return err
				}
			}
			return printResult(t, cmd, status, statusRows(status, bearers))
		}),
	}
}

func statusRows(status api.Status, bearers api.Bearers) table {
	rows := table{
		{"Host", status.Host},
		{"Version", status.Version},
		{"PLMN", status.PLMN.String()},
		{"Started", relativeTime(status.Started)},
		{"Role", status.Role},
	}
	if status.Role == api.Standby || status.Leader != "" {
		rows.add("Leader", cmp.Or(status.Leader, "none is known"))
	}
	if status.Ready {
		rows.add("Ready", "yes")
	} else {
		rows.add("Ready", "no: "+status.Why)
	}
	if status.Alarms != nil {
		rows.add("Alarms", alarmSummary(status.Alarms))
	}
	if status.Counts != nil {
		rows = append(rows, countRows(*status.Counts, bearers)...)
	}
	rows.add("Signed in as", fmt.Sprintf("%s (%s)", status.User.Name, status.User.Role))
	return rows
}

func countRows(counts api.Counts, bearers api.Bearers) table {
	health := bearers.Health
	radios := bearers.Networks
	return table{
		{"Peers", fmt.Sprintf("%d of %d connected", counts.PeersConnected, counts.Peers)},
		{"User planes", fmt.Sprintf("%d of %d up, %d drained",
			counts.UserPlanesUp, counts.UserPlanes, counts.UserPlanesDrained)},
		{"TMGIs", fmt.Sprint(counts.TMGIs)},
		{"Bearers", fmt.Sprintf("%d active, %d scheduled", counts.Bearers, counts.Scheduled)},
		{"Bearer health", fmt.Sprintf("%d up, %d degraded, %d down, %d unknown",
			health[api.Up], health[api.Degraded], health[api.Down], health[api.Unknown])},
		{"Bearer radios", fmt.Sprintf("%d LTE only, %d both, %d 5G only",
			radios[api.LTE], radios[api.Both], radios[api.FiveG])},
		{"Notifications", fmt.Sprintf("%d pending", counts.PendingNotifications)},
	}
}
