package manual

import (
	"fmt"
	"maps"
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"testing"

	"github.com/msf-gateway/msf/test/check"
)

// nonsense is neither a key nor a value that any program takes.
const nonsense = "qqqqqqqq"

var (
	knownKeys    = regexp.MustCompile(`unknown key "` + nonsense + `"; known keys: (.*)`)
	knownChoices = regexp.MustCompile(`"` + nonsense + `" is not one of: ([^;\n]*)`)
)

// keys holds dotted paths, each with whether it is a section.
type keys map[string]bool

// sections lists the keys that have keys under them.
func (k keys) sections() []string {
	return slices.DeleteFunc(slices.Sorted(maps.Keys(k)), func(path string) bool { return !k[path] })
}

// values lists the other keys.
func (k keys) values() []string {
	return slices.DeleteFunc(slices.Sorted(maps.Keys(k)), func(path string) bool { return k[path] })
}

// probe finds a program's keys from its error messages, so that no list of them can go stale.
// A section names its keys when it is given an unknown key, and a key names its choices when
// it is given an unknown value.
type probe struct {
	errorsOf func(file string) string
	found    keys
}

func keysOf[Config any](t *testing.T, load func(string) (Config, error)) keys {
	path := filepath.Join(t.TempDir(), "probe.yaml")
	errorsOf := func(file string) string {
		check.OK(t, os.WriteFile(path, []byte(file), 0o600))
		_, err := load(path)
		return fmt.Sprint(err)
	}
	p := probe{errorsOf: errorsOf, found: keys{}}
	p.explore("", "{?}", keys{})
	return p.found
}

// explore finds the keys that may stand in place of the ? in a template, other than those
// already seen, and reports whether there are any. A list needs no form of its own, since a
// list of one may be written as its item.
func (p *probe) explore(prefix, template string, seen keys) bool {
	fill := func(text string) string { return strings.Replace(template, "?", text, 1) }
	names := namesIn(prefix, p.errorsOf(fill(nonsense+": 1")))

	seenAfter := maps.Clone(seen)
	for _, name := range names {
		seenAfter[name] = true
	}
	for _, name := range names {
		if seen[name] {
			continue
		}
		// A choice, such as a target's type, may bring further keys to its section.
		choices := listed(knownChoices, p.errorsOf(fill(name+": "+nonsense)))
		for _, choice := range choices {
			p.explore(prefix, fill(name+": "+choice+", ?"), seenAfter)
		}
		path := prefix + name
		isSection := choices == nil && p.explore(path+".", fill(name+": {?}"), keys{})
		p.found[path] = p.found[path] || isSection
	}
	return names != nil
}

// namesIn returns the keys of a section that its error messages name. A section that has
// several kinds names only the key that chooses among them.
func namesIn(prefix, messages string) []string {
	names := listed(knownKeys, messages)
	if names != nil {
		return names
	}
	place := ""
	if prefix != "" {
		place = strings.TrimSuffix(prefix, ".") + ": "
	}
	missingKind := regexp.MustCompile(`yaml:\d+: ` + regexp.QuoteMeta(place) + `missing key "(type|role)"`)
	return captures(missingKind, strings.ReplaceAll(messages, "[0]", ""))
}

func listed(pattern *regexp.Regexp, messages string) []string {
	lists := captures(pattern, messages)
	if lists == nil {
		return nil
	}
	return strings.Split(lists[0], ", ")
}
