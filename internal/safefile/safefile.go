// Package safefile writes a file so that a crash or a full disk leaves either the old
// content or the new, and never a part of it.
package safefile

import (
	"errors"
	"os"
	"path/filepath"
	"strings"

	"github.com/google/renameio/v2"
)

// Write replaces or creates the file at path, with mode 0600. It hands fill an empty draft in
// the same directory, which fill must not close. The draft gets the file's name only when it is
// whole and durable. If fill fails, the draft is removed and the file stays as it was.
func Write(path string, fill func(draft *os.File) error) error {
	// The directory is opened first, so that one which cannot be synced is found before the file is replaced.
	dir, err := os.Open(filepath.Dir(path))
	if err != nil {
		return err
	}
	defer dir.Close()

	draft, err := renameio.NewPendingFile(path, renameio.WithTempDir(dir.Name()), renameio.WithPermissions(0o600))
	if err != nil {
		return err
	}
	if err := fill(draft.File); err != nil {
		return errors.Join(err, draft.Cleanup())
	}
	if err := draft.CloseAtomicallyReplace(); err != nil {
		return errors.Join(err, draft.Cleanup())
	}
	return dir.Sync()
}

// RemoveDrafts removes what a crash during [Write] has left beside the file at path. The
// caller must know that no other process is writing that file.
func RemoveDrafts(path string) error {
	dir := filepath.Dir(path)
	entries, err := os.ReadDir(dir)
	if err != nil {
		return err
	}
	for _, entry := range entries {
		if !isDraftOf(filepath.Base(path), entry.Name()) {
			continue
		}
		if err := os.Remove(filepath.Join(dir, entry.Name())); err != nil {
			return err
		}
	}
	return nil
}

// isDraftOf knows how renameio names a draft: a dot, the file's name, and a random number.
func isDraftOf(file, name string) bool {
	number, hasPrefix := strings.CutPrefix(name, "."+file)
	return hasPrefix && number != "" && strings.Trim(number, "0123456789") == ""
}

// SyncDir makes the names in a directory durable.
func SyncDir(path string) error {
	dir, err := os.Open(path)
	if err != nil {
		return err
	}
	defer dir.Close()
	return dir.Sync()
}
