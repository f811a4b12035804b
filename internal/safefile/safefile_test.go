package safefile

import (
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"testing"

	"github.com/msf-gateway/msf/test/check"
)

func writeText(path, text string, result error) error {
	return Write(path, func(draft *os.File) error {
		_, err := draft.WriteString(text)
		return errors.Join(err, result)
	})
}

func namesIn(dir string) []string {
	var names []string
	for _, entry := range check.Must(os.ReadDir(dir)) {
		names = append(names, entry.Name())
	}
	return names
}

func TestAFileIsReplacedAndPrivate(t *testing.T) {
	path := filepath.Join(t.TempDir(), "state")
	check.OK(t, os.WriteFile(path, []byte("old"), 0o644))
	check.OK(t, writeText(path, "new", nil))
	check.Equal(t, "content", string(check.Must(os.ReadFile(path))), "new")
	check.Equal(t, "mode", check.Must(os.Stat(path)).Mode(), 0o600)
}

func TestAFailedWriteLeavesOnlyTheOldFile(t *testing.T) {
	dir := t.TempDir()
	path := filepath.Join(dir, "state")
	check.OK(t, writeText(path, "old", nil))
	errFull := errors.New("the disk is full")
	err := writeText(path, "half of the n", errFull)
	check.Equal(t, "the cause is returned", errors.Is(err, errFull), true)
	check.Equal(t, "content", string(check.Must(os.ReadFile(path))), "old")
	check.Equal(t, "files", namesIn(dir), []string{"state"})
}

func TestTheErrorForAMissingDirectoryNamesIt(t *testing.T) {
	dir := filepath.Join(t.TempDir(), "missing")

	err := writeText(filepath.Join(dir, "state"), "new", nil)

	check.Equal(t, "the error", fmt.Sprint(err), "open "+dir+": no such file or directory")
}

func TestOnlyTheDraftsOfOneFileAreRemoved(t *testing.T) {
	dir := t.TempDir()
	others := []string{".other123", ".state", ".state.swp", "state"}
	for _, name := range others {
		check.OK(t, os.WriteFile(filepath.Join(dir, name), nil, 0o600))
	}
	path := filepath.Join(dir, "state")
	// While fill runs, the directory is as a crash would leave it.
	_ = Write(path, func(*os.File) error {
		check.Equal(t, "files with the draft", len(namesIn(dir)), len(others)+1)
		check.OK(t, RemoveDrafts(path))
		check.Equal(t, "files", namesIn(dir), others)
		return errors.New("crashed")
	})
}
