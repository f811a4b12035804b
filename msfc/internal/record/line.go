package record

import (
	"bytes"
	"encoding/json"
	"errors"
	"iter"

	"github.com/msf-gateway/msf/internal/checksum"
)

// A line is {"sum":"SUM","entry":ENTRY} and a newline. Its start occurs nowhere else, since JSON escapes
// the quotes in a text. So the next line can be found after any damage.
const (
	lineStart  = `{"sum":"`
	lineMiddle = `","entry":`
	lineEnd    = "}\n"
	entryStart = len(lineStart) + checksum.TextLength + len(lineMiddle)
)

var errDamaged = errors.New("a record is damaged")

// line is an encoded entry, with what the index needs to know of it.
type line struct {
	item
	data []byte
}

func encodeLine(e *entry) line {
	// Only a time after the year 9999 can fail. The line is then counted as damaged when it is read.
	body, _ := json.Marshal(e)
	data := make([]byte, 0, entryStart+len(body)+len(lineEnd))
	data = append(data, lineStart...)
	data = append(data, sumOf(body)...)
	data = append(data, lineMiddle...)
	data = append(data, body...)
	data = append(data, lineEnd...)
	return line{item: itemOf(e), data: data}
}

func sumOf(body []byte) string { return checksum.Of("records", nil, body).String() }

func decodeLine(data []byte) (*entry, error) {
	if len(data) < entryStart+len(lineEnd) {
		return nil, errDamaged
	}
	body := data[entryStart : len(data)-len(lineEnd)]
	storedSum := data[len(lineStart):][:checksum.TextLength]
	if string(storedSum) != sumOf(body) {
		return nil, errDamaged
	}
	var e entry
	err := json.Unmarshal(body, &e)
	if err != nil || !e.isWellFormed() {
		return nil, errDamaged
	}
	return &e, nil
}

// splitLines yields each line with its offset. A line ends after a newline, or before the start of another.
func splitLines(data []byte) iter.Seq2[int, []byte] {
	return func(yield func(int, []byte) bool) {
		for offset := 0; offset < len(data); {
			next := data[offset:]
			nextStart := bytes.Index(next[1:], []byte(lineStart))
			if nextStart >= 0 {
				next = next[:nextStart+1]
			}
			newline := bytes.IndexByte(next, '\n')
			// What does not start as a line is one piece of damage, however many newlines it has.
			if newline >= 0 && bytes.HasPrefix(next, []byte(lineStart)) {
				next = next[:newline+1]
			}
			if !yield(offset, next) {
				return
			}
			offset += len(next)
		}
	}
}
