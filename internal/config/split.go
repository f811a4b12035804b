package config

import (
	"bytes"
	"fmt"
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

// tally is what a text may hold. It is counted from the punctuation alone, in quotes and comments too.
type tally struct{ values, comments, anchors int }

func (t *tally) add(line []byte) {
	hasComment := false
	before := byte(' ')
	for i, c := range line {
		after := byte(' ')
		if i+1 < len(line) {
			after = line[i+1]
		}
		switch {
		case c == ',', c == '[', c == '{', c == '-' && !inWord(after):
			t.values++
		case c == '?', c == '*', c == ':' && (!inWord(before) || !inWord(after)):
			t.values += 2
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
	return c >= 'a' && c <= 'z' || c >= 'A' && c <= 'Z' || c >= '0' && c <= '9' || c == ':' || c == '/'
}

// cut is the start of a line at which a part begins.
type cut struct{ offset, line int }

// openList is a list in block style that the present line lies in.
type openList struct {
	indent, line, items, limit int
	// whole means that it is not cut: it has an anchor or a tag, or lies in a list that has.
	whole bool
}

// splitter finds the cuts of a text, line by line.
type splitter struct {
	cuts  []cut
	total tally
	lists []openList
	// topIndent is that of the keys at the top level.
	topIndent int
	// previous is the last line that had content.
	previous []byte
	// The present part began at partStart values, with a line of partIndent. partIsList says that this was an item.
	partStart, partIndent int
	partIsList            bool
	// begun is set by the first document's first line, and ended by the marker after its last.
	begun, ended bool
}

// split returns where to cut a text into parts of about size values, or the limit that it is over.
func split(text []byte, size int) ([]cut, *Problem) {
	var s splitter
	at := cut{line: 1}
	for line := range bytes.Lines(text) {
		s.place(line, at, size)
		before := s.total.values
		s.total.add(line)
		if len(line) > maxPlainLine && len(line)/maxValueLength > s.total.values-before {
			return nil, &Problem{at.line, fmt.Sprintf("holds a value that is longer than the limit of %d bytes", maxValueLength)}
		}
		problem := s.overLimit(at.line)
		if problem != nil {
			return nil, problem
		}
		at = cut{at.offset + len(line), at.line + 1}
	}
	return s.cuts, nil
}

// place starts a new part at a line that the present one cannot hold, or at a further item of a list.
func (s *splitter) place(line []byte, at cut, size int) {
	content := bytes.TrimLeft(line, " ")
	if startsWithMark(line, "---") || startsWithMark(line, "...") {
		s.ended = s.begun
		s.total.values += documentValues
		return
	}
	trimmed := bytes.TrimLeft(content, " \t")
	if s.ended || len(trimmed) == 0 || bytes.IndexByte([]byte("#%]}\n"), trimmed[0]) >= 0 {
		return
	}
	indent := len(line) - len(content)
	isItem := startsWithMark(content, "-")
	if !s.begun {
		s.begun = true
		s.topIndent = indent
	}
	canCut := s.trackLists(indent, isItem, at.line)
	s.previous = line
	leavesPart := indent < s.partIndent || indent == s.partIndent && s.partIsList && !isItem
	if leavesPart || canCut && s.total.values-s.partStart >= size {
		s.cuts = append(s.cuts, at)
		s.partStart = s.total.values
		s.partIndent = indent
		s.partIsList = isItem
	}
}

// documentValues is about what the start of a document costs the parser.
const documentValues = 4

// trackLists reports whether a line is a further item of a list that may be cut.
func (s *splitter) trackLists(indent int, isItem bool, line int) bool {
	for len(s.lists) > 0 {
		last := &s.lists[len(s.lists)-1]
		if last.indent < indent {
			break
		}
		if last.indent == indent && isItem {
			last.items++
			return !last.whole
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
	list.whole = bytes.ContainsAny(key, "&!")
	if len(s.lists) > 0 {
		list.whole = list.whole || s.lists[len(s.lists)-1].whole
	}
	keyIndent := len(key) - len(bytes.TrimLeft(key, " "))
	if len(s.lists) > 0 || keyIndent > s.topIndent {
		list.limit = maxInnerItems
	}
	return list
}

func startsWithMark(line []byte, mark string) bool {
	rest, found := bytes.CutPrefix(line, []byte(mark))
	return found && (len(rest) == 0 || rest[0] == ' ' || rest[0] == '\t' || rest[0] == '\n')
}

func (s *splitter) overLimit(line int) *Problem {
	var list openList
	if len(s.lists) > 0 {
		list = s.lists[len(s.lists)-1]
	}
	switch {
	case list.items > list.limit:
		return &Problem{list.line, fmt.Sprintf("the list has more than the limit of %d entries", list.limit)}
	case s.total.values-s.partStart > maxPartValues:
		return &Problem{line, fmt.Sprintf(`more than the limit of %d values in one stretch; write a long list with each entry on a line that starts with "- "`,
			maxPartValues)}
	case s.total.values > maxValues:
		return tooManyValues(line)
	case s.total.comments > maxComments:
		return &Problem{line, fmt.Sprintf("holds more than the limit of %d comments", maxComments)}
	case s.total.anchors > maxAnchors:
		return &Problem{line, fmt.Sprintf("holds more than the limit of %d anchors", maxAnchors)}
	}
	return nil
}
