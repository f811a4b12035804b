package config

import (
	"bytes"
	"fmt"
	"slices"
	"strings"
)

// maxTitleLines is how far down the header of a table may stand.
const maxTitleLines = 20

// maxTitleLength is longer than any title that we know, with its punctuation.
const maxTitleLength = 200

// normalizeTitle reduces a title to its lower-case letters and digits, and any "#".
func normalizeTitle(title string) string {
	title = strings.ToLower(title[:min(len(title), maxTitleLength)])
	title = strings.ReplaceAll(title, "(hex)", "")
	title = strings.ReplaceAll(title, "(s)", "")
	return strings.Map(func(r rune) rune {
		isLetter := r >= 'a' && r <= 'z'
		isDigit := r >= '0' && r <= '9'
		if isLetter || isDigit || r == '#' {
			return r
		}
		return -1
	}, title)
}

// indexTitles goes backward, so that the first column wins if two share a title.
func indexTitles(columns []Column) map[string]*Column {
	byTitle := map[string]*Column{}
	for i, c := range slices.Backward(columns) {
		byTitle[normalizeTitle(c.Key)] = &columns[i]
		for _, alias := range c.Aliases {
			byTitle[alias] = &columns[i]
		}
	}
	return byTitle
}

func (t *table) columnFor(title string) *Column {
	return t.byTitle[normalizeTitle(strings.TrimSpace(title))]
}

// isHeader reports whether a row has the title of the first column and of at least one other.
func (t *table) isHeader(cells []string) bool {
	var known int
	var hasFirst bool
	for _, cell := range cells {
		if cell == "" {
			continue
		}
		column := t.columnFor(cell)
		if column != nil {
			known++
			hasFirst = hasFirst || column == &t.columns[0]
		}
	}
	return known > 1 && hasFirst
}

// findHeader looks for the header in the first lines, and reports whether it has found it.
func (t *table) findHeader(text []byte) bool {
	for t.linesBeforeHeader < maxTitleLines && len(text) > 0 {
		if t.tryHeader(text) {
			return true
		}
		_, text, _ = bytes.Cut(text, []byte("\n"))
		t.linesBeforeHeader++
	}

	var keys []string
	for _, column := range t.columns {
		keys = append(keys, column.Key)
	}
	t.fail(1, fmt.Sprintf("no header in the first %d lines; want a row with the title %s, and at least one of %s",
		maxTitleLines, keys[0], strings.Join(keys[1:], ", ")))
	return false
}

// tryHeader takes the first line of a text as the header, if it is one with any of the separators.
func (t *table) tryHeader(text []byte) bool {
	if text[0] == '\n' {
		return false // The CSV reader would skip the blank line, and return the next.
	}
	for _, separator := range ",;\t|" {
		titles, err := newRowReader(text, separator, maxHeaderSize).read()
		if err != nil || !t.isHeader(titles) {
			continue
		}
		t.body = text
		t.separator = separator
		t.titles = titles
		for _, title := range titles {
			t.layout = append(t.layout, t.columnFor(title))
		}
		return true
	}
	return false
}

func (t *table) headerLine() int { return t.linesBeforeHeader + 1 }

// checkTitles reports repeated columns and misspelt titles. A whole column would otherwise be skipped in silence.
func (t *table) checkTitles() {
	var absentKeys []string
	for i, column := range t.columns {
		if !slices.Contains(t.layout, &t.columns[i]) {
			absentKeys = append(absentKeys, column.Key)
		}
	}

	for i, column := range t.layout {
		if t.doc.tooManyProblems() {
			return
		}
		if column != nil && slices.Index(t.layout, column) < i {
			t.fail(t.headerLine(), fmt.Sprintf("there are two columns for %s", column.Key))
		}
		if column != nil {
			continue
		}
		if key, found := t.intendedKey(strings.TrimSpace(t.titles[i]), absentKeys); found {
			t.failTitle(i, key)
		}
	}
}

// intendedKey returns the absent column that an unknown title was probably meant for.
func (t *table) intendedKey(title string, absentKeys []string) (string, bool) {
	if title == "" || strings.HasPrefix(title, "#") {
		return "", false
	}
	normalized := normalizeTitle(title)
	for _, key := range slices.Backward(absentKeys) {
		singular := strings.TrimSuffix(normalizeTitle(key), "s")
		if strings.HasPrefix(normalized, singular) {
			return key, true
		}
	}
	whole := slices.IndexFunc(t.columns, func(column Column) bool { return slices.Contains(column.Parts, normalized) })
	if whole >= 0 && slices.Contains(absentKeys, t.columns[whole].Key) {
		return t.columns[whole].Key, true
	}
	return closestMatch(title, absentKeys)
}

// guessColumn notes which absent column a cell of a skipped column would suit. This finds a column whose
// title is nothing like its key.
func (t *table) guessColumn(i int, cell string) {
	var key string
	for j, c := range t.columns {
		if c.Recognize != nil && !slices.Contains(t.layout, &t.columns[j]) && c.Recognize(cell) {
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
	title := strings.TrimSpace(t.titles[i])
	text := fmt.Sprintf("unknown column %.80q; did you mean %q? To have it skipped, start its title with #", title,
		meant)
	t.fail(t.headerLine(), text)
}
