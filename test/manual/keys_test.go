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

var keyTable = regexp.MustCompile(`(?m)^\| Keys?\b.*\n\|-.*\n((?:\|.*\n)+)`)

// row has the keys in a table row's first cell, and all the code in the row.
type row struct{ names, mentions []string }

func rowsOf(table string) (rows []row) {
	for line := range strings.Lines(strings.NewReplacer("[]", "", `\|`, "").Replace(table)) {
		r := row{captures(codeSpan, strings.Split(line, "|")[1]), captures(codeSpan, line)}
		for i, name := range r.names {
			if i > 0 && name[0] == '.' { // As in `tls.cert`, `.key`.
				r.names[i] = r.names[i-1][:max(0, strings.LastIndex(r.names[i-1], "."))] + name
			}
		}
		rows = append(rows, r)
	}
	return rows
}

// subjects returns the sections that have the most of a table's keys.
func (k keys) subjects(rows []row) (best []string) {
	most := 1
	for _, section := range append(k.paths(true), "") {
		prefix := strings.TrimPrefix(section+".", ".")
		count := 0
		for _, r := range rows {
			for _, name := range r.names {
				if _, known := k[prefix+name]; known {
					count++
				}
			}
		}
		if count > most {
			most = count
			best = nil
		}
		if count == most {
			best = append(best, prefix)
		}
	}
	return best
}

// paths lists either the sections or the other keys.
func (k keys) paths(sections bool) []string {
	return slices.DeleteFunc(slices.Sorted(maps.Keys(k)), func(path string) bool { return k[path] != sections })
}

// undocumented lists the keys that have no row in a table of their section. A row for a
// small section may name the keys under it in any cell.
func (k keys) undocumented(text string) []string {
	left := maps.Clone(k)
	for _, table := range captures(keyTable, text) {
		rows := rowsOf(table)
		for _, prefix := range k.subjects(rows) {
			for _, r := range rows {
				for _, name := range r.names {
					for _, path := range k.meant(prefix, name) {
						delete(left, path)
						for _, inner := range r.mentions {
							delete(left, path+"."+inner)
						}
					}
				}
			}
		}
	}
	return left.paths(false)
}

// meant returns the key of that name in a section, or else those further down.
func (k keys) meant(prefix, name string) []string {
	if _, known := k[prefix+name]; known {
		return []string{prefix + name}
	}
	return slices.DeleteFunc(slices.Collect(maps.Keys(k)), func(path string) bool {
		return !strings.HasPrefix(path, prefix) || !strings.HasSuffix(path, "."+name)
	})
}

func TestTheManualHasEveryKeyAndNoOther(t *testing.T) {
	programs := map[string]keys{
		"msfc": keysOf(t, msfc.LoadConfig), "msfu": keysOf(t, msfu.LoadConfig),
		"msfmcx": keysOf(t, func(path string) (*mcx.Config, error) { return mcx.LoadConfig(path) }),
	}
	for program, deep := range map[string][]string{
		"msfc": {"state.etcd.tls.ca", "targets.oauth2.scope", "targets.sync.delay"}, "msfu": {"admin.users.role"}, "msfmcx": {"users.groups", "radio.interface"},
	} {
		check.Contains(t, strings.Join(programs[program].paths(false), " "), deep...)
	}
	all := pages(t)
	every := keys{}
	for program, k := range programs {
		maps.Copy(every, k)
		var text strings.Builder
		for page, content := range all {
			// The pages of msfmcx have keys such as plmn too, which must not stand in for the others'.
			ofMCX := slices.Contains([]string{"docs/mcptt.md", "docs/coordination.md", "docs/keys.md"}, page)
			if page == "docs/api.md" || ofMCX == (program == "msfmcx") {
				text.WriteString(content)
			}
		}
		lacking := k.undocumented(text.String())
		if len(lacking) > 0 {
			t.Errorf("no table whose title starts with Key has these keys of %s: %s", program, lacking)
		}
		t.Log(program, "has", len(k.paths(false)), "keys")
	}
	for page, text := range all {
		for _, r := range rowsOf(strings.Join(captures(keyTable, text), "")) {
			for _, name := range r.names {
				if len(every.meant("", name)) == 0 {
					t.Errorf("%s has the key %s, which no program takes", page, name)
				}
			}
		}
	}
}

func TestAKeyOfTheSameNameElsewhereDoesNotCount(t *testing.T) {
	k := keys{"a": true, "a.listen": false, "a.tls": true, "a.tls.ca": false, "a.tls.key": false, "b": true, "b.listen": false}
	check.Equal(t, "keys", k.undocumented("| Key | Meaning |\n|---|---|\n| `listen` | Not `b.listen` |\n| `tls` | Has `ca` |\n"), []string{"a.tls.key", "b.listen"})
}
