package config_test

import (
	"errors"
	"fmt"
	"net/netip"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"
	"unicode/utf16"

	"github.com/msf-gateway/msf/internal/config"
)

// read walks a small schema that uses each kind of value, and prints what it got.
func read(text string) (string, error) {
	var out strings.Builder
	err := config.Read("conf/t.yaml", []byte(text), func(top *config.Section) {
		code := config.Value(top.Need("code"), config.Text, "")
		count := config.Value(top.Get("count"), config.Number(1, 99), 7)
		wait := config.Value(top.Get("wait"), config.Duration(time.Second, time.Hour), 0)
		ports := config.Value(top.Get("ports"), config.Range(config.Number[uint16](1, 65535)), [2]uint16{})
		listen := config.Value(top.Get("listen"), config.ListenAddr, netip.AddrPort{})
		dir := top.Get("dir").Path("/var")
		fmt.Fprintf(&out, "%s %d %s %v %d %s", code, count, wait, ports, listen.Port(), dir)
		for _, item := range top.Get("peers").List(3) {
			peer := item.Section()
			host := config.Value(peer.Need("host"), config.HostName, "")
			from := config.Values(peer.Get("from"), 2, config.Prefix)
			fmt.Fprint(&out, " ", host, from)
		}
	})
	return out.String(), err
}

const (
	sample = `# Zürich
code: 001
count: 010
wait: 1m
ports: 5-6
dir: state
peers:
  - host: AS1.Example.NET.
    from: [192.0.2.0/24, 192.0.2.9]
`
	sampleValues = "001 10 1m0s [5 6] 0 conf/state as1.example.net[192.0.2.0/24 192.0.2.9/32]"
)

func utf16Text(s string, bigEndian bool) string {
	var b []byte
	for _, unit := range utf16.Encode([]rune(s)) {
		if bigEndian {
			unit = unit<<8 | unit>>8
		}
		b = append(b, byte(unit), byte(unit>>8))
	}
	return string(b)
}

func TestFilesAsPeopleSaveThem(t *testing.T) {
	encodings := map[string]string{
		"clean":              sample,
		"BOM":                "\ufeff" + sample,
		"CRLF":               strings.ReplaceAll(sample, "\n", "\r\n"),
		"CR":                 strings.ReplaceAll(sample, "\n", "\r"),
		"UTF-16LE":           utf16Text("\ufeff"+sample, false),
		"UTF-16BE":           utf16Text("\ufeff"+sample, true),
		"UTF-16 without BOM": utf16Text(sample, false),
		"Latin-1 comment":    strings.ReplaceAll(sample, "ü", "\xfc"),
		"no-break spaces":    strings.ReplaceAll(sample, " ", "\u00a0"),
		"tab on blank line":  strings.ReplaceAll(sample, "peers:\n", "peers:\n\t\n"),
		"document marks":     "---\n" + sample + "---\n",
		"no final newline":   strings.TrimSpace(sample),
		"merge key":          strings.Replace(sample, "code: 001", "<<: {code: 001, count: 3}", 1),
	}

	for name, text := range encodings {
		got, err := read(text)
		if got != sampleValues || err != nil {
			t.Errorf("%s: got %q, %v", name, got, err)
		}
	}
}

