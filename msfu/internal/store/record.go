// Package store keeps what MSF-U must know again after a restart: the clusters' terms,
// the sessions, and its Recovery Time Stamp. The JSON names in it are the stored format.
package store

import (
	"bytes"
	"encoding/json"
	"errors"
	"fmt"
	"hash/crc32"
	"io/fs"
	"log/slog"
	"os"
	"path/filepath"
	"sync/atomic"
)

// version is that of the terms and of the journal.
const version = 1

const (
	journalName = "sessions"
	termsName   = "terms"
	stampName   = "started"
)

var errDamaged = errors.New("damaged")

// appendRecord adds one line: the CRC-32 of a value's JSON in hexadecimal, a space, and the JSON.
func appendRecord[T entry | header | terms](b []byte, value T) []byte {
	text, _ := json.Marshal(value) // These always can be.
	return fmt.Appendf(b, "%08x %s\n", crc32.ChecksumIEEE(text), text)
}

func parseRecord[T entry | header | terms](line []byte) (value T, err error) {
	sum, text, _ := bytes.Cut(bytes.TrimRight(line, "\r\n"), []byte(" "))
	if string(sum) != fmt.Sprintf("%08x", crc32.ChecksumIEEE(text)) {
		return value, errDamaged
	}
	return value, json.Unmarshal(text, &value)
}

func checkVersion(found int) error {
	if found != version {
		return fmt.Errorf("it has format %d, and this msfu reads %d", found, version)
	}
	return nil
}

// place is where a state file lies.
type place struct {
	path string
	log  *slog.Logger
	// refused means that the file there could not be read in full, and must not be overwritten.
	refused bool
	// wasDamaged is set only while the file is opened.
	wasDamaged bool
	failing    atomic.Bool
}

// WasDamaged reports whether the file could not be read in full at this start.
func (p *place) WasDamaged() bool { return p.wasDamaged }

// IsFailing reports whether the last write failed.
func (p *place) IsFailing() bool { return p.failing.Load() }

// noteWrite takes the outcome of a write, and logs the first failure and the recovery.
func (p *place) noteWrite(err error) {
	wasFailing := p.failing.Swap(err != nil)
	switch {
	case err != nil && !wasFailing:
		p.log.Error("a state file cannot be written; calls go on, and it is tried again each second", "file", p.path, "why", err)
	case err == nil && wasFailing:
		p.log.Info("a state file is being written again", "file", p.path)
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

// refuse takes the outcome of reading the file.
func (p *place) refuse(why error) {
	p.refused = why != nil && !errors.Is(why, fs.ErrNotExist)
	if p.refused {
		p.wasDamaged = true
		p.log.Error("a state file cannot be read in full, and is refused", "file", p.path, "why", why)
		_ = p.vacate() // Each write tries again, and reports it.
	}
}

// vacate comes before a write. It gives a refused file a name that no other has.
func (p *place) vacate() error {
	if !p.refused {
		return nil
	}
	aside := p.path + ".unread"
	_, err := os.Lstat(aside)
	for n := 2; err == nil; n++ {
		aside = fmt.Sprint(p.path, ".unread.", n)
		_, err = os.Lstat(aside)
	}
	if errors.Is(err, fs.ErrNotExist) {
		if err = os.Rename(p.path, aside); err == nil {
			p.log.Warn("the refused state file is kept under another name", "file", p.path, "as", aside)
		}
	}
	p.refused = err != nil && !errors.Is(err, fs.ErrNotExist)
	if p.refused {
		return fmt.Errorf("%s was refused, and cannot be set aside: %w", p.path, err)
	}
	return nil
}

// syncName makes a file's name durable.
func syncName(path string) error {
	dir, err := os.Open(filepath.Dir(path))
	if err != nil {
		return err
	}
	return errors.Join(dir.Sync(), dir.Close())
}
