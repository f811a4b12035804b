package store

import (
	"bytes"
	"errors"
	"fmt"
	"io"
	"log/slog"
	"os"
	"path/filepath"
	"strconv"
	"sync"
	"time"

	"github.com/msf-gateway/msf/internal/checksum"
)

const (
	// stampLineLength is the length of the first line. A release that knows no checksum reads just that much.
	stampLineLength = 64
	// stampLead is longer than a run of quick restarts can put a stamp ahead of the clock.
	stampLead = 10 * time.Second
)

// Stamp is the file "started". It holds the latest Recovery Time Stamp, in decimal Unix
// seconds, and then its checksum.
type Stamp struct {
	stateFile
	mu   sync.Mutex
	last int64
}

// OpenStamp returns the file in dir. One that cannot be read is set aside, and the clock is used.
func OpenStamp(dir string, log *slog.Logger) *Stamp {
	s := &Stamp{stateFile: stateFile{path: filepath.Join(dir, stampName), log: log}}
	s.noteRead(s.read())
	if s.wasDamaged {
		// With the same stamp as before, a controller would not notice the restart.
		s.last = time.Now().Add(stampLead).Unix()
	}
	return s
}

func (s *Stamp) read() error {
	file, err := os.Open(s.path)
	if err != nil {
		return err
	}
	defer file.Close()
	text, err := io.ReadAll(io.LimitReader(file, 2*stampLineLength))
	if err != nil {
		return err
	}
	s.last, err = parseStamp(text)
	return err
}

func formatStamp(seconds int64) []byte {
	line := fmt.Appendf(nil, "%-*d\n", stampLineLength-1, seconds)
	return fmt.Appendln(line, checksum.Of(stampName, nil, line))
}

// parseStamp also takes the bare number that the first release wrote.
func parseStamp(text []byte) (int64, error) {
	line, _, _ := bytes.Cut(text, []byte("\n"))
	number, err := strconv.ParseUint(string(bytes.TrimSpace(line)), 10, 40)
	seconds := int64(number)
	hasChecksum := bytes.Equal(text, formatStamp(seconds))
	isBareNumber := bytes.Equal(text, fmt.Appendln(nil, seconds))
	isWhole := hasChecksum || isBareNumber
	if err != nil || !isWhole {
		return 0, errDamaged
	}
	return seconds, nil
}

// Advance returns a later stamp than the last. A stamp counts whole seconds, and a
// controller must notice even a restart that took less than one.
func (s *Stamp) Advance() time.Time {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.last = max(time.Now().Unix(), s.last+1)
	s.noteWrite(s.write())
	return time.Unix(s.last, 0)
}

// Retry writes the file if the last write failed.
func (s *Stamp) Retry() {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.IsFailing() {
		s.noteWrite(s.write())
	}
}

// write overwrites the file in place, which needs no room. It syncs, since a new file
// that a power cut left empty would be taken for damage.
func (s *Stamp) write() error {
	if err := s.setAsideIfRefused(); err != nil {
		return err
	}
	file, err := os.OpenFile(s.path, os.O_WRONLY|os.O_CREATE, 0o600)
	if err != nil {
		return err
	}
	_, writeErr := file.Write(formatStamp(s.last))
	syncErr := file.Sync()
	closeErr := file.Close()
	return errors.Join(writeErr, syncErr, closeErr)
}
