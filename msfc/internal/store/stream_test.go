package store

import (
	"bytes"
	"fmt"
	"os"
	"strings"
	"testing"

	"github.com/msf-gateway/msf/test/check"
)

func TestABackupThatCannotBeTrusted(t *testing.T) {
	good := string(check.Must(os.ReadFile("testdata/format1.backup")))
	for cause, text := range map[string]string{
		"cut short":         good[:strings.LastIndex(good, `{"sha256"`)],
		"damaged: line":     good[:len(good)-20],
		"checksum is wrong": strings.Replace(good, "192.0.2.1:20000", "192.0.2.1:20001", 1),
		"version 2":         strings.Replace(good, `"msfc_backup":1`, `"msfc_backup":2`, 1),
		"follows the end":   good + good,
		"not a backup":      "plmn: 001-01\n",
	} {
		_, err := ReadBackup(strings.NewReader(text), [2]uint32{0x100, 0x1FF})
		check.Contains(t, fmt.Sprint(err), cause)
	}
	for _, saved := range []string{strings.ReplaceAll(good, "\n", "\r\n"), "\uFEFF" + good, strings.TrimSpace(good), good + "\r\n \n"} {
		_, err := ReadBackup(strings.NewReader(saved), [2]uint32{0x100, 0x1FF})
		check.OK(t, err)
	}
}

func TestEachRestoreGoesOnElsewhere(t *testing.T) {
	good := check.Must(os.ReadFile("testdata/format1.backup"))
	cursors := map[uint32]bool{}
	flows := map[uint16]bool{}
	for range 20 {
		rules := check.Must(decode(check.Must(ReadBackup(bytes.NewReader(good), [2]uint32{0x100, 0xFFFFFF})).settled())).rules
		cursors[rules.Cursor], flows[rules.Leases[0].LastFlow] = true, true
	}
	check.Equal(t, "most differ", min(len(cursors), len(flows)) > 10, true)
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
