package doctor

import (
	"fmt"
	"io"
	"slices"
	"strings"
	"unicode"

	"github.com/msf-gateway/msf/dataplane/internal/nic"
)

// section is what is said of the host, of an interface or of a leg.
type section struct {
	title   string
	facts   []fact
	changes []nic.Change
}

type fact struct{ label, text string }

func (s *section) addFact(label, text string) {
	s.facts = append(s.facts, fact{label: label, text: text})
}

// addAdvice adds a change for which there is no command.
func (s *section) addAdvice(text string) { s.advise(nic.Change{Why: text}) }

func (s *section) advise(changes ...nic.Change) {
	for _, change := range changes {
		if !slices.Contains(s.changes, change) {
			s.changes = append(s.changes, change)
		}
	}
}

func write(w io.Writer, sections []section) error {
	var text strings.Builder
	line := func(label, content string) { fmt.Fprintf(&text, "  %-12s %s\n", label, printable(content)) }
	for i, s := range sections {
		if i > 0 {
			text.WriteString("\n")
		}
		fmt.Fprintln(&text, printable(s.title))
		for _, f := range s.facts {
			line(f.label, f.text)
		}
		for _, change := range s.changes {
			line("Change", change.Why)
			if change.Command != "" {
				line("", "$ "+change.Command)
			}
		}
	}
	_, err := io.WriteString(w, text.String())
	return err
}

// printable keeps an interface's name from acting on a terminal, and joined errors on one line.
func printable(text string) string {
	text = strings.ReplaceAll(text, "\n", "; ")
	return strings.Map(func(r rune) rune {
		if unicode.IsPrint(r) {
			return r
		}
		return '?'
	}, text)
}
