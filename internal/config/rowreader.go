package config

import (
	"bytes"
	"encoding/csv"
	"errors"
	"io"
)

const (
	// maxRowSize is twice what the longest lists of an area take.
	maxRowSize = 1 << 20
	// maxHeaderSize leaves room for the 16,384 columns of a spreadsheet.
	maxHeaderSize = 64 << 10
)

// rowReader reads CSV, and gives up on a row as soon as that is too long.
type rowReader struct {
	text    []byte
	maxSize int64
	source  *io.LimitedReader
	csv     *csv.Reader
	// start is the offset of the last row, or of the blank lines before it.
	start int64
}

func newRowReader(text []byte, separator rune, maxSize int64) *rowReader {
	r := &rowReader{text: text, maxSize: maxSize, source: &io.LimitedReader{R: bytes.NewReader(text)}}
	r.csv = csv.NewReader(r.source)
	r.csv.Comma = separator
	r.csv.FieldsPerRecord = -1
	r.csv.TrimLeadingSpace = separator != '\t'
	r.csv.LazyQuotes = true // Excel writes ="01" to keep leading zeros.
	r.csv.ReuseRecord = true
	return r
}

var errLongRow = errors.New("the row is too long")

// read returns the next row, [io.EOF] or errLongRow. With lazy quotes, CSV has no other errors.
func (r *rowReader) read() ([]string, error) {
	// The CSV reader buffers less than this beyond the row.
	const readAhead = 8 << 10
	r.start = r.csv.InputOffset()
	r.source.N = r.maxSize + readAhead
	cells, err := r.csv.Read()
	if r.rowIsTooLong() {
		return nil, errLongRow
	}
	return cells, err
}

// line returns the line number of the row that read has just returned or refused.
func (r *rowReader) line() int {
	if r.rowIsTooLong() {
		return 1 + bytes.Count(r.text[:r.start], []byte("\n"))
	}
	line, _ := r.csv.FieldPos(0)
	return line
}

func (r *rowReader) rowIsTooLong() bool {
	return r.csv.InputOffset()-r.start > r.maxSize
}
