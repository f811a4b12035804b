package msfctl

import (
	"cmp"
	"fmt"
	"strings"

	"github.com/spf13/cobra"

	"github.com/msf-gateway/msf/internal/api"
)

func (t *tool) alarmsCommand() *cobra.Command {
	cmd, query := listCommand(t, "alarms", "List what needs an operator now, the most severe first", alarmRows)
	var severities []string
	for _, severity := range api.Severities() {
		severities = append(severities, string(severity))
	}
	addFilterFlag(cmd, query, "severity", "only those of this `SEVERITY`", severities...)
	addFilterFlag(cmd, query, "kind", "only those of this `KIND`")
	t.addPeerFilter(cmd, query)
	return cmd
}

// alarmRows gives each alarm a second row for its remedy, so that the table stays narrow.
func alarmRows(alarms []api.Alarm) table {
	rows := table{{"SEVERITY", "KIND", "SUBJECT", "SINCE", "TIMES", "BEARERS", "CAUSE AND REMEDY"}}
	for _, a := range alarms {
		rows.add(
			string(a.Severity),
			a.Kind,
			a.Subject,
			relativeTime(a.Since),
			fmt.Sprint(a.Occurrences),
			blankIfZero(a.Bearers),
			a.Cause+": "+a.Text,
		)
		if a.Remedy != "" {
			// An empty cell would show as a dash.
			rows.add(" ", " ", " ", " ", " ", " ", "remedy: "+a.Remedy)
		}
	}
	return rows
}

// alarmSummary counts the alarms of each severity that has some.
func alarmSummary(counts map[api.Severity]int) string {
	var parts []string
	for _, severity := range api.Severities() {
		if counts[severity] > 0 {
			parts = append(parts, fmt.Sprint(counts[severity], " ", severity))
		}
	}
	return cmp.Or(strings.Join(parts, ", "), "none")
}