func TestMistakesNameLineAndCause(t *testing.T) {
	cases := []struct{ text, want string }{
		{"", "1: the file is empty"},
		{"count: 1", `1: missing key "code"`},
		{"count: 1\ncode:", `2: key "code" has no value`},
		{"cdoe: x", `1: unknown key "cdoe"; did you mean "code"?`},
		{"code: a\ncode: b", `2: key "code" is already given on line 1`},
		{"code: [a]", "1: code: want a single value, not a list or a section"},
		{"code: a\ncount: 100", `2: count: "100" is not a whole number from 1 to 99`},
		{"code: a\nwait: 60", `2: wait: "60" is not a time with a unit, such as 500ms, 90s or 1h`},
		{"code: a\nports: 6-5", `2: ports: the range "6-5" ends before it starts`},
		{"code: a\n---\ncode: b", `2: a second document starts here; remove the "---"`},
		{"code: \xfc", "1: not UTF-8 or UTF-16; save the file as UTF-8"},
		{"code: a\n\x01", "2: holds the control character U+0001; save the file as UTF-8 text"},
		{"code: a\npeers: [1, 2, 3, 4]", "2: peers: has 4 entries; the limit is 3"},
		{"code: a\npeers: [b]", `2: peers[0]: want keys and values, written as "key: value"`},
		{
			"code: a\ndir: b\ncount: *x",
			"3: not valid YAML: unknown anchor referenced; put a value that starts with one of @ % * ` in quotes",
		},
		{
			"```yaml\ncode: a",
			"1: not valid YAML: found character that cannot start any token; " +
				"remove the lines of backticks, which are Markdown",
		},
		{"code: a\ndir: b\npeers: [c\n", "3: not valid YAML: did not find expected ',' or ']'"},
		{
			"code: a\npeers:\n\t- host: b",
			"3: not valid YAML: found character that cannot start any token; indent with spaces, not tabs",
		},
		{
			"code: a\ndir: b\nlisten: [::1]:80",
			`3: not valid YAML: did not find expected node content; ` +
				`put an IPv6 address and port in quotes, such as "[2001:db8::1]:3868"`,
		},
		{
			"code: a\npeers:\n  - host: b\n    from: 192.0.2.1\n   x: y",
			"5: not valid YAML: did not find expected '-' indicator",
		},
		{"code: a\npeers:\n- host: b\n  form: c", `4: peers[0]: unknown key "form"; did you mean "from"?`},
		{
			"code: a\npeers:\n- host: b\n  from:\n  # - 192.0.2.1",
			"4: peers[0].from: has no value; give it one, or remove the key to do without",
		},
		{
			"code: a\npeers:\n- {host: b, from: []}",
			"3: peers[0].from: the list is empty; add an entry or remove the key",
		},
		{
			"code: a\npeers:\n- {host: b, from: 192.0.2.1/24}",
			"3: peers[0].from: 192.0.2.1/24 is ambiguous; " +
				"write 192.0.2.0/24 for the network or 192.0.2.1 for the host",
		},
		{
			"code: a\npeers:\n- {host: b, from: ['::1', '::1']}",
			"3: peers[0].from[1]: ::1/128 is already given on line 3",
		},
		{
			"code: a\npeers:\n- {host: \"a\\nb\"}",
			`3: peers[0].host: "a\nb" is not a host name, such as as1.example.net`,
		},
	}

	for _, c := range cases {
		_, err := read(c.text)
		if err == nil || err.Error() != "conf/t.yaml:"+c.want {
			t.Errorf("%q:\n got %v\nwant conf/t.yaml:%s", c.text, err, c.want)
		}
	}
}

func TestDaysAreAUnit(t *testing.T) {
	durations := map[string]time.Duration{
		"1d":    24 * time.Hour,
		"19 D":  456 * time.Hour,
		"1d12h": 36 * time.Hour,
		"20d":   0,
		"d":     0,
		"1.5d":  0,
		"1d1":   0,
	}

	for text, want := range durations {
		got, err := config.Duration(time.Second, 19*24*time.Hour)(text)
		wantsError := want == 0
		if got != want || (err != nil) != wantsError {
			t.Errorf("%s: got %s, %v", text, got, err)
		}
	}
}

func TestAllMistakesAtOnceInLineOrder(t *testing.T) {
	_, err := read("zzzzzzz: 1\nwait: x\ncount: x\ncode: a\n")
	problems, ok := errors.AsType[*config.Error](err)
	if !ok || len(problems.Problems) != 3 {
		t.Fatalf("got %v", err)
	}
	for i, p := range problems.Problems {
		if p.Line != i+1 {
			t.Errorf("problem %d is on line %d: %s", i, p.Line, p.Text)
		}
	}
}

func TestUnreadableFiles(t *testing.T) {
	dir := t.TempDir()
	if err := os.WriteFile(filepath.Join(dir, "large"), make([]byte, 16<<20+1), 0o600); err != nil {
		t.Fatal(err)
	}

	causes := map[string]string{
		"large": "larger than the limit of 16 MiB",
		"none":  "no such file or directory",
		"":      "is a directory",
	}
	for name, want := range causes {
		path := filepath.Join(dir, name)
		err := config.Load(path, func(*config.Section) {})
		if err == nil || err.Error() != path+": "+want {
			t.Errorf("got %v, want %s", err, want)
		}
	}
}

func FuzzRead(f *testing.F) {
	f.Add(sample)
	f.Add("&a {<<: [*a, *a], code: x, peers: [*a]}")
	f.Fuzz(func(t *testing.T, text string) {
		_, err := read(text)
		if err != nil && !strings.HasPrefix(err.Error(), "conf/t.yaml:") {
			t.Errorf("the error does not name the file: %v", err)
		}
	})
}
