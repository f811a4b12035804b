package store

import (
	"bufio"
	"bytes"
	"crypto/sha256"
	"encoding/hex"
	"encoding/json"
	"errors"
	"fmt"
	"io"

	"golang.org/x/text/encoding/unicode"
	"golang.org/x/text/transform"
)

const (
	// streamVersion is that of the lines. The records in them have their own.
	streamVersion = 1
	// maxLine is far above a bearer with the longest cell list.
	maxLine = 16 << 20
)

// line is one line of a backup or a journal: the first, a record, or the last.
type line struct {
	Version int    `json:"msfc_backup,omitempty"`
	Key     string `json:"key,omitempty"`
	// Value is absent from a deletion.
	Value *string `json:"value,omitempty"`
	// Sum is the SHA-256 of the records.
	Sum string `json:"sha256,omitempty"`
}

// summed is what a line adds to the sum. It leaves out how the line is spelt, so a file
// that a shell has saved with other line ends, or as UTF-16, is still good.
func (l line) summed() []byte {
	if l.Value == nil {
		return fmt.Appendf(nil, "%q\n", l.Key)
	}
	return fmt.Appendf(nil, "%q %d %s\n", l.Key, len(*l.Value), *l.Value)
}

func writeStream(to io.Writer, writes []write) error {
	buffered := bufio.NewWriter(to)
	sum := sha256.New()
	out := json.NewEncoder(buffered)
	err := out.Encode(line{Version: streamVersion})
	for i := 0; i < len(writes) && err == nil; i++ {
		l := line{Key: writes[i].path()}
		if writes[i].value != nil {
			l.Value = new(string(writes[i].value))
		}
		sum.Write(l.summed())
		err = out.Encode(l)
	}
	if err == nil {
		err = out.Encode(line{Sum: hex.EncodeToString(sum.Sum(nil))})
	}
	if err == nil {
		err = buffered.Flush()
	}
	return err
}

func readStream(from io.Reader) (writes []write, err error) {
	lines := bufio.NewScanner(transform.NewReader(from, unicode.BOMOverride(transform.Nop)))
	sum := sha256.New()
	lines.Buffer(nil, maxLine)
	ended := false
	for n := 1; lines.Scan(); n++ {
		var l line
		err := json.Unmarshal(lines.Bytes(), &l)
		switch {
		case ended && len(bytes.TrimSpace(lines.Bytes())) == 0:
			continue
		case ended: // Of several that were appended to one file, the oldest would be restored.
			return nil, fmt.Errorf("line %d follows the end of the backup; give each backup a file of its own", n)
		case n == 1 && (err != nil || l.Version == 0):
			return nil, errors.New("not a backup of msfc")
		case n == 1 && l.Version != streamVersion:
			return nil, fmt.Errorf("is a backup of version %d, and this release reads version %d", l.Version, streamVersion)
		case n == 1:
			continue
		case err != nil:
			return nil, fmt.Errorf("damaged: line %d: %w", n, err)
		case l.Sum == hex.EncodeToString(sum.Sum(nil)):
			ended = true
			continue
		case l.Sum != "":
			return nil, errors.New("damaged: its checksum is wrong")
		}
		w, err := parsePath(l.Key, nil)
		if err != nil {
			return nil, fmt.Errorf("line %d: %w", n, err)
		}
		if l.Value != nil {
			w.value = append([]byte{}, *l.Value...)
		}
		if err := w.checkStamp(); err != nil {
			return nil, fmt.Errorf("line %d: %w", n, err)
		}
		sum.Write(l.summed())
		writes = append(writes, w)
	}
	if err := lines.Err(); errors.Is(err, bufio.ErrTooLong) {
		return nil, fmt.Errorf("not a backup of msfc: a line has more than %d MiB", maxLine>>20)
	} else if err != nil {
		return nil, err
	} else if !ended {
		return nil, errors.New("damaged: it is cut short")
	}
	return writes, nil
}
