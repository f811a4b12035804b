package config

import (
	"fmt"
	"os"
	"path/filepath"
	"runtime"
	"slices"
	"strings"
	"syscall"
	"testing"

	"golang.org/x/text/encoding/unicode"

	"github.com/msf-gateway/msf/test/check"
)

// allocatedMiB returns the MiB that work allocates, whether or not it keeps them.
func allocatedMiB(work func()) uint64 {
	var before, after runtime.MemStats
	runtime.ReadMemStats(&before)
	work()
	runtime.ReadMemStats(&after)
	return (after.TotalAlloc - before.TotalAlloc) >> 20
}

func walkRow(s *Section) {
	Value(s.Need("sai"), Number(1, 65535), 0)
	Values(s.Get("tacs"), 1<<14, Hex(6))
}

func walkAreas(top *Section) {
	top.Get("areas").Rows(maxListItems, walkRow)
	top.Get("areas_file").Table([]Column{{Key: "sai"}, {Key: "tacs", List: true}}, maxListItems, walkRow)
	top.Get("token_file").Secret()
}

// oversizedFile is a configuration, or a table that one names, and a part of the error that it must give.
type oversizedFile struct {
	name, yaml, csv, want string
}

const mb = 1_000_000

func oversizedYAML() []oversizedFile {
	repeat := strings.Repeat
	nestedAliases := "a0: &a0 [1, 1, 1, 1, 1, 1, 1, 1]\n"
	for i := range 20 {
		nestedAliases += fmt.Sprintf("a%d: &a%[1]d [%s]\n", i+1, repeat(fmt.Sprintf("*a%d, ", i), 8))
	}
	utf16 := unicode.UTF16(unicode.LittleEndian, unicode.UseBOM).NewEncoder()
	return []oversizedFile{
		{
			name: "a list in brackets",
			yaml: "areas: [" + repeat("1,", 7*mb) + "]",
			want: "a.yaml:1: more than the limit of 600000 values",
		},
		{
			name: "in UTF-16",
			yaml: check.Must(utf16.String("areas: [" + repeat("1,", mb) + "]")),
			want: "limit of 600000 values",
		},
		{name: "keys in braces", yaml: "areas: {" + repeat("a,", mb) + "}", want: "limit of 600000 values"},
		{name: "keys on lines", yaml: repeat("a:\n", mb/3), want: "limit of 600000 values"},
		{
			name: "a list on lines",
			yaml: "areas:\n" + repeat("- 1\n", 270_000),
			want: "a.yaml:2: the list has more than the limit of 262144 entries",
		},
		{
			name: "an inner list",
			yaml: "a:\n  b:\n" + repeat("  - 1\n", 70_000),
			want: "a.yaml:3: the list has more than the limit of 65536 entries",
		},
		{
			name: "a very long value",
			yaml: "a: " + repeat("1 ", mb),
			want: "a.yaml:1: holds a value that is longer than the limit of 4096 bytes",
		},
		{
			name: "many lists",
			yaml: "areas:\n" + repeat("- ["+repeat("1,", 1000)+"]\n", 4500),
			want: "limit of 4194304 values",
		},
		{name: "lines", yaml: repeat("\n", 3*mb), want: "limit of 2097152 lines"},
		{name: "comments", yaml: repeat("#\n\n", mb/3), want: "limit of 300000 comments"},
		{name: "anchors", yaml: "areas:\n" + repeat("- &a 1\n", 70_000), want: "limit of 65536 anchors"},
		{name: "nesting", yaml: "areas: " + repeat("[", mb/2), want: "max depth of 10000"},
		{name: "aliases", yaml: nestedAliases, want: "limit of 4194304 values, counting aliases"},
		{name: "an alias in itself", yaml: "areas: &a [*a]", want: "counting aliases"},
		{
			name: "aliases of a text",
			yaml: "a: &a " + repeat("x", mb) + "\nareas: [" + repeat("*a,", 1000) + "]",
			want: "counting aliases",
		},
		{
			name: "a long value",
			yaml: "areas: {sai: " + repeat("1", mb) + "}",
			want: "areas.sai: longer than the limit of 4096 bytes",
		},
		{name: "a long alias", yaml: "areas: *" + repeat("a", mb), want: "unknown anchor"},
		{
			name: "a mistake in each",
			yaml: "areas:\n" + repeat("- sai: "+repeat("x", 1500)+"\n", 2000),
			want: "a.yaml: and many more",
		},
		{
			name: "an odd key in each",
			yaml: "areas:\n" + repeat("- {sai: 1, x: 1}\n", 5000),
			want: "a.yaml: and many more",
		},
	}
}

