package config

import (
	"bytes"
	"errors"
	"fmt"
	"io"
	"regexp"
	"slices"
	"strings"
)

// maxTitleLines is how far down the header of a table may stand.
const maxTitleLines = 20

// Column is a column of a table. Its title may be in any case, with any punctuation.
type Column struct {
	Key     string
	Aliases []string
	// Parts are the titles of columns that cannot stand in for this one.
	Parts []string
	// Telltale, if it is set, knows a value that is unlikely in any other column.
	Telltale func(cell string) bool
	// List means that a cell may hold several values.
	List bool
}

// Table reads the CSV file that the value names, as a spreadsheet saves it, and gives
// each of up to limit rows to walk as if it were a section. The first column must be
// there, and one other. Those with other titles are skipped.
func (n Node) Table(columns []Column, limit int, walk func(*Section)) {
	path := n.Path("")
	if path == "" {
		return
	}
	raw, err := readFile(path, maxFileSize)
	if err != nil {
		n.Fail(fmt.Sprintf("%s: %v", path, err))
		return
	}
	n.recordFile(raw)
	if err, failed := errors.AsType[*Error](ReadTable(path, raw, columns, limit, walk)); failed {
		for _, line := range err.Lines() {
			n.Fail(line)
		}
	}
}

// ReadTable is [Node.Table] for content that is already in memory. The error, if any, is an [*Error].
func ReadTable(path string, raw []byte, columns []Column, limit int, walk func(*Section)) error {
	t := table{doc: &document{path: path}, columns: columns, guesses: map[int]string{}, byTitle: indexTitles(columns)}
	if bytes.HasPrefix(raw, []byte("PK\x03\x04")) || bytes.HasPrefix(raw, []byte("\xD0\xCF\x11\xE0")) {
		t.fail(0, "a workbook, not text; save the sheet as CSV")
	} else if text, problem := decodeText(raw, true); problem != nil {
		t.fail(problem.Line, problem.Text)
	} else if t.findHeader(text) && t.withinLimits(limit) {
		t.readRows(walk)
		t.checkGuesses()
	}
	return t.doc.finish()
}

type table struct {
	doc     *document
	columns []Column
	// byTitle has the columns by their plain titles.
	byTitle map[string]*Column
	// body is the text from the header on.
	body      []byte
	separator rune
	// skipped counts the lines before the header.
	skipped int
	// layout is the column of each cell of a row, or nil.
	layout []*Column
	titles []string
	// guesses has, for a skipped column, the key that all its values so far would suit.
	guesses map[int]string
}

func (t *table) fail(line int, text string) { t.doc.fail(line, text) }

// maxTitleLength is longer than any title that we know, with its punctuation.
const maxTitleLength = 200

func plainTitle(title string) string {
	title = strings.ToLower(title[:min(len(title), maxTitleLength)])
	title = strings.ReplaceAll(title, "(hex)", "")
	title = strings.ReplaceAll(title, "(s)", "")
	return strings.Map(func(r rune) rune {
		if r >= 'a' && r <= 'z' || r >= '0' && r <= '9' || r == '#' {
			return r
		}
		return -1
	}, title)
}

func indexTitles(columns []Column) map[string]*Column {
	byTitle := map[string]*Column{}
	for i, c := range slices.Backward(columns) {
		byTitle[plainTitle(c.Key)] = &columns[i]
		for _, alias := range c.Aliases {
			byTitle[alias] = &columns[i]
		}
	}
	return byTitle
}

func (t *table) isHeader(cells []string) bool {
	known := 0
	hasFirst := false
	for _, cell := range cells {
		if cell == "" {
			continue
		}
		column := t.byTitle[plainTitle(strings.TrimSpace(cell))]
		if column != nil {
			known++
			hasFirst = hasFirst || column == &t.columns[0]
		}
	}
	return known > 1 && hasFirst
}

// findHeader tries each of the first lines with each separator.
func (t *table) findHeader(text []byte) bool {
	for ; t.skipped < maxTitleLines && len(text) > 0; t.skipped++ {
		for _, separator := range ",;\t|" {
			titles, err := newRowReader(text, separator, maxHeaderSize).read()
			if err != nil || text[0] == '\n' || !t.isHeader(titles) {
				continue
			}
			t.body = text
			t.separator = separator
			t.titles = titles
			for _, title := range titles {
				t.layout = append(t.layout, t.byTitle[plainTitle(strings.TrimSpace(title))])
			}
			t.checkTitles()
			return true
		}
		_, text, _ = bytes.Cut(text, []byte("\n"))
	}
	var keys []string
	for _, c := range t.columns {
		keys = append(keys, c.Key)
	}
	t.fail(1, fmt.Sprintf("no header in the first %d lines; want a row with the title %s, and at least one of %s", maxTitleLines, keys[0], strings.Join(keys[1:], ", ")))
	return false
}

// checkTitles keeps a slip in a title from dropping a whole column.
func (t *table) checkTitles() {
	var absent []string
	for i, c := range t.columns {
		if !slices.Contains(t.layout, &t.columns[i]) {
			absent = append(absent, c.Key)
		}
	}
	for i, c := range t.layout {
		if t.doc.gaveUp() {
			return
		}
		title := strings.TrimSpace(t.titles[i])
		if c != nil && slices.Index(t.layout, c) < i {
			t.fail(t.skipped+1, fmt.Sprintf("there are two columns for %s", c.Key))
		}
		if c != nil || title == "" || strings.HasPrefix(title, "#") {
			continue
		}
		near, slip := nearest(title, absent)
		j := slices.IndexFunc(t.columns, func(c Column) bool { return slices.Contains(c.Parts, plainTitle(title)) })
		if j >= 0 && slices.Contains(absent, t.columns[j].Key) {
			near = t.columns[j].Key
			slip = true
		}
		for _, key := range absent {
			if strings.HasPrefix(plainTitle(title), strings.TrimSuffix(plainTitle(key), "s")) {
				near = key
				slip = true
			}
		}
		if slip {
			t.failTitle(i, near)
		}
	}
}

