package msfctl

import (
	"context"
	"encoding/csv"
	"errors"
	"fmt"
	"math"
	"net/url"
	"strings"

	"github.com/spf13/cobra"

	"github.com/msf-gateway/msf/internal/api"
	"github.com/msf-gateway/msf/internal/config"
)

// recordsInTable is how many records a table shows without --limit.
const recordsInTable = 100

func (t *tool) recordsCommand() *cobra.Command {
	query := url.Values{}
	cmd := &cobra.Command{
		Use:               "records [TMGI]",
		Short:             "List the records of bearers, outages and operators' acts, the newest first",
		Args:              positionalArgs(0, tmgiFilterValue(query)),
		ValidArgsFunction: t.completeTMGI(),
	}
	var limit int
	cmd.Flags().Var(parsedValue(&limit, config.Number(1, math.MaxInt32)), "limit",
		"show only the newest `N`; by default 100 in a table, and all in JSON or CSV")
	t.addRecordFilters(cmd, query)
	t.allowCSV(cmd)

	cmd.RunE = t.withAPI(func(cmd *cobra.Command, c *client) error {
		if limit == 0 && t.output == "table" {
			limit = recordsInTable
		}
		if t.output == "csv" {
			return writeRecordsCSV(cmd, c, query, limit)
		}
		records := []api.Record{}
		collect := func(page []api.Record) error {
			records = append(records, page...)
			return nil
		}
		notes, err := fetchRecords(cmd.Context(), c, query, limit, collect)
		if err != nil {
			return err
		}
		err = printResult(t, cmd, records, recordRows(records))
		return errors.Join(err, notes.write(cmd.ErrOrStderr()))
	})
	return cmd
}

func (t *tool) addRecordFilters(cmd *cobra.Command, query url.Values) {
	var kinds []api.RecordKind
	kindList := listValue(&kinds, len(api.RecordKinds()), config.OneOf(api.RecordKinds()...))
	setKinds := func(text string) error {
		err := kindList.Set(text)
		query.Set("kind", joinCommas(kinds))
		return err
	}
	kindNames := strings.Split(joinCommas(api.RecordKinds()), ",")
	cmd.Flags().Var(&flagValue{set: setKinds}, "kind", "only those of these `KINDS`: "+strings.Join(kindNames, ", "))
	completeFlagFrom(cmd, "kind", kindNames...)

	setSAI := func(text string) error {
		sai, err := config.Number[uint16](0, math.MaxUint16)(text)
		query.Set("sai", fmt.Sprint(sai))
		return err
	}
	cmd.Flags().Var(&flagValue{set: setSAI}, "sai", "only the bearers whose area has had this `SAI`")
	cmd.Flags().Var(tmgiFilterValue(query), "tmgi", "only those of this `TMGI`")
	addPeriodFlags(cmd, query, "")
	t.addPeerFilter(cmd, query)
	addFilterFlag(cmd, query, "target", "only those of the target with this `NAME`")
	addFilterFlag(cmd, query, "cause", "only those with this `CAUSE`, such as expiry or neighbour")
	addFilterFlag(cmd, query, "user", "only the acts of the user with this `NAME`")
	addFilterFlag(cmd, query, "search", "only those that contain every word of this `TEXT`")
}

// fetchRecords passes on the pages of all records, or of the first limit if that is not 0. It returns
// notes on what they lack.
func fetchRecords(
	ctx context.Context, c *client, query url.Values, limit int, take func([]api.Record) error,
) (notes table, err error) {
	if limit == 0 {
		limit = math.MaxInt
	}
	for shown := 0; ; {
		query.Set("limit", fmt.Sprint(min(api.MaxLimit, limit-shown)))
		var page api.Records
		if err := c.get(ctx, "/records", query, &page); err != nil {
			return nil, err
		}
		if err := take(page.Items); err != nil {
			return nil, err
		}
		shown += len(page.Items)

		if page.Next == "" || shown >= limit {
			return notesOn(page, shown), nil
		}
		if page.Next == query.Get("after") {
			return nil, fmt.Errorf("%s returned the same page again", c.server)
		}
		query.Set("after", page.Next)
	}
}

// notesOn says what a list lacks that ends with this page.
func notesOn(last api.Records, shown int) (notes table) {
	if last.Backlog != "" {
		notes.add("This list is out of date, since " + last.Backlog)
	}
	switch {
	case last.Next == "":
	case last.TotalIsMinimum:
		notes.add(fmt.Sprintf("%d of at least %d are shown; see --limit", shown, max(last.Total, shown+1)))
	default:
		notes.add(fmt.Sprintf("%d of %d are shown; see --limit", shown, last.Total))
	}
	return notes
}

func recordRows(records []api.Record) table {
	rows := table{{"START", "LASTED", "KIND", "SUBJECT", "PEER", "CAUSE", "TEXT"}}
	for _, r := range records {
		lasted := shortDuration(r.End.Sub(r.Start).Seconds())
		if r.End.IsZero() {
			lasted = "ongoing"
		}
		if r.Kind == api.RecordOperator {
			lasted = ""
		}
		rows.add(localTime(r.Start), lasted, string(r.Kind), r.Subject, r.Peer, r.Cause, r.Text)
	}
	return rows
}

// writeRecordsCSV writes each page as it comes, since there may be a million records.
func writeRecordsCSV(cmd *cobra.Command, c *client, query url.Values, limit int) error {
	out := csv.NewWriter(cmd.OutOrStdout())
	rows := [][]string{{
		"id", "kind", "start", "end", "subject", "peer", "tmgi", "flow", "target", "user_plane", "cause", "text",
		"alarm_kind", "severity", "action", "user", "from", "result", "member",
		"sais", "qci", "priority", "packets", "bytes", "dropped",
		"up_seconds", "degraded_seconds", "down_seconds", "unknown_seconds", "sent",
	}}
	columns := len(rows[0])
	notes, err := fetchRecords(cmd.Context(), c, query, limit, func(page []api.Record) error {
		for _, r := range page {
			row := make([]string, columns)
			copy(row, recordCells(r))
			rows = append(rows, row)
		}
		err := out.WriteAll(rows)
		rows = nil
		return err
	})
	return errors.Join(err, notes.write(cmd.ErrOrStderr()))
}

func recordCells(r api.Record) []string {
	cells := []string{csvText(r.ID), csvText(string(r.Kind)), csvTime(r.Start), csvTime(r.End)}
	for _, text := range []string{
		r.Subject, r.Peer, blankIfZero(r.TMGI), blankIfZero(r.Flow), r.Target, r.UserPlane, r.Cause, r.Text,
		r.AlarmKind, string(r.Severity), r.Action, r.User, r.From, r.Result, r.Member,
	} {
		cells = append(cells, csvText(text))
	}
	if r.BearerLife == nil {
		return cells
	}

	var dropped uint64
	for _, packets := range r.Dropped {
		dropped += packets
	}
	var sent []string
	for _, leg := range r.Legs {
		sent = append(sent, fmt.Sprintf("%s: %d packets, %d bytes", leg.Target, leg.Packets, leg.Bytes))
	}
	return append(cells,
		csvText(r.SAIRanges), fmt.Sprint(r.QCI), fmt.Sprint(r.Priority),
		fmt.Sprint(r.Packets), fmt.Sprint(r.Bytes), fmt.Sprint(dropped),
		csvSeconds(r.Up), csvSeconds(r.Degraded), csvSeconds(r.Down), csvSeconds(r.Unknown),
		csvText(strings.Join(sent, " / ")))
}
