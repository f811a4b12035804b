package msfctl

import (
	"regexp"
	"strconv"
	"time"

	"github.com/spf13/cobra"

	"github.com/msf-gateway/msf/internal/config"
)

// allowCSV gives a command an --output of its own, which also takes csv.
func (t *tool) allowCSV(cmd *cobra.Command) {
	formats := []string{"table", "json", "csv"}
	output := parsedValue(&t.output, config.OneOf(formats...))
	cmd.Flags().VarP(output, "output", "o", "the output `FORMAT`: table, json or csv")
	completeFlagFrom(cmd, "output", formats...)
}

var (
	// plainText matches what every spreadsheet shows as it is written, unless it also matches valueInWords.
	plainText = regexp.MustCompile(`^(\pL|$|(0|[1-9][0-9]{0,8})$)`)
	// valueInWords matches a truth value, and what may be a date such as mar-1.
	valueInWords = regexp.MustCompile(
		`(?i)^((true|false)$|(jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)\pL*[ ./-]*\d)`)
	// innerFormula matches a formula for a spreadsheet that splits a line at its semicolons.
	innerFormula = regexp.MustCompile(`;([ "]*[=+@-])`)
)

// csvText returns a cell that a spreadsheet takes as text, and not as a formula, a number or a date. An
// apostrophe marks it as such.
func csvText(text string) string {
	text = innerFormula.ReplaceAllString(escapeControls(text), ";'$1")
	if plainText.MatchString(text) && !valueInWords.MatchString(text) {
		return text
	}
	return "'" + text
}

func csvTime(t time.Time) string {
	if t.IsZero() {
		return ""
	}
	return t.UTC().Format("2006-01-02T15:04:05.000Z")
}

func csvSeconds(seconds float64) string { return strconv.FormatFloat(seconds, 'f', 3, 64) }