// guess finds a column by what it holds, where its title is nothing like its key.
func (t *table) guess(i int, cell string) {
	key := ""
	for j, c := range t.columns {
		if c.Telltale != nil && !slices.Contains(t.layout, &t.columns[j]) && c.Telltale(cell) {
			key = c.Key
		}
	}
	earlier, guessed := t.guesses[i]
	if guessed && earlier != key {
		key = ""
	}
	t.guesses[i] = key
}

func (t *table) checkGuesses() {
	for i, title := range t.titles {
		if t.guesses[i] != "" && !strings.HasPrefix(strings.TrimSpace(title), "#") {
			t.failTitle(i, t.guesses[i])
		}
	}
}

func (t *table) failTitle(i int, meant string) {
	t.fail(t.skipped+1, fmt.Sprintf("unknown column %.80q; did you mean %q? To have it skipped, start its title with #", strings.TrimSpace(t.titles[i]), meant))
}

// rows yields the line and the cells of each row that holds values. The cells last until the next.
func (t *table) rows(yield func(int, []string) bool) {
	reader := newRowReader(t.body, t.separator, maxRowSize)
	for {
		cells, err := reader.read()
		if errors.Is(err, io.EOF) {
			return
		}
		line := t.skipped + reader.line()
		if err != nil {
			t.fail(line, fmt.Sprintf("the row is longer than the limit of %d MiB; close its quote, or spread its values over several rows", maxRowSize>>20))
			return
		}
		isEmpty := !slices.ContainsFunc(cells, func(cell string) bool { return strings.TrimSpace(cell) != "" })
		if isEmpty || isComment(cells[0]) || t.isHeader(cells[:min(len(cells), len(t.layout))]) {
			continue
		}
		if !yield(line, cells) {
			return
		}
	}
}

// isComment is false for a spreadsheet's errors, such as #REF!.
func isComment(cell string) bool {
	rest, found := strings.CutPrefix(cell, "#")
	return found && (rest == "" || rest[0] == ' ' || rest[0] >= '0' && rest[0] <= '9')
}

// withinLimits goes through the table once before anything is built from it.
func (t *table) withinLimits(limit int) bool {
	rows := 0
	before := len(t.doc.problems)
	for line := range t.rows {
		rows++
		if rows > limit {
			t.fail(line, fmt.Sprintf("more than the limit of %d rows", limit))
			break
		}
	}
	if rows == 0 && len(t.doc.problems) == before {
		t.fail(t.skipped+1, "the table has no rows")
	}
	return len(t.doc.problems) == before
}

func (t *table) readRows(walk func(*Section)) {
	for line, cells := range t.rows {
		if len(t.doc.problems)+t.doc.faulty > maxShown {
			return
		}
		if row, ok := t.row(line, cells); ok {
			t.doc.node(row, "", line).walkRow(walk)
		}
	}
}

// row gives the cells the form of a YAML mapping.
func (t *table) row(line int, cells []string) (*element, bool) {
	row := newCollection(mappingKind, line, nil)
	before := len(t.doc.problems)
	for i, cell := range cells {
		// A quote that is never closed takes in the rows after it.
		_, rest, _ := strings.Cut(cell, "\n")
		if strings.Count(rest, string(t.separator)) >= len(t.layout)-1 {
			t.fail(line, "a cell runs on into the next row; close its quote")
			break
		}
		cell = strings.TrimSpace(cell)
		if cell != "" && i >= len(t.layout) {
			t.fail(line, "more cells than the header has; put a list in quotes, or separate it by spaces")
			break
		}
		if cell == "" {
			continue
		} else if t.layout[i] == nil {
			t.guess(i, cell)
			continue
		}
		values, err := splitCell(cell, t.layout[i].List)
		switch {
		case err != nil:
			t.fail(line, fmt.Sprintf("%s: %v", t.layout[i].Key, err))
		case len(values) == 1:
			row.content = append(row.content, newScalar(t.layout[i].Key, line), newScalar(values[0], line))
		case len(values) > 1:
			items := make([]*element, len(values))
			for j, value := range values {
				items[j] = newScalar(value, line)
			}
			row.content = append(row.content, newScalar(t.layout[i].Key, line), newCollection(listKind, line, items))
		}
	}
	return row, len(t.doc.problems) == before
}

var (
	exponent    = regexp.MustCompile(`^\d([.,]\d+)?[eE][+-]\d+$`)
	wholeNumber = regexp.MustCompile(`^(\d+)\.0{1,2}$`)
	oneNumber   = regexp.MustCompile(`^[1-9]\d{0,2}(,\d{3})+$|^\d+,0{1,2}$`)
)

// splitCell undoes what a spreadsheet does to a cell, where that is certain.
func splitCell(cell string, list bool) ([]string, error) {
	if text, ok := strings.CutPrefix(cell, `="`); ok {
		cell = strings.TrimSuffix(text, `"`)
	}
	cell = wholeNumber.ReplaceAllString(strings.TrimPrefix(cell, "'"), "$1")
	switch {
	case exponent.MatchString(cell):
		return nil, fmt.Errorf("the spreadsheet has made %.40q of a value; format the column as text, and enter it again", cell)
	case !list:
		return []string{cell}, nil
	case oneNumber.MatchString(cell):
		return nil, fmt.Errorf("%.40q could be one number or several; separate a list by spaces", cell)
	}
	return strings.FieldsFunc(cell, func(r rune) bool { return strings.ContainsRune(" \t\n,;|", r) }), nil
}
