// Package store keeps what MSF-U must know again after a restart, in four files: the sessions
// ([Journal]), the election term of each cluster of controllers ([Terms]), the node's Recovery
// Time Stamp ([Stamp]), and the far ends that refuse media ([FarErrors]). The JSON names in the
// package are the stored format.
//
// No fault of a file stops a call. file.go has what they all do about one that is damaged,
// missing or cannot be written.
package store

import (
	"errors"
	"fmt"
	"io/fs"
	"log/slog"
	"os"
	"path/filepath"
	"sync/atomic"
)

const (
	journalName = "sessions"
	termsName   = "terms"
	stampName   = "started"

	farErrorsName = "far-errors"
)

// stateFile is the path of a state file, and what is known of its health.
type stateFile struct {
	path string
	log  *slog.Logger
	// refused means that the file at path could not be read in full, and must not be overwritten.
	refused bool
	// wasDamaged is written only while the file is being opened, so it needs no lock.
	wasDamaged bool
	failing    atomic.Bool
}

// WasDamaged reports whether the file could not be read in full at this start.
func (f *stateFile) WasDamaged() bool { return f.wasDamaged }

// IsFailing reports whether the last write failed.
func (f *stateFile) IsFailing() bool { return f.failing.Load() }

// noteRead takes the outcome of reading the file, and refuses a file that exists and cannot be read.
func (f *stateFile) noteRead(err error) {
	if err == nil || errors.Is(err, fs.ErrNotExist) {
		return
	}
	f.refused = true
	f.wasDamaged = true
	f.log.Error("a state file cannot be read in full, and is refused", "file", f.path, "why", err)
	_ = f.setAsideIfRefused() // Each write tries again, and reports the error.
}

// noteWrite takes the outcome of a write, and logs the first failure and the recovery.
func (f *stateFile) noteWrite(err error) {
	wasFailing := f.failing.Swap(err != nil)
	switch {
	case err != nil && !wasFailing:
		f.log.Error("a state file cannot be written; calls go on, and it is tried again each second",
			"file", f.path, "why", err)
	case err == nil && wasFailing:
		f.log.Info("a state file is being written again", "file", f.path)
	}
}

// setAsideIfRefused must come before each write, so that a refused file is kept for the operator.
func (f *stateFile) setAsideIfRefused() error {
	if !f.refused {
		return nil
	}
	err := f.setAside()
	if err != nil && !errors.Is(err, fs.ErrNotExist) {
		return fmt.Errorf("%s was refused, and cannot be set aside: %w", f.path, err)
	}
	f.refused = false
	return nil
}

func (f *stateFile) setAside() error {
	aside, err := unusedName(f.path + ".unread")
	if err != nil {
		return err
	}
	if err := os.Rename(f.path, aside); err != nil {
		return err
	}
	f.log.Warn("the refused state file is kept under another name", "file", f.path, "as", aside)
	return nil
}

// unusedName returns the first of base, base.2, base.3 and so on that does not exist.
func unusedName(base string) (string, error) {
	name := base
	for number := 2; ; number++ {
		_, err := os.Lstat(name)
		if errors.Is(err, fs.ErrNotExist) {
			return name, nil
		}
		if err != nil {
			return "", err
		}
		name = fmt.Sprintf("%s.%d", base, number)
	}
}

// WarnOfLostFiles names the files that are missing from dir, unless all are, as at a first start.
func WarnOfLostFiles(dir string, log *slog.Logger) {
	names := []string{journalName, termsName, stampName}
	var lost []string
	for _, name := range names {
		path := filepath.Join(dir, name)
		_, err := os.Lstat(path)
		if errors.Is(err, fs.ErrNotExist) {
			lost = append(lost, path)
		}
	}
	if len(lost) == len(names) {
		return
	}
	for _, path := range lost {
		log.Warn("a state file is missing; msfc restores what it held", "file", path)
	}
}
