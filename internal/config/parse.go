package config

import (
	"bytes"
	"errors"
	"io"
	"regexp"
	"strconv"
	"strings"

	"go.yaml.in/yaml/v3"
)

// parse turns the bytes of a YAML file into a tree.
func parse(raw []byte) (*element, *Problem) {
	text, problem := decodeText(raw, false)
	if problem != nil {
		return nil, problem
	}
	cuts, problem := split(text, partValues)
	if problem != nil {
		return nil, problem
	}
	root, problem := parseParts(text, cuts)
	if problem != nil {
		return nil, problem
	}
	if root.expandedSize() > maxValues {
		return nil, tooManyValues(0)
	}
	return root, nil
}

// parseParts has the parser read the text between the cuts as separate documents, and joins them into one
// tree.
func parseParts(text []byte, cuts []cut) (*element, *Problem) {
	decoder := yaml.NewDecoder(withMarkers(text, cuts))
	tree := treeBuilder{anchors: map[*yaml.Node]*element{}}
	for {
		var doc yaml.Node
		err := decoder.Decode(&doc)
		switch {
		case errors.Is(err, io.EOF) && tree.root == nil:
			return nil, &Problem{Line: 1, Text: "the file is empty"}
		case errors.Is(err, io.EOF):
			return tree.root, nil
		case err != nil:
			return nil, syntaxProblem(err, text, cuts)
		case tree.root != nil && tree.joined < len(cuts): // This document starts at one of our cuts.
			problem := tree.join(doc.Content[0])
			if problem != nil {
				return nil, problem
			}
			continue
		}

		top := tree.convert(doc.Content[0])
		if top.kind == nullKind {
			continue
		}
		if tree.root != nil {
			return nil, &Problem{Line: doc.Line - tree.joined, Text: `a second document starts here; remove the "---"`}
		}
		tree.root = top
	}
}

// syntaxProblem turns an error of the parser into a problem with the line that is at fault.
func syntaxProblem(err error, text []byte, cuts []cut) *Problem {
	reportedLine, cause := splitError(err)
	// The parser has counted the marker at each cut as a line.
	for _, c := range cuts {
		if c.line < reportedLine {
			reportedLine--
		}
	}

	problem := &Problem{
		Line: max(reportedLine, 1),
		Text: "not valid YAML: " + anchorName.ReplaceAllString(cause, "anchor"),
	}
	if number, line, found := findFaultyLine(text, reportedLine, cause); found {
		problem.Line = number
		problem.Text += syntaxHint(line)
	}
	return problem
}

// findFaultyLine corrects the line of a syntax error. The parser names no line for some errors, and for
// others the line before, or the one where the enclosing block began. So this parses ever longer prefixes
// of the text, from the reported line on, until one fails in the same way. It gives up if that takes too long.
func findFaultyLine(text []byte, reportedLine int, cause string) (number int, line []byte, found bool) {
	const (
		maxReparsedBytes  = 8 << 20
		maxReparsedValues = 300_000
	)
	var prefix textCounts
	var prefixLen, reparsedBytes, reparsedValues int
	for line := range bytes.Lines(text) {
		number++
		prefixLen += len(line)
		prefix.add(line)
		if number < reportedLine {
			continue
		}

		reparsedBytes += prefixLen
		reparsedValues += prefix.values + prefix.comments
		if reparsedBytes > maxReparsedBytes || reparsedValues > maxReparsedValues {
			break
		}
		if failsWith(text[:prefixLen], reportedLine, cause) {
			return number, line, true
		}
	}
	return 0, nil, false
}

// withMarkers returns a text in which a new document starts at each cut.
func withMarkers(text []byte, cuts []cut) io.Reader {
	var readers []io.Reader
	var start int
	for _, c := range cuts {
		readers = append(readers, bytes.NewReader(text[start:c.offset]), strings.NewReader("---\n"))
		start = c.offset
	}
	readers = append(readers, bytes.NewReader(text[start:]))
	return io.MultiReader(readers...)
}

var (
	syntaxError  = regexp.MustCompile(`(?s)^(?:yaml: )?(?:line (\d+): )?(.*)$`)
	specialStart = regexp.MustCompile(": +[@%*`]")
)

// splitError returns the line that an error of the parser names, or 0, and its cause.
func splitError(err error) (line int, cause string) {
	parts := syntaxError.FindStringSubmatch(err.Error())
	line, _ = strconv.Atoi(parts[1]) // The pattern has checked it.
	return line, parts[2]
}

func failsWith(text []byte, line int, cause string) bool {
	err := yaml.Unmarshal(text, new(yaml.Node))
	if err == nil {
		return false
	}
	gotLine, gotCause := splitError(err)
	return gotLine == line && gotCause == cause
}

func syntaxHint(line []byte) string {
	switch {
	case bytes.HasPrefix(bytes.TrimLeft(line, " "), []byte("\t")):
		return "; indent with spaces, not tabs"
	case bytes.Contains(line, []byte("]:")):
		return `; put an IPv6 address and port in quotes, such as "[2001:db8::1]:3868"`
	case bytes.HasPrefix(line, []byte("```")):
		return "; remove the lines of backticks, which are Markdown"
	case specialStart.Match(line):
		return "; put a value that starts with one of @ % * ` in quotes"
	}
	return ""
}
