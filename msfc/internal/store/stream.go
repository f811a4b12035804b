package store

import (
	"bufio"
	"bytes"
	"crypto/sha256"
	"encoding/hex"
	"encoding/json"
	"errors"
	"fmt"
	"hash"
	"io"

	"golang.org/x/text/encoding/unicode"
	"golang.org/x/text/transform"
)

const (
	// streamVersion is the version of the format of the lines. The records in them have their own.
	streamVersion = 1
	// maxLine is far above a bearer with the longest cell list.
	maxLine = 16 << 20
)

// line is one line of a backup or a journal: the header with the Version, a record, or the trailer with the Sum.
type line struct {
	Version int    `json:"msfc_backup,omitempty"`
	Key     string `json:"key,omitempty"`
	// Value is absent from a deletion.
	Value *string `json:"value,omitempty"`
	// Sum is the SHA-256 of the records.
	Sum string `json:"sha256,omitempty"`
}

// hashInput is what a line adds to the sum. It leaves out how the line is spelt, so a file
// that a shell has saved with other line ends, or as UTF-16, is still good.
func (l line) hashInput() []byte {
	if l.Value == nil {
		return fmt.Appendf(nil, "%q\n", l.Key)
	}
	return fmt.Appendf(nil, "%q %d %s\n", l.Key, len(*l.Value), *l.Value)
}

func writeStream(to io.Writer, writes []write) error {
	buffered := bufio.NewWriter(to)
	out := json.NewEncoder(buffered)
	if err := out.Encode(line{Version: streamVersion}); err != nil {
		return err
	}

	sum := sha256.New()
	for _, w := range writes {
		record := line{Key: w.path()}
		if !w.isDeletion() {
			record.Value = new(string(w.value))
		}
		sum.Write(record.hashInput())
		if err := out.Encode(record); err != nil {
			return err
		}
	}

	if err := out.Encode(line{Sum: hexSum(sum)}); err != nil {
		return err
	}
	return buffered.Flush()
}

func hexSum(sum hash.Hash) string { return hex.EncodeToString(sum.Sum(nil)) }

func readStream(from io.Reader) ([]write, error) {
	utf8 := transform.NewReader(from, unicode.BOMOverride(transform.Nop))
	lines := bufio.NewScanner(utf8)
	lines.Buffer(nil, maxLine)

	parser := streamParser{sum: sha256.New()}
	for number := 1; lines.Scan(); number++ {
		if err := parser.parseLine(number, lines.Bytes()); err != nil {
			return nil, err
		}
	}

	err := lines.Err()
	switch {
	case errors.Is(err, bufio.ErrTooLong):
		return nil, fmt.Errorf("not a backup of msfc: a line has more than %d MiB", maxLine>>20)
	case err != nil:
		return nil, err
	case !parser.sawTrailer:
		return nil, errors.New("damaged: it is cut short")
	}
	return parser.writes, nil
}

// streamParser collects the writes of a backup or a journal, line by line.
type streamParser struct {
	writes     []write
	sum        hash.Hash
	sawTrailer bool
}

func (p *streamParser) parseLine(number int, text []byte) error {
	if number == 1 {
		return checkHeader(text)
	}
	if p.sawTrailer {
		isBlank := len(bytes.TrimSpace(text)) == 0
		if isBlank {
			return nil
		}
		// Of several backups that were appended to one file, the oldest would be restored.
		return fmt.Errorf("line %d follows the end of the backup; give each backup a file of its own", number)
	}

	var parsed line
	if err := json.Unmarshal(text, &parsed); err != nil {
		return fmt.Errorf("damaged: line %d: %w", number, err)
	}
	if parsed.Sum != "" {
		if parsed.Sum != hexSum(p.sum) {
			return errors.New("damaged: its checksum is wrong")
		}
		p.sawTrailer = true
		return nil
	}

	w, err := parsed.toWrite()
	if err != nil {
		return fmt.Errorf("line %d: %w", number, err)
	}
	p.sum.Write(parsed.hashInput())
	p.writes = append(p.writes, w)
	return nil
}

func checkHeader(text []byte) error {
	var header line
	err := json.Unmarshal(text, &header)
	if err != nil || header.Version == 0 {
		return errors.New("not a backup of msfc")
	}
	if header.Version != streamVersion {
		return fmt.Errorf("is a backup of version %d, and this release reads version %d", header.Version, streamVersion)
	}
	return nil
}

func (l line) toWrite() (write, error) {
	w, err := parsePath(l.Key, nil)
	if err != nil {
		return write{}, err
	}
	if l.Value != nil {
		w.value = append([]byte{}, *l.Value...) // An empty value must not be nil, which is a deletion.
	}
	return w, w.verifyChecksum()
}
