package manual

import (
	"maps"
	"regexp"
	"slices"
	"strings"
	"testing"

	"github.com/msf-gateway/msf/mcx"
	"github.com/msf-gateway/msf/msfc"
	"github.com/msf-gateway/msf/msfu"
	"github.com/msf-gateway/msf/test/check"
)

// keyTable captures the rows of a table whose first heading starts with Key.
var keyTable = regexp.MustCompile(`(?m)^\| Keys?\b.*\n\|-.*\n((?:\|.*\n)+)`)

// row is one row of such a table.
type row struct {
	// names are the keys in the first cell.
	names []string
	// mentions are all the code spans in the row.
	mentions []string
}

func rowsOf(table string) []row {
	table = strings.NewReplacer("[]", "", `\|`, "").Replace(table)
	var rows []row
	for line := range strings.Lines(table) {
		firstCell := strings.Split(line, "|")[1]
		names := captures(codeSpan, firstCell)
		for i, name := range names {
			// In `tls.cert`, `.key` the second name is in the section of the first.
			if i > 0 && name[0] == '.' {
				sectionEnd := max(0, strings.LastIndex(names[i-1], "."))
				names[i] = names[i-1][:sectionEnd] + name
			}
		}
		rows = append(rows, row{names: names, mentions: captures(codeSpan, line)})
	}
	return rows
}

// sectionsOf guesses which sections a table describes: those that have the most of its keys.
// It returns each as the prefix of its keys.
func (k keys) sectionsOf(rows []row) []string {
	prefixes := []string{""}
	for _, section := range k.sections() {
		prefixes = append(prefixes, section+".")
	}
	var best []string
	mostKnown := 1
	for _, prefix := range prefixes {
		known := k.countKnown(prefix, rows)
		if known > mostKnown {
			mostKnown = known
			best = nil
		}
		if known == mostKnown {
			best = append(best, prefix)
		}
	}
	return best
}

func (k keys) countKnown(prefix string, rows []row) int {
	count := 0
	for _, r := range rows {
		for _, name := range r.names {
			if _, known := k[prefix+name]; known {
				count++
			}
		}
	}
	return count
}

// undocumented lists the keys that have no row in a table of their section.
func (k keys) undocumented(text string) []string {
	left := maps.Clone(k)
	for _, table := range captures(keyTable, text) {
		rows := rowsOf(table)
		for _, prefix := range k.sectionsOf(rows) {
			for _, r := range rows {
				for _, path := range k.describedBy(prefix, r) {
					delete(left, path)
				}
			}
		}
	}
	return left.values()
}

// describedBy lists the keys that a row describes. A row for a small section may name the keys
// under it in any cell.
func (k keys) describedBy(prefix string, r row) []string {
	var paths []string
	for _, name := range r.names {
		for _, path := range k.find(prefix, name) {
			paths = append(paths, path)
			for _, inner := range r.mentions {
				paths = append(paths, path+"."+inner)
			}
		}
	}
	return paths
}

// find returns the key of that name in a section, or else the keys of that name further down.
func (k keys) find(prefix, name string) []string {
	if _, known := k[prefix+name]; known {
		return []string{prefix + name}
	}
	var paths []string
	for path := range k {
		if strings.HasPrefix(path, prefix) && strings.HasSuffix(path, "."+name) {
			paths = append(paths, path)
		}
	}
	return paths
}

func keysByProgram(t *testing.T) map[string]keys {
	loadMCX := func(path string) (*mcx.Config, error) { return mcx.LoadConfig(path) }
	programs := map[string]keys{
		"msfc":   keysOf(t, msfc.LoadConfig),
		"msfu":   keysOf(t, msfu.LoadConfig),
		"msfmcx": keysOf(t, loadMCX),
	}
	// These show that the probe has reached the keys that are hardest to find.
	deepKeys := map[string][]string{
		"msfc":   {"state.etcd.tls.ca", "targets.oauth2.scope", "targets.sync.delay"},
		"msfu":   {"admin.users.role"},
		"msfmcx": {"users.groups", "radio.interface"},
	}
	for program, deep := range deepKeys {
		check.Contains(t, strings.Join(programs[program].values(), " "), deep...)
	}
	return programs
}

func TestTheManualHasEveryKeyAndNoOther(t *testing.T) {
	texts := pages(t)
	allKeys := keys{}
	for program, programKeys := range keysByProgram(t) {
		maps.Copy(allKeys, programKeys)
		page := "docs/reference/" + program + ".md"
		lacking := programKeys.undocumented(texts[page] + texts["docs/reference/admin.md"])
		if len(lacking) > 0 {
			t.Errorf("%s has no table whose first heading starts with Key for these keys: %s", page, lacking)
		}
	}
	for page, text := range texts {
		tables := strings.Join(captures(keyTable, text), "")
		for _, r := range rowsOf(tables) {
			isKnown := func(name string) bool { return len(allKeys.find("", name)) > 0 }
			unknown := slices.DeleteFunc(r.names, isKnown)
			if len(unknown) > 0 {
				t.Errorf("%s has the keys %s, which no program takes", page, unknown)
			}
		}
	}
}

func TestAKeyOfTheSameNameElsewhereDoesNotCount(t *testing.T) {
	k := keys{
		"a": true, "a.listen": false, "a.tls": true, "a.tls.ca": false, "a.tls.key": false,
		"b": true, "b.listen": false,
	}
	const table = "| Key | Meaning |\n|---|---|\n| `listen` | Not `b.listen` |\n| `tls` | Has `ca` |\n"
	check.Equal(t, "keys", k.undocumented(table), []string{"a.tls.key", "b.listen"})
}
