package store

import (
	"bytes"
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"syscall"
	"testing"

	"github.com/msf-gateway/msf/internal/boltfile"
	"github.com/msf-gateway/msf/test/check"
)

func TestABackupThatCannotBeTrusted(t *testing.T) {
	good := string(check.Must(os.ReadFile("testdata/format1.backup")))
	damagedBackups := map[string]string{
		"cut short":         good[:strings.LastIndex(good, `{"sha256"`)],
		"damaged: line":     good[:len(good)-20],
		"checksum is wrong": strings.Replace(good, "192.0.2.1:20000", "192.0.2.1:20001", 1),
		"version 2":         strings.Replace(good, `"msfc_backup":1`, `"msfc_backup":2`, 1),
		"follows the end":   good + good,
		"not a backup":      "plmn: 001-01\n",
	}
	for cause, text := range damagedBackups {
		_, err := ReadBackup(strings.NewReader(text), someServiceIDs)
		check.Contains(t, fmt.Sprint(err), cause)
	}
	savedByOtherTools := []string{
		strings.ReplaceAll(good, "\n", "\r\n"), "\uFEFF" + good, strings.TrimSpace(good), good + "\r\n \n",
	}
	for _, saved := range savedByOtherTools {
		_, err := ReadBackup(strings.NewReader(saved), someServiceIDs)
		check.OK(t, err)
	}
}

func TestEachRestoreSkipsOtherIdentifiers(t *testing.T) {
	good := check.Must(os.ReadFile("testdata/format1.backup"))
	cursors := map[uint32]bool{}
	flows := map[uint16]bool{}
	for range 20 {
		snapshot := check.Must(ReadBackup(bytes.NewReader(good), [2]uint32{0x100, 0xFFFFFF}))
		restored := check.Must(decode(snapshot.withNewTerm())).change
		cursors[restored.Cursor] = true
		flows[restored.Leases[0].LastFlow] = true
	}
	check.Equal(t, "most differ", min(len(cursors), len(flows)) > 10, true)
}

func TestARestoreRemovesTheDraftOfOneThatCrashed(t *testing.T) {
	dir := t.TempDir()
	check.OK(t, os.WriteFile(filepath.Join(dir, "."+FileName+"12345"), []byte("half a state"), 0o600))
	backup := check.Must(os.ReadFile("testdata/format2.backup"))
	snapshot := check.Must(ReadBackup(bytes.NewReader(backup), someServiceIDs))

	check.Must(snapshot.RestoreToFile(dir, false))

	files := check.Must(os.ReadDir(dir))
	check.Equal(t, "the number of files", len(files), 1)
	check.Equal(t, "the file", files[0].Name(), FileName)
}

func TestARestoreLeavesTheDraftOfAProcessThatIsStillWriting(t *testing.T) {
	dir := t.TempDir()
	locked := check.Close(t, check.Must(os.Open(dir)))
	check.OK(t, syscall.Flock(int(locked.Fd()), syscall.LOCK_EX))
	draft := filepath.Join(dir, "."+FileName+"12345")
	check.OK(t, os.WriteFile(draft, []byte("half a state"), 0o600))
	backup := check.Must(os.ReadFile("testdata/format2.backup"))
	snapshot := check.Must(ReadBackup(bytes.NewReader(backup), someServiceIDs))

	_, err := snapshot.RestoreToFile(dir, false)

	check.Is(t, "the restore", err, boltfile.ErrInUse)
	check.Must(os.Stat(draft))
}

func FuzzBackup(f *testing.F) {
	f.Add(check.Must(os.ReadFile("testdata/format1.backup")))
	f.Fuzz(func(t *testing.T, backup []byte) {
		writes, err := readStream(bytes.NewReader(backup))
		if err != nil {
			return
		}
		_, _ = decode(writes) // It must not panic.
		var again bytes.Buffer
		check.OK(t, writeStream(&again, writes))
		check.Equal(t, "written and read again", check.Must(readStream(&again)), writes)
	})
}
