package config

import (
	"bytes"
	"strings"
)

// The YAML parser builds a whole document before it returns, at about 200 bytes for each value, and
// has no limit of its own. So the text is measured first, and its long lists are cut into parts,
// which the parser takes for separate documents. Anchors hold from one to the next.
const (
	// maxValues bounds a file, and maxPartValues what cannot be cut: all that is within one pair of brackets.
	maxValues     = 4 << 20
	maxPartValues = 600_000
	// maxListItems is the longest list that a key at the top level takes, and maxInnerItems any other key.
	maxListItems  = 1 << 18
	maxInnerItems = 1 << 16
	// maxPlainLine bounds a line that has too little punctuation to be a list.
	maxPlainLine = 1 << 20
	// The parser keeps each comment and anchor to the end of the file.
	maxComments = 300_000
	maxAnchors  = 1 << 16
	// partValues is the size at which a part is ended, if it can be.
	partValues = 10_000
)

// textCounts is an upper bound on what a text holds. It is counted from the punctuation alone, in quotes
// and comments too.
type textCounts struct {
	values   int
	comments int
	anchors  int
}

func (t *textCounts) add(line []byte) {
	var hasComment bool
	before := byte(' ')
	for i, c := range line {
		after := byte(' ')
		if i+1 < len(line) {
			after = line[i+1]
		}
		switch {
		case c == ',', c == '[', c == '{', c == '-' && !inWord(after):
			t.values++ // This starts an item.
		case c == '?', c == '*', c == ':' && (!inWord(before) || !inWord(after)):
			t.values += 2 // This may start a key and its value.
		case c == '&' && !inWord(before), c == '&' && before == ':':
			t.anchors++
		case c == '#':
			hasComment = true
		}
		before = c
	}
	if hasComment {
		t.comments++
	}
}

// inWord reports whether a byte may stand next to a colon or a dash within a name or an address.
func inWord(c byte) bool {
	isLetter := (c >= 'a' && c <= 'z') || (c >= 'A' && c <= 'Z')
	isDigit := c >= '0' && c <= '9'
	return isLetter || isDigit || c == ':' || c == '/'
}

// cut is the start of a line at which a part begins.
type cut struct {
	offset int
	line   int
}

// openList is a list in block style that the present line lies in.
type openList struct {
	indent int
	line   int
	items  int
	// limit is the most items that it may have.
	limit int
	// uncuttable means that the list has an anchor or a tag, or lies in a list that has.
	uncuttable bool
}

// splitter finds the cuts of a text, line by line.
type splitter struct {
	cuts  []cut
	total textCounts
	// lists holds those that the present line lies in, the innermost last.
	lists []openList
	// topIndent is the indentation of the keys at the top level.
	topIndent int
	// previous is the last line that had content.
	previous []byte

	// partStart is the number of values before the present part. partIndent is the indentation of its
	// first line, and partIsList says that this line is an item of a list.
	partStart  int
	partIndent int
	partIsList bool

	// begun is set by the first document's first line, and ended by the marker after its last.
	begun bool
	ended bool
}

// split returns where to cut a text into parts of about size values, or else the limit that the text
// exceeds.
func split(text []byte, size int) ([]cut, *Problem) {
	var s splitter
	position := cut{line: 1}
	for line := range bytes.Lines(text) {
		s.cutIfNeeded(line, position, size)
		valuesBefore := s.total.values
		s.total.add(line)
		valuesInLine := s.total.values - valuesBefore
		if len(line) > maxPlainLine && len(line)/maxValueLength > valuesInLine {
			return nil, problemf(position.line, "holds a value that is longer than the limit of %d bytes",
				maxValueLength)
		}
		problem := s.overLimit(position.line)
		if problem != nil {
			return nil, problem
		}
		position = cut{offset: position.offset + len(line), line: position.line + 1}
	}
	return s.cuts, nil
}

// cutIfNeeded starts a new part at a line that cannot belong to the present part, or, once that is large
// enough, at a further item of a list.
func (s *splitter) cutIfNeeded(line []byte, position cut, size int) {
	content := bytes.TrimLeft(line, " ")
	if startsWithMark(line, "---") || startsWithMark(line, "...") {
		s.ended = s.begun
		s.total.values += documentValues
		return
	}
	trimmed := bytes.TrimLeft(content, " \t")
	// Blank lines, comments, directives and closing brackets say nothing about the structure.
	isIgnored := len(trimmed) == 0 || strings.IndexByte("#%]}\n", trimmed[0]) >= 0
	if s.ended || isIgnored {
		return
	}

	indent := len(line) - len(content)
	isItem := startsWithMark(content, "-")
	if !s.begun {
		s.begun = true
		s.topIndent = indent
	}
	canCut := s.trackLists(indent, isItem, position.line)
	s.previous = line

	endsPartsList := indent == s.partIndent && s.partIsList && !isItem
	leavesPart := indent < s.partIndent || endsPartsList
	partIsFull := s.total.values-s.partStart >= size
	if leavesPart || (canCut && partIsFull) {
		s.cuts = append(s.cuts, position)
		s.partStart = s.total.values
		s.partIndent = indent
		s.partIsList = isItem
	}
}

// documentValues is about what the start of a document costs the parser.
const documentValues = 4

// trackLists updates the open lists for a line. It reports whether the line is a further item of a list
// that may be cut.
func (s *splitter) trackLists(indent int, isItem bool, line int) bool {
	for len(s.lists) > 0 {
		last := &s.lists[len(s.lists)-1]
		if last.indent < indent {
			break
		}
		if last.indent == indent && isItem {
			last.items++
			return !last.uncuttable
		}
		s.lists = s.lists[:len(s.lists)-1]
	}
	if isItem {
		s.lists = append(s.lists, s.newList(indent, line))
	}
	return false
}

func (s *splitter) newList(indent, line int) openList {
	list := openList{indent: indent, line: line, items: 1, limit: maxListItems}
	key, _, _ := bytes.Cut(s.previous, []byte(" #"))
	list.uncuttable = bytes.ContainsAny(key, "&!")
	if len(s.lists) > 0 {
		list.uncuttable = list.uncuttable || s.lists[len(s.lists)-1].uncuttable
	}
	keyIndent := len(key) - len(bytes.TrimLeft(key, " "))
	if len(s.lists) > 0 || keyIndent > s.topIndent {
		list.limit = maxInnerItems
	}
	return list
}

func startsWithMark(line []byte, mark string) bool {
	rest, found := bytes.CutPrefix(line, []byte(mark))
	if !found {
		return false
	}
	return len(rest) == 0 || rest[0] == ' ' || rest[0] == '\t' || rest[0] == '\n'
}

func (s *splitter) overLimit(line int) *Problem {
	var list openList
	if len(s.lists) > 0 {
		list = s.lists[len(s.lists)-1]
	}
	switch {
	case list.items > list.limit:
		return problemf(list.line, "the list has more than the limit of %d entries", list.limit)
	case s.total.values-s.partStart > maxPartValues:
		return problemf(line, "more than the limit of %d values in one stretch; "+
			`write a long list with each entry on a line that starts with "- "`, maxPartValues)
	case s.total.values > maxValues:
		return tooManyValues(line)
	case s.total.comments > maxComments:
		return problemf(line, "holds more than the limit of %d comments", maxComments)
	case s.total.anchors > maxAnchors:
		return problemf(line, "holds more than the limit of %d anchors", maxAnchors)
	}
	return nil
}
