package config

import (
	"bytes"
	"errors"
	"fmt"
	"unicode"
	"unicode/utf8"

	xunicode "golang.org/x/text/encoding/unicode"
)

// maxLines leaves eight bytes for each line of the largest file.
const maxLines = maxFileSize / 8

// decodeText turns a file as an editor saved it into UTF-8 with LF line ends. The values of a table are
// all ASCII, so in a table whatever is not UTF-8 is replaced and not refused.
func decodeText(raw []byte, isTable bool) ([]byte, *Problem) {
	if order, ok := utf16Order(raw); ok {
		decoded, err := xunicode.UTF16(order, xunicode.UseBOM).NewDecoder().Bytes(raw)
		if err != nil {
			return nil, &Problem{Text: "not valid UTF-16: " + err.Error()}
		}
		raw = decoded
	}

	raw = bytes.TrimSuffix(raw, []byte("\x1a")) // DOS tools write this mark at the end of a file.
	raw = replace(raw, "\ufeff", "")
	raw = replace(raw, "\r\n", "\n")
	raw = replace(raw, "\r", "\n")
	// In a table, a no-break space may group the digits of one number, and a space would split them.
	if !isTable {
		raw = replace(raw, "\u00a0", " ")
	}

	text := make([]byte, 0, len(raw))
	var number int
	for line := range bytes.Lines(raw) {
		number++
		if number > maxLines {
			return nil, &Problem{Line: number, Text: fmt.Sprintf("has more than the limit of %d lines", maxLines)}
		}
		if len(bytes.TrimSpace(line)) == 0 {
			text = append(text, '\n') // YAML refuses a tab even on a blank line.
			continue
		}
		cleaned, err := cleanLine(line, isTable)
		if err != nil {
			return nil, &Problem{Line: number, Text: err.Error()}
		}
		text = append(text, cleaned...)
	}
	return text, nil
}

// cleanLine returns a line as valid UTF-8. It refuses control characters.
func cleanLine(line []byte, isTable bool) ([]byte, error) {
	if !utf8.Valid(line) {
		// A legacy code page does no harm in a comment. In a value we would have to guess.
		beforeComment, _, _ := bytes.Cut(line, []byte("#"))
		if !utf8.Valid(beforeComment) && !isTable {
			return nil, errors.New("not UTF-8 or UTF-16; save the file as UTF-8")
		}
		line = bytes.ToValidUTF8(line, []byte("\ufffd"))
	}
	i := bytes.IndexFunc(line, func(r rune) bool { return unicode.IsControl(r) && !unicode.IsSpace(r) })
	if i >= 0 {
		control, _ := utf8.DecodeRune(line[i:])
		return nil, fmt.Errorf("holds the control character %U; save the file as UTF-8 text", control)
	}
	return line, nil
}

// replace copies a text only if it has to.
func replace(text []byte, old, with string) []byte {
	if !bytes.Contains(text, []byte(old)) {
		return text
	}
	return bytes.ReplaceAll(text, []byte(old), []byte(with))
}

// utf16Order recognises UTF-16 by its byte-order mark, or by the zero half of
// a first character that is ASCII.
func utf16Order(raw []byte) (xunicode.Endianness, bool) {
	switch {
	case len(raw) < 2:
	case raw[0] == 0xFF && raw[1] == 0xFE, raw[0] != 0 && raw[1] == 0:
		return xunicode.LittleEndian, true
	case raw[0] == 0xFE && raw[1] == 0xFF, raw[0] == 0 && raw[1] != 0:
		return xunicode.BigEndian, true
	}
	return xunicode.LittleEndian, false
}
