package msfctl

import (
	"cmp"
	"encoding/json"
	"fmt"
	"io"
	"maps"
	"slices"
	"strconv"
	"strings"
	"text/tabwriter"
	"time"
	"unicode"

	"github.com/spf13/cobra"

	"github.com/msf-gateway/msf/internal/api"
)

// table is rows of text, in which an empty cell shows as a dash.
type table [][]string

func (t *table) add(cells ...string) { *t = append(*t, cells) }

func (t table) write(out io.Writer) error {
	w := tabwriter.NewWriter(out, 0, 0, 2, ' ', 0)
	for _, row := range t {
		cells := make([]string, len(row))
		for i, cell := range row {
			cells[i] = cmp.Or(plain(cell), "-")
		}
		if _, err := fmt.Fprintln(w, strings.Join(cells, "\t")); err != nil {
			return err
		}
	}
	return w.Flush()
}

// plain spells out what a terminal would obey or hide.
func plain(text string) string {
	var b strings.Builder
	for _, r := range text {
		if unicode.IsPrint(r) {
			b.WriteRune(r)
		} else {
			b.WriteString(strings.Trim(strconv.QuoteRune(r), "'"))
		}
	}
	return b.String()
}

// show prints a value as JSON, or its table.
func show[T any](t *tool, cmd *cobra.Command, v T, rows table) error {
	if t.output != "json" {
		return rows.write(cmd.OutOrStdout())
	}
	encoder := json.NewEncoder(cmd.OutOrStdout())
	encoder.SetIndent("", "  ")
	return encoder.Encode(v)
}

// join is strings.Join for any list.
func join[T any](items []T) string {
	words := make([]string, len(items))
	for i, item := range items {
		words[i] = fmt.Sprint(item)
	}
	return strings.Join(words, ",")
}

// orBlank is the text of a value that is not zero.
func orBlank[T comparable](v T) string {
	if v == *new(T) {
		return ""
	}
	return fmt.Sprint(v)
}

// marked adds to a word the marks that are set.
func marked(word string, marks map[string]bool) string {
	for _, mark := range slices.Sorted(maps.Keys(marks)) {
		if marks[mark] {
			word += "," + mark
		}
	}
	return strings.TrimPrefix(word, ",")
}

// relative says how far a time is from now.
func relative(t time.Time) string {
	d := time.Until(t).Round(time.Second)
	switch {
	case t.IsZero():
		return ""
	case d > 0:
		return "in " + d.String()
	default:
		return (-d).String() + " ago"
	}
}

func networkName(a api.Network) string { return strings.ToUpper(string(a)) }

// traffic returns the packets received and sent, and the drops with their reasons.
func traffic(c *api.Counters) []string {
	if c == nil {
		return []string{"", "", ""}
	}
	var drops []string
	for _, reason := range slices.Sorted(maps.Keys(c.Dropped)) {
		drops = append(drops, fmt.Sprintf("%s=%d", reason, c.Dropped[reason]))
	}
	return []string{fmt.Sprint(c.Received.Packets), fmt.Sprint(c.Sent.Packets), cmp.Or(join(drops), "0")}
}
