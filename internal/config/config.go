// Package config reads YAML configuration files, and the CSV tables that they name. The caller walks the
// document through [Node] and [Section], and asks for the keys that it knows. Every mistake, and every key
// that nobody asked for, is then reported together, each with its line.
//
// Start with [Load] in config.go, and then node.go and section.go. values.go has the parsers of values, and
// reload.go works out what has changed in a file. tls.go reads the tls sections. The other files turn bytes
// into a tree within fixed limits: readfile.go and text.go read and decode, split.go, parse.go and tree.go
// handle YAML, and table*.go handle CSV.
package config

import (
	"cmp"
	"crypto/sha256"
	"fmt"
	"slices"
	"strings"
	"time"
)

const (
	// maxShownProblems is how many mistakes an error lists.
	maxShownProblems = 50
	// maxProblems ends a walk, since a long file may have a mistake in each value.
	maxProblems = 1000
	// maxProblemLength bounds a message, whatever it quotes.
	maxProblemLength = 1000
)

// Error lists the mistakes in one file.
type Error struct {
	File     string
	Problems []Problem
}

// Problem is one mistake. Line is 0 if it concerns the file as a whole.
type Problem struct {
	Line int
	Text string
}

func problemf(line int, format string, args ...any) *Problem {
	return &Problem{Line: line, Text: fmt.Sprintf(format, args...)}
}

// problemError returns the error of a file that has one mistake.
func problemError(path string, problem Problem) *Error {
	return &Error{File: path, Problems: []Problem{problem}}
}

func (e *Error) Error() string { return strings.Join(e.Lines(), "\n") }

// Lines returns the first mistakes, each with its file and line.
func (e *Error) Lines() (lines []string) {
	for i, problem := range e.Problems {
		switch {
		case i == maxShownProblems && len(e.Problems) >= maxProblems:
			return append(lines, e.File+": and many more")
		case i == maxShownProblems:
			return append(lines, fmt.Sprintf("%s: and %d more", e.File, len(e.Problems)-i))
		case problem.Line == 0:
			lines = append(lines, fmt.Sprintf("%s: %s", e.File, problem.Text))
		default:
			lines = append(lines, fmt.Sprintf("%s:%d: %s", e.File, problem.Line, problem.Text))
		}
	}
	return lines
}

// document is the state of one walk through a file.
type document struct {
	path     string
	problems []Problem
	warnings []Problem
	// sections holds those whose unknown and missing keys are reported at the end of the walk.
	sections []*Section
	// unreportedRows counts the rows among the sections that are known to have such keys.
	unreportedRows int
	// source is nil for a table.
	source *Source
	// overrides replaces the values of some keys. A reload puts here the old values of those that need a restart.
	overrides map[string]*element
}

// Load reads the file at path and calls walk with its top section. The error,
// if any, is an [*Error].
func Load(path string, walk func(*Section)) error {
	raw, err := readFile(path, maxFileSize)
	if err != nil {
		return problemError(path, Problem{Text: err.Error()})
	}
	return Read(path, raw, walk)
}

// Read is [Load] for content that is already in memory.
func Read(path string, raw []byte, walk func(*Section)) error {
	_, err := read(path, raw, nil, walk)
	return err
}

func read(path string, raw []byte, overrides map[string]*element, walk func(*Section)) (*Source, error) {
	root, problem := parse(raw)
	if problem != nil {
		return nil, problemError(path, *problem)
	}

	source := &Source{
		Path:        path,
		Expiries:    map[string]time.Time{},
		nodes:       map[string]*element{},
		digests:     map[string][sha256.Size]byte{},
		tlsSections: map[string]*TLSSection{},
	}
	doc := &document{path: path, source: source, overrides: overrides}
	top := doc.node(root, "", int(root.line))
	walk(top.Section())

	warnings := &Error{File: path, Problems: sortByLine(doc.warnings)}
	source.Warnings = warnings.Lines()
	return source, doc.finish()
}

// sortByLine also removes repeats.
func sortByLine(problems []Problem) []Problem {
	slices.SortStableFunc(problems, func(a, b Problem) int { return cmp.Compare(a.Line, b.Line) })
	return slices.Compact(problems)
}

// tooManyProblems reports whether there are so many mistakes that no further item of a list is read.
func (d *document) tooManyProblems() bool { return len(d.problems)+d.unreportedRows >= maxProblems }

// fail records a mistake. After too many it records nothing, because a later one may only follow from the
// parts of the file that were skipped.
func (d *document) fail(line int, text string) {
	if !d.tooManyProblems() {
		d.problems = appendProblem(d.problems, line, text)
	}
}

// appendProblem keeps a list and its messages within their limits. It cuts the middle out of a long
// message, since the start has the place and the end has the remedy.
func appendProblem(problems []Problem, line int, text string) []Problem {
	if len(problems) >= maxProblems {
		return problems
	}
	if len(text) > maxProblemLength {
		const kept = maxProblemLength / 4
		text = strings.ToValidUTF8(text[:kept]+"…"+text[len(text)-kept:], "")
	}
	return append(problems, Problem{Line: line, Text: text})
}

// finish ends a walk, and returns its mistakes.
func (d *document) finish() error {
	d.unreportedRows = 0 // They are reported now, and then count as problems.
	for _, s := range d.sections {
		if d.tooManyProblems() {
			break
		}
		s.report()
	}
	if len(d.problems) == 0 {
		return nil
	}
	return &Error{File: d.path, Problems: sortByLine(d.problems)}
}
