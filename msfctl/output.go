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
	"unicode/utf8"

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
			cells[i] = cmp.Or(escapeControls(cell), "-")
		}
		if _, err := fmt.Fprintln(w, strings.Join(cells, "\t")); err != nil {
			return err
		}
	}
	return w.Flush()
}

// escapeControls escapes the characters that a terminal would obey or hide, since a peer may have chosen
// the text.
func escapeControls(text string) string {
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

// printResult prints the result as JSON or the rows as a table, as --output says.
func printResult[T any](t *tool, cmd *cobra.Command, result T, rows table) error {
	if t.output != "json" {
		return rows.write(cmd.OutOrStdout())
	}
	encoded, err := json.MarshalIndent(result, "", "  ")
	if err != nil {
		return err
	}
	_, err = fmt.Fprintf(cmd.OutOrStdout(), "%s\n", escapeJSONControls(encoded))
	return err
}

// escapeJSONControls escapes the control characters that JSON leaves as they are, and that a terminal may obey.
func escapeJSONControls(encoded []byte) []byte {
	escaped := make([]byte, 0, len(encoded))
	for _, r := range string(encoded) {
		if unicode.IsControl(r) && r != '\n' {
			escaped = fmt.Appendf(escaped, `\u%04x`, r)
		} else {
			escaped = utf8.AppendRune(escaped, r)
		}
	}
	return escaped
}

// joinCommas formats the items of any list, with commas between them.
func joinCommas[T any](items []T) string {
	words := make([]string, len(items))
	for i, item := range items {
		words[i] = fmt.Sprint(item)
	}
	return strings.Join(words, ",")
}

// blankIfZero formats a value, or returns "" for the zero value.
func blankIfZero[T comparable](value T) string {
	var zero T
	if value == zero {
		return ""
	}
	return fmt.Sprint(value)
}

// sentence returns a table that is one line of text.
func sentence(format string, args ...any) table {
	return table{{fmt.Sprintf(format, args...)}}
}

// withFlags appends the names of the flags that are set to a word, as in "up,drained".
func withFlags(word string, flags map[string]bool) string {
	for _, name := range slices.Sorted(maps.Keys(flags)) {
		if flags[name] {
			word += "," + name
		}
	}
	return strings.TrimPrefix(word, ",")
}

// joinAddresses returns an address, and after it the IPv6 address that goes with it, if there is one.
func joinAddresses(address, address6 string) string {
	if address6 == "" {
		return address
	}
	return address + "," + address6
}

// relativeTime says how far a time is from now.
func relativeTime(t time.Time) string {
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

func networkName(network api.Network) string { return strings.ToUpper(string(network)) }

// trafficCells formats the packets received and sent, and the drops by reason. Nil counters give blanks.
func trafficCells(counters *api.Counters) (received, sent, dropped string) {
	if counters == nil {
		return "", "", ""
	}
	var drops []string
	for _, reason := range slices.Sorted(maps.Keys(counters.Dropped)) {
		drops = append(drops, fmt.Sprintf("%s=%d", reason, counters.Dropped[reason]))
	}
	return fmt.Sprint(counters.Received.Packets), fmt.Sprint(counters.Sent.Packets), cmp.Or(joinCommas(drops), "0")
}
