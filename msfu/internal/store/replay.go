package store

import (
	"bufio"
	"bytes"
	"errors"
	"fmt"
	"io"
	"net/netip"
	"os"

	"github.com/msf-gateway/msf/internal/checksum"
	"github.com/msf-gateway/msf/internal/pfcp"
)

// maxLineLength is several times the longest session.
const maxLineLength = 8 * pfcp.MaxMessage

// Saved is the content of a journal.
type Saved struct {
	// Addr is the MB2-U address of the sessions.
	Addr     netip.Addr
	Sessions map[uint16]Session
	// Complete means that the run that wrote it ended in good order, so nothing is missing.
	Complete bool
}

func lineSum(line []byte) checksum.Sum {
	return checksum.Of(journalName, nil, bytes.TrimRight(line, "\r\n"))
}

// replayFile is [replay] for the file at a path.
func replayFile(path string) (Saved, error) {
	file, err := os.Open(path)
	if err != nil {
		return Saved{}, err
	}
	defer file.Close()
	return replay(file)
}

// replay returns what it could read even with an error, which is about the first bad
// line. Each entry stands alone, so a bad one costs no other.
func replay(file io.Reader) (Saved, error) {
	r := replayer{Saved: Saved{Sessions: map[uint16]Session{}}}
	lines := bufio.NewReaderSize(file, maxLineLength)
	if err := r.readHeader(lines); err != nil {
		return r.Saved, fmt.Errorf("line 1: %w", err)
	}

	var firstErr error
	for number := 2; ; number++ {
		more, err := r.readEntry(lines)
		if err != nil && firstErr == nil {
			firstErr = fmt.Errorf("line %d: %w", number, err)
		}
		if !more {
			break
		}
	}
	if firstErr != nil {
		r.Complete = false
	}
	return r.Saved, firstErr
}

// replayer applies the lines of a journal in their order.
type replayer struct {
	Saved
	// lines is the checksum of the entries so far.
	lines checksum.Set
}

// readEntry applies the next line, and reports whether more may follow.
func (r *replayer) readEntry(lines *bufio.Reader) (more bool, err error) {
	line, err := lines.ReadSlice('\n')
	switch {
	case err == nil:
		return true, r.apply(line)
	case errors.Is(err, bufio.ErrBufferFull):
		return true, err
	case errors.Is(err, io.EOF):
		return false, r.checkTail(line)
	default:
		return false, err
	}
}

func (r *replayer) readHeader(lines *bufio.Reader) error {
	line, err := lines.ReadSlice('\n')
	if errors.Is(err, io.EOF) {
		return fmt.Errorf("%w: the file is empty or cut short", errDamaged)
	}
	if err != nil {
		return err
	}
	h, err := parseRecord[header](line)
	if err != nil {
		return err
	}
	r.Addr = h.Addr
	return checkVersion(h.Version)
}

// checkTail takes what follows the last newline. A crash may leave a part of a line
// there, but not a whole one with another octet for its newline.
func (r *replayer) checkTail(tail []byte) error {
	if len(tail) == 0 {
		return nil
	}
	r.Complete = false
	if err := r.apply(tail[:len(tail)-1]); err == nil {
		return errDamaged
	}
	return nil
}

func (r *replayer) apply(line []byte) error {
	r.Complete = false
	e, err := parseRecord[entry](line)
	switch {
	case err != nil:
		return err
	case e.End:
		r.Complete = true
		return r.checkLines(e.Lines)
	case e.Cluster == "":
		delete(r.Sessions, e.Port)
	default:
		r.Sessions[e.Port] = e.session()
	}
	r.lines.Add(lineSum(line))
	return nil
}

// checkLines compares the checksum in an end mark, if it has one, with that of the entries before it.
func (r *replayer) checkLines(text string) error {
	if text == "" {
		return nil
	}
	written, err := checksum.ParseSet(text)
	if err == nil {
		err = r.lines.Check(written)
	}
	if err != nil {
		return fmt.Errorf("%w: %w", errDamaged, err)
	}
	return nil
}