func oversizedNamedFiles() []oversizedFile {
	repeat := strings.Repeat
	return []oversizedFile{
		{
			name: "a cell",
			csv:  "sai,tacs\n1,1\n1," + repeat("1 ", 7*mb),
			want: "a.csv:3: the row is longer than the limit of 1 MiB",
		},
		{
			name: "a quote left open",
			csv:  "sai,tacs\n1,\"1\n" + repeat("1,1\n", 300_000),
			want: "a.csv:2: the row is longer than the limit of 1 MiB; close its quote",
		},
		{name: "cells", csv: "sai,tacs\n" + repeat(",", 3*mb), want: "a.csv:2: the row is longer"},
		{
			name: "values in a cell",
			csv:  "sai,tacs\n1," + repeat("1 ", mb/2),
			want: "has 500000 entries; the limit is 16384",
		},
		{
			name: "rows",
			csv:  "sai,tacs\n" + repeat("1,1\n", 270_000),
			want: "a.csv:262146: more than the limit of 262144 rows",
		},
		{name: "titles", csv: repeat(",", 3*mb), want: "no header"},
		{name: "a device", yaml: "areas_file: /dev/zero", want: "/dev/zero: larger than the limit of 16 MiB"},
		{name: "a secret without end", yaml: "token_file: /dev/zero", want: "larger than the limit of 2 MiB"},
	}
}

func TestOversizedFilesAreRefusedBeforeMemoryIsSpent(t *testing.T) {
	const (
		maxMiB           = 200
		maxMessageLength = (maxShownProblems + 1) * maxProblemLength
	)
	for _, c := range slices.Concat(oversizedYAML(), oversizedNamedFiles()) {
		dir := t.TempDir()
		if c.csv != "" {
			c.yaml = "areas_file: a.csv"
			check.OK(t, os.WriteFile(filepath.Join(dir, "a.csv"), []byte(c.csv), 0o600))
		}
		check.OK(t, os.WriteFile(filepath.Join(dir, "a.yaml"), []byte(c.yaml), 0o600))

		var err error
		spent := allocatedMiB(func() { err = Load(filepath.Join(dir, "a.yaml"), walkAreas) })

		message := fmt.Sprint(err)
		if spent > maxMiB || len(message) > maxMessageLength || !strings.Contains(message, c.want) {
			t.Errorf("%s: %d MiB, and a message of %d bytes: %.300s", c.name, spent, len(message), message)
		}
	}
}

func liveHeap() int {
	runtime.GC()
	var stats runtime.MemStats
	runtime.ReadMemStats(&stats)
	return int(stats.HeapAlloc)
}

func TestALongListIsHeldInLittleMemory(t *testing.T) {
	const rows = 10_000
	text := []byte("areas:\n" + strings.Repeat("  - {sai: 1, tacs: [\"000001\"]}\n", rows))

	before := liveHeap()
	var seen, duringWalk int
	var source *Source
	check.OK(t, Read("a.yaml", text, func(top *Section) {
		source = top.Source()
		top.Get("areas").Rows(rows, func(s *Section) {
			walkRow(s)
			seen++
			if seen == rows {
				duringWalk = liveHeap() - before
			}
		})
	}))
	afterWalk := liveHeap() - before
	runtime.KeepAlive(source)

	if seen != rows || duringWalk > 500*rows || afterWalk > 20*rows {
		t.Errorf("%d rows took %d bytes each during the walk, and %d after it", seen, duringWalk/rows, afterWalk/rows)
	}
}

func TestPipesAreReadIfTheyEnd(t *testing.T) {
	path := filepath.Join(t.TempDir(), "pipe")
	check.OK(t, syscall.Mkfifo(path, 0o600))
	const want = "pipe: a pipe or a device that has not ended within the limit of 500ms"

	_, err := ReadText(path)
	check.Contains(t, fmt.Sprint("without a writer: ", err), want)

	check.Close(t, check.Must(os.OpenFile(path, os.O_RDWR, 0)))
	_, err = ReadText(path)
	check.Contains(t, fmt.Sprint("with a silent writer: ", err), want)

	reader, writer, err := os.Pipe()
	check.OK(t, err)
	check.Close(t, reader)
	check.Must(writer.WriteString("secret\n"))
	check.OK(t, writer.Close())
	text := check.Must(ReadText(fmt.Sprint("/dev/fd/", reader.Fd())))
	check.Equal(t, "from the shell", string(text), "secret\n")
}
