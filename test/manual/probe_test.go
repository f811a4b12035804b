package manual

import (
	"fmt"
	"maps"
	"os"
	"path/filepath"
	"regexp"
	"strings"
	"testing"

	"github.com/msf-gateway/msf/test/check"
)

const odd = "qqqqqqqq"

var (
	knownKeys = regexp.MustCompile(`unknown key "` + odd + `"; known keys: (.*)`)
	choices   = regexp.MustCompile(`"` + odd + `" is not one of: ([^;\n]*)`)
)

// keys holds dotted paths, each with whether it is a section.
type keys map[string]bool

// probe finds a program's keys from its complaints, so that no list of them can go stale.
// A section names its keys when it is given an odd one, and a key its choices.
type probe struct {
	complaints func(file string) string
	found      keys
}

func keysOf[C any](t *testing.T, load func(string) (C, error)) keys {
	path := filepath.Join(t.TempDir(), "probe.yaml")
	p := probe{found: keys{}, complaints: func(file string) string {
		check.OK(t, os.WriteFile(path, []byte(file), 0o600))
		_, err := load(path)
		return fmt.Sprint(err)
	}}
	p.section("", "{?}", keys{})
	return p.found
}

// section tries the place of the ? in a file, and reports whether it takes keys. A list
// needs no other form, since a list of one may be written as its item.
func (p *probe) section(path, file string, tried keys) bool {
	with := func(text string) string { return strings.Replace(file, "?", text, 1) }
	complaints := p.complaints(with(odd + ": 1"))
	names := listed(knownKeys, complaints)
	if names == nil { // It may want its type first.
		place := strings.TrimSuffix(path, ".")
		if place != "" {
			place += ": "
		}
		names = captures(regexp.MustCompile(`yaml:\d+: `+regexp.QuoteMeta(place)+`missing key "(type|role)"`), strings.ReplaceAll(complaints, "[0]", ""))
	}
	after := maps.Clone(tried)
	for _, name := range names {
		after[name] = true
	}
	for _, name := range names {
		if tried[name] {
			continue
		}
		options := listed(choices, p.complaints(with(name+": "+odd)))
		for _, choice := range options {
			p.section(path, with(name+": "+choice+", ?"), after)
		}
		isSection := options == nil && p.section(path+name+".", with(name+": {?}"), keys{})
		p.found[path+name] = p.found[path+name] || isSection
	}
	return names != nil
}

func listed(pattern *regexp.Regexp, complaints string) []string {
	lists := captures(pattern, complaints)
	if lists != nil {
		return strings.Split(lists[0], ", ")
	}
	return nil
}
