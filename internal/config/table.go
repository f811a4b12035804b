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

// Column is a column of a table. Its title may be in any case, with any punctuation.
type Column struct {
	Key     string
	Aliases []string
	// Parts are the titles of columns that hold only a part of this one's value. Without this column, such
	// a title is reported as a mistake and not skipped.
	Parts []string
	// Recognize, if it is set, recognizes a value that is unlikely in any other column.
	Recognize func(cell string) bool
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

	err = ReadTable(path, raw, columns, limit, walk)
	if mistakes, failed := errors.AsType[*Error](err); failed {
		for _, line := range mistakes.Lines() {
			n.Fail(line)
		}
	}
}

// ReadTable is [Node.Table] for content that is already in memory. The error, if any, is an [*Error].
func ReadTable(path string, raw []byte, columns []Column, limit int, walk func(*Section)) error {
	t := table{doc: &document{path: path}, columns: columns, guesses: map[int]string{}, byTitle: indexTitles(columns)}
	t.read(raw, limit, walk)
	return t.doc.finish()
}

// table is the state of reading one CSV file.
type table struct {
	doc     *document
	columns []Column
	// byTitle has the columns by their normalized titles and aliases.
	byTitle map[string]*Column
	// body is the text from the header on.
	body              []byte
	separator         rune
	linesBeforeHeader int
	// layout is the column of each cell of a row, or nil for a cell that is skipped.
	layout []*Column
	titles []string
	// guesses has, for the index of a skipped column, the key that all its values so far would suit.
	guesses map[int]string
}

func (t *table) read(raw []byte, limit int, walk func(*Section)) {
	if isWorkbook(raw) {
		t.fail(0, "a workbook, not text; save the sheet as CSV")
		return
	}
	text, problem := decodeText(raw, true)
	if problem != nil {
		t.fail(problem.Line, problem.Text)
		return
	}
	if !t.findHeader(text) {
		return
	}
	t.checkTitles()
	if !t.checkLimits(limit) {
		return
	}
	t.readRows(walk)
	t.checkGuesses()
}

// isWorkbook recognizes a ZIP archive (.xlsx, .ods) and an OLE file (.xls).
func isWorkbook(raw []byte) bool {
	return bytes.HasPrefix(raw, []byte("PK\x03\x04")) || bytes.HasPrefix(raw, []byte("\xD0\xCF\x11\xE0"))
}

func (t *table) fail(line int, text string) { t.doc.fail(line, text) }

// rows yields the line number and the cells of each row that holds values. The cells are valid until the
// next row.
func (t *table) rows(yield func(int, []string) bool) {
	reader := newRowReader(t.body, t.separator, maxRowSize)
	for {
		cells, err := reader.read()
		if errors.Is(err, io.EOF) {
			return
		}
		line := t.linesBeforeHeader + reader.line()
		if err != nil {
			t.fail(line, fmt.Sprintf("the row is longer than the limit of %d MiB; "+
				"close its quote, or spread its values over several rows", maxRowSize>>20))
			return
		}
		isEmpty := !slices.ContainsFunc(cells, func(cell string) bool { return strings.TrimSpace(cell) != "" })
		titleCells := cells[:min(len(cells), len(t.layout))]
		if isEmpty || isComment(cells[0]) || t.isHeader(titleCells) {
			continue
		}
		if !yield(line, cells) {
			return
		}
	}
}

// isComment reports whether a row's first cell starts a comment. A spreadsheet's error, such as #REF!, does not.
func isComment(cell string) bool {
	rest, found := strings.CutPrefix(cell, "#")
	if !found {
		return false
	}
	return rest == "" || rest[0] == ' ' || (rest[0] >= '0' && rest[0] <= '9')
}

// checkLimits goes through the table once before anything is built from it, and reports whether it can be
// read.
func (t *table) checkLimits(limit int) bool {
	var rows int
	problemsBefore := len(t.doc.problems)
	for line := range t.rows {
		rows++
		if rows > limit {
			t.fail(line, fmt.Sprintf("more than the limit of %d rows", limit))
			break
		}
	}
	if rows == 0 && len(t.doc.problems) == problemsBefore {
		t.fail(t.headerLine(), "the table has no rows")
	}
	return len(t.doc.problems) == problemsBefore
}

func (t *table) readRows(walk func(*Section)) {
	for line, cells := range t.rows {
		if len(t.doc.problems)+t.doc.unreportedRows > maxShownProblems {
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
	problemsBefore := len(t.doc.problems)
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

		switch {
		case cell == "":
		case t.layout[i] == nil:
			t.guessColumn(i, cell)
		default:
			t.addCell(row, t.layout[i], cell)
		}
	}
	return row, len(t.doc.problems) == problemsBefore
}

// addCell adds a column's key to a row, with the value or the list of values in a cell.
func (t *table) addCell(row *element, column *Column, cell string) {
	line := int(row.line)
	values, err := splitCell(cell, column.List)
	switch {
	case err != nil:
		t.fail(line, fmt.Sprintf("%s: %v", column.Key, err))
	case len(values) == 1:
		row.content = append(row.content, newScalar(column.Key, line), newScalar(values[0], line))
	case len(values) > 1:
		items := make([]*element, len(values))
		for i, value := range values {
			items[i] = newScalar(value, line)
		}
		row.content = append(row.content, newScalar(column.Key, line), newCollection(listKind, line, items))
	}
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
		return nil, fmt.Errorf("the spreadsheet has turned a value into %.40q; "+
			"format the column as text, and enter it again", cell)
	case !list:
		return []string{cell}, nil
	case oneNumber.MatchString(cell):
		return nil, fmt.Errorf("%.40q could be one number or several; separate a list by spaces", cell)
	}
	return strings.FieldsFunc(cell, func(r rune) bool { return strings.ContainsRune(" \t\n,;|", r) }), nil
}
