package config

import (
	"cmp"
	"fmt"
	"iter"
	"path/filepath"
	"slices"
	"strconv"
	"strings"
)

// maxValueLength bounds one scalar. The longest real one is a path.
const maxValueLength = 4096

// Node is a place in the document, which may hold nothing.
type Node struct {
	doc   *document
	value *element // nil if absent or null
	path  string
	line  int
	// unit is what a reload reports as changed if this value changes. It is a key outside any list, or
	// a list item that has a name, such as "targets[core]".
	unit string
	// unitPathLen is the length of the part of path that leads to a named list item, or 0.
	unitPathLen int
	inList      bool
	// bare means that the key is there with nothing after it, as when all below it is commented out.
	bare bool
}

func (d *document) node(e *element, path string, line int) Node {
	isNull := e != nil && e.kind == nullKind
	n := Node{doc: d, path: path, line: line, bare: isNull && e.text == ""}
	if !isNull {
		n.value = e
	}
	return n
}

// IsSet reports whether the file gives a value here.
func (n Node) IsSet() bool { return n.value != nil }

// IsSection reports whether the value is a set of keys.
func (n Node) IsSection() bool { return n.value != nil && n.value.kind == mappingKind }

// NotBare returns n, and records a mistake if its key has nothing after it. It is for keys
// whose absence lifts a limit or a protection.
func (n Node) NotBare() Node {
	if n.bare {
		n.Fail("has no value; give it one, or remove the key to do without")
	}
	return n
}

// Line returns the line of the value, or of its section if it is absent.
func (n Node) Line() int { return n.line }

// Fail records a mistake at this place.
func (n Node) Fail(text string) { n.doc.fail(n.line, n.withPath(text)) }

// Warn records that the value at this place is legal, but almost certainly not what was meant.
func (n Node) Warn(text string) {
	n.doc.warnings = appendProblem(n.doc.warnings, n.line, n.withPath(text))
}

func (n Node) withPath(text string) string {
	if n.path == "" {
		return text
	}
	return n.path + ": " + text
}

// asItem returns a node as an item of the list n. A named item of an outermost list is a unit of its own.
func (n Node) asItem(item Node) Node {
	item.unit = n.unit
	item.unitPathLen = n.unitPathLen
	item.inList = true
	name := itemName(item.value)
	if name != "" && !n.inList {
		item.unit = fmt.Sprintf("%s[%s]", n.unit, name)
		item.unitPathLen = len(item.path)
	}
	return item
}

// List returns the items of a list of at most limit items. A lone value counts
// as a list of one.
func (n Node) List(limit int) []Node { return slices.Collect(n.items(limit)) }

func (n Node) items(limit int) iter.Seq[Node] {
	return func(yield func(Node) bool) {
		switch {
		case n.value == nil:
			return
		case n.value.kind != listKind:
			yield(n.asItem(n))
			return
		case len(n.value.content) > limit:
			n.Fail(fmt.Sprintf("has %d entries; the limit is %d", len(n.value.content), limit))
			return
		}

		for i, e := range n.value.content {
			if n.doc.tooManyProblems() {
				return
			}
			item := n.doc.node(e, n.path+"["+strconv.Itoa(i)+"]", int(e.line))
			if !item.IsSet() {
				item.Fail("is empty")
				continue
			}
			if !yield(n.asItem(item)) {
				return
			}
		}
	}
}

// Rows calls walk with each item of a long list as a section, and then frees the list to save memory.
// Therefore walk must ask for all the keys that it knows, and the list must be a live key of
// [Source.Reload]: its old value is gone.
func (n Node) Rows(limit int, walk func(*Section)) {
	for item := range n.items(limit) {
		item.walkRow(walk)
	}
	if n.value != nil && n.value.kind == listKind {
		n.value.collection = &collection{}
	}
}

// Path returns the value as a file name. A relative one starts at the folder of
// the configuration file.
func (n Node) Path(fallback string) string { return n.resolve(Value(n, Text, fallback)) }

func (n Node) resolve(path string) string {
	if path == "" || filepath.IsAbs(path) {
		return path
	}
	return filepath.Join(filepath.Dir(n.doc.path), path)
}

// File returns the content of the text file that the value names, as UTF-8.
func (n Node) File() ([]byte, bool) { return n.readNamedFile(false) }

func (n Node) readNamedFile(isSecret bool) ([]byte, bool) {
	raw, ok := n.readNamedBytes(isSecret)
	if !ok {
		return nil, false
	}
	text, problem := decodeText(raw, false)
	if problem != nil {
		n.Fail(fmt.Sprintf("%s:%d: %s", n.fileName(), problem.Line, problem.Text))
		return nil, false
	}
	return text, true
}

func (n Node) readNamedBytes(isSecret bool) ([]byte, bool) {
	path := n.Path("")
	if path == "" {
		return nil, false
	}
	raw, err := readFile(path, maxSmallFileSize)
	if err != nil {
		subject := path
		if isSecret {
			subject = "want the name of a file that holds the secret"
		}
		n.failValue(fmt.Sprintf("%s: %v", subject, err))
		return nil, false
	}
	n.recordFile(raw)
	return raw, true
}

// fileName is [Node.Path] for a message about a file that has been read. It adds nothing to the digest that a
// reload compares, since a warning may come and go while the file stays the same.
func (n Node) fileName() string { return n.resolve(strings.TrimSpace(n.value.text)) }

// failValue records a mistake whose text quotes the value. If the value may hold a secret, another text is used.
func (n Node) failValue(text string) {
	n.Fail(cmp.Or(redactedProblem(n.value.text), text))
}

// Value returns the parsed value at n. It returns fallback if there is none, or
// after recording the mistake. The parser sees the text as it was written, so
// an unquoted 001 keeps its zeros.
func Value[T any](n Node, parse func(string) (T, error), fallback T) T {
	if v, ok := Lookup(n, parse); ok {
		return v
	}
	return fallback
}

// Lookup is [Value] for callers that must know whether there was a good value.
func Lookup[T any](n Node, parse func(string) (T, error)) (T, bool) {
	var none T
	switch {
	case n.bare:
		n.Warn("has no value, so the default holds")
	case n.value == nil:
		// An absent key is no mistake.
	case n.value.collection != nil:
		n.Fail("want a single value, not a list or a section")
	case len(n.value.text) > maxValueLength:
		n.Fail(fmt.Sprintf("longer than the limit of %d bytes", maxValueLength))
	default:
		v, err := parse(strings.TrimSpace(n.value.text))
		if err == nil {
			n.record(n.value.text)
			return v, true
		}
		n.failValue(err.Error())
	}
	return none, false
}

// Values returns the parsed items of a list of 1 to limit distinct values, or
// nil if there is no list. An empty list is a mistake, since it could be meant
// as "all" or as "none".
func Values[T comparable](n Node, limit int, parse func(string) (T, error)) []T {
	if n.value != nil && n.value.kind == listKind && len(n.value.content) == 0 {
		n.Fail("the list is empty; add an entry or remove the key")
	}

	var values []T
	seen := Unique[T]{}
	for item := range n.NotBare().items(limit) {
		v, ok := Lookup(item, parse)
		if ok && seen.Add(item, v) {
			values = append(values, v)
		}
	}
	return values
}

// Unique remembers the line of each value, to report repeats.
type Unique[T comparable] map[T]int

// Add reports whether v is new, and records a mistake at n if it is not.
func (u Unique[T]) Add(n Node, v T) bool {
	if line, repeated := u[v]; repeated {
		n.Fail(fmt.Sprintf("%v is already given on line %d", v, line))
		return false
	}
	u[v] = n.line
	return true
}
