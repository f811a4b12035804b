package msfu

import (
	"errors"
	"fmt"
	"io"
	"os"
	"path/filepath"
	"strconv"
	"strings"
	"time"

	"golang.org/x/sys/unix"
)

// state is the file "started" in the state directory. It holds the Recovery Time
// Stamp of the latest run, in decimal Unix seconds, and is locked while one runs.
type state struct {
	file    *os.File
	started time.Time
}

// openState locks the directory and gives this run a later stamp than the last.
// A stamp counts whole seconds, and a controller must notice even a restart that
// took less than one.
func openState(dir string) (*state, error) {
	if err := os.MkdirAll(dir, 0o700); err != nil {
		return nil, err
	}
	file, err := os.OpenFile(filepath.Join(dir, "started"), os.O_RDWR|os.O_CREATE, 0o600)
	if err != nil {
		return nil, err
	}
	s := &state{file: file}
	if err := s.advance(); err != nil {
		return nil, errors.Join(fmt.Errorf("%s: %w", file.Name(), err), file.Close())
	}
	return s, nil
}

func (s *state) advance() error {
	if err := unix.Flock(int(s.file.Fd()), unix.LOCK_EX|unix.LOCK_NB); errors.Is(err, unix.EWOULDBLOCK) {
		return errors.New("in use by a running msfu")
	} else if err != nil {
		return err
	}
	text, err := io.ReadAll(io.LimitReader(s.file, 64))
	if err != nil {
		return err
	}
	var last uint64
	if len(text) > 0 {
		if last, err = strconv.ParseUint(strings.TrimSpace(string(text)), 10, 40); err != nil {
			return errors.New("holds no time stamp; it is safe to delete")
		}
	}
	s.started = time.Unix(max(time.Now().Unix(), int64(last)+1), 0)
	if _, err := s.file.WriteAt(fmt.Appendln(nil, s.started.Unix()), 0); err != nil {
		return err
	}
	return s.file.Sync()
}

func (s *state) close() error { return s.file.Close() }
