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

func parseParts(text []byte, cuts []cut) (*element, *Problem) {
	decoder := yaml.NewDecoder(withMarkers(text, cuts))
	tree := treeBuilder{anchors: map[*yaml.Node]*element{}}
	for {
		var doc yaml.Node
		err := decoder.Decode(&doc)
		switch {
		case errors.Is(err, io.EOF) && tree.root == nil:
			return nil, &Problem{1, "the file is empty"}
		case errors.Is(err, io.EOF):
			return tree.root, nil
		case err != nil:
			return nil, syntaxProblem(err, text, cuts)
		case tree.root != nil && tree.joined < len(cuts):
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
			return nil, &Problem{doc.Line - tree.joined, `a second document starts here; remove the "---"`}
		}
		tree.root = top
	}
}

// withMarkers returns a text in which a new document starts at each cut.
func withMarkers(text []byte, cuts []cut) io.Reader {
	var readers []io.Reader
	start := 0
	for _, c := range cuts {
		readers = append(readers, bytes.NewReader(text[start:c.offset]), strings.NewReader("---\n"))
		start = c.offset
	}
	return io.MultiReader(append(readers, bytes.NewReader(text[start:]))...)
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

// syntaxProblem finds the line that is at fault. The parser names no line for
// some errors, and for others the line before, or the one where the enclosing
// block began. From there on, the first line at which the text so far fails in
// the same way is the one to look at.
func syntaxProblem(err error, text []byte, cuts []cut) *Problem {
	const maxReparsedBytes, maxReparsedValues = 8 << 20, 300_000
	named, cause := splitError(err)
	for _, c := range cuts {
		if c.line < named {
			named--
		}
	}
	problem := &Problem{max(named, 1), "not valid YAML: " + anchorName.ReplaceAllString(cause, "anchor")}
	var soFar tally
	number := 0
	end := 0
	reparsedBytes := 0
	reparsedValues := 0
	for line := range bytes.Lines(text) {
		number = number + 1
		end = end + len(line)
		soFar.add(line)
		if number >= named {
			reparsedBytes += end
			reparsedValues += soFar.values + soFar.comments
		}
		if reparsedBytes > maxReparsedBytes || reparsedValues > maxReparsedValues {
			break
		}
		if number >= named && failsWith(text[:end], named, cause) {
			problem.Line = number
			problem.Text += syntaxHint(line)
			break
		}
	}
	return problem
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
