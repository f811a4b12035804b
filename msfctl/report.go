package msfctl

import (
	"encoding/csv"
	"fmt"
	"math"
	"net/url"
	"strconv"

	"github.com/spf13/cobra"

	"github.com/msf-gateway/msf/internal/api"
)

func (t *tool) reportCommand() *cobra.Command {
	query := url.Values{}
	cmd := &cobra.Command{
		Use:               "report",
		Short:             "Show availability and use for each AS, area and target in a period",
		Args:              positionalArgs(0),
		ValidArgsFunction: cobra.NoFileCompletions,
	}
	addFilterFlag(cmd, query, "by", "only the rows of this `GROUPING`",
		string(api.ByAS), string(api.ByArea), string(api.ByTarget))
	addPeriodFlags(cmd, query, "; by default a day before the end")
	t.allowCSV(cmd)

	cmd.RunE = t.withAPI(func(cmd *cobra.Command, c *client) error {
		var report api.Report
		if err := c.get(cmd.Context(), "/report", query, &report); err != nil {
			return err
		}
		if t.output == "json" {
			return printResult(t, cmd, report, nil)
		}
		if t.output == "csv" {
			if err := uncoveredLines(report).write(cmd.ErrOrStderr()); err != nil {
				return err
			}
			return csv.NewWriter(cmd.OutOrStdout()).WriteAll(reportCSV(report))
		}

		heading := sentence("From %s to %s", localTime(report.Since), localTime(report.Until))
		heading = append(heading, uncoveredLines(report)...)
		if err := heading.write(cmd.OutOrStdout()); err != nil {
			return err
		}
		return reportRows(report).write(cmd.OutOrStdout())
	})
	return cmd
}

func uncoveredLines(report api.Report) (lines table) {
	for _, part := range report.Uncovered {
		lines.add(fmt.Sprintf("The records do not cover %s to %s: %s.",
			localTime(part.Since), localTime(part.Until), part.Why))
	}
	if report.CountsIncomplete > 0 {
		lines.add(fmt.Sprintf("Packets and bytes may be too low. Bearers with incomplete counts: %d.",
			report.CountsIncomplete))
	}
	return lines
}

// availability rounds down, so that only a period without any fault shows as 100.
func availability(row api.ReportRow, unit string) string {
	if row.Availability == nil {
		return ""
	}
	return strconv.FormatFloat(math.Floor(*row.Availability*1000)/1000, 'f', 3, 64) + unit
}

func reportRows(report api.Report) table {
	rows := table{{
		"BY", "NAME", "AVAILABILITY", "BEARERS", "BEARER-TIME", "UP", "DEGRADED", "DOWN", "UNKNOWN",
		"OUTAGES", "PACKETS", "BYTES",
	}}
	for _, row := range report.Items {
		cells := []string{string(row.By), row.Name, availability(row, "%")}
		rows.add(append(cells, reportFigures(row, shortDuration)...)...)
	}
	return rows
}

// reportCSV has the period in each row, so that the rows of several reports can be put together.
func reportCSV(report api.Report) [][]string {
	rows := [][]string{{
		"by", "name", "availability_percent", "bearers", "bearer_seconds",
		"up_seconds", "degraded_seconds", "down_seconds", "unknown_seconds",
		"outages", "packets", "bytes", "since", "until", "coverage",
	}}
	coverage := "complete"
	if !report.Complete {
		coverage = "partial"
	}
	for _, row := range report.Items {
		cells := []string{csvText(string(row.By)), csvText(row.Name), availability(row, "")}
		cells = append(cells, reportFigures(row, csvSeconds)...)
		rows = append(rows, append(cells, csvTime(report.Since), csvTime(report.Until), coverage))
	}
	return rows
}

func reportFigures(row api.ReportRow, formatSeconds func(float64) string) []string {
	cells := []string{fmt.Sprint(row.Bearers)}
	for _, seconds := range []float64{row.BearerSeconds, row.Up, row.Degraded, row.Down, row.Unknown} {
		cells = append(cells, formatSeconds(seconds))
	}
	return append(cells, fmt.Sprint(row.Outages), fmt.Sprint(row.Packets), fmt.Sprint(row.Bytes))
}
