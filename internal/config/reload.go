package config

import (
	"crypto/sha256"
	"errors"
	"fmt"
	"maps"
	"os"
	"slices"
	"strings"
	"time"
)

// Source is what a walk has recorded about its file, so that a reload can tell what has changed. It is
// complete once the walk has ended without a mistake.
type Source struct {
	Path string
	// Warnings are about values that are legal but almost certainly wrong, each with its line.
	Warnings []string
	// Expiries holds when each of the program's certificates expires, by the key that names it.
	Expiries map[string]time.Time

	// nodes holds the value of each key that is outside any list.
	nodes map[string]*element
	// digests holds a digest of each unit: such a key, or a list item that has a name. The digest also
	// covers the files that the unit names.
	digests map[string][sha256.Size]byte
	// tlsSections holds each tls section by its identity.
	tlsSections map[string]*TLSSection
}

// Source returns the record of the walk that this section belongs to.
func (s *Section) Source() *Source { return s.doc.source }

// record adds what has been read at n to the digest of its unit.
func (n Node) record(content string) {
	s := n.doc.source
	if s == nil {
		return
	}
	earlier := s.digests[n.unit]
	text := append(make([]byte, 0, 128), earlier[:]...)
	// The index of a named item is left out, so that reordering a list changes nothing. No path holds a
	// zero byte, so that can separate the path from the content.
	text = append(text, n.path[n.unitPathLen:]...)
	text = append(text, 0)
	text = append(text, content...)
	s.digests[n.unit] = sha256.Sum256(text)
}

// identity names the place of n in a way that reordering a list of named items does not change.
func (n Node) identity() string {
	if n.unitPathLen == 0 {
		return n.path
	}
	return n.unit + n.path[n.unitPathLen:]
}

func (n Node) recordFile(content []byte) {
	digest := sha256.Sum256(content)
	n.record(string(digest[:]))
}

// itemName returns the value of a list item's key "name", or else of its key "host", or else "".
func itemName(item *element) (host string) {
	if item.kind != mappingKind {
		return ""
	}
	for pair := range slices.Chunk(item.content, 2) {
		key := pair[0].text
		value := pair[1].text
		name := value[:min(len(value), maxValueLength)]
		switch key {
		case "name":
			return name
		case "host":
			host = strings.ToLower(name)
		}
	}
	return host
}

// Changes is how a file differs from the one in force.
type Changes struct {
	// Live lists the changes that take effect now, such as "targets[core]: added".
	Live []string
	// Restart lists the keys that have changed, but keep their old values until a restart.
	Restart []string
}

// Reload reads the file again, and calls walk once or twice. The live keys are those that can change while
// the program runs. The last walk sees the new values of the live keys and of all below them, and the old
// values of the others. A live key that ends in ".*" names a section that can be neither added nor removed.
// Every tls section is such a key, and its new files take effect with [Source.ApplyTLS].
func (s *Source) Reload(live []string, walk func(*Section)) (Changes, error) {
	raw, err := s.readAgain()
	if err != nil {
		return Changes{}, problemError(s.Path, Problem{Text: err.Error()})
	}
	next, err := read(s.Path, raw, nil, walk)
	if err != nil {
		return Changes{}, err
	}
	changes, oldValues := s.compare(next, slices.Concat(live, s.liveTLSKeys(next)))
	if len(oldValues) == 0 {
		s.shareTLS(next)
		return changes, nil
	}

	next, err = read(s.Path, raw, oldValues, walk)
	if mistakes, failed := errors.AsType[*Error](err); failed {
		why := fmt.Sprintf("only a restart can change %s, and with the old values:",
			strings.Join(changes.Restart, ", "))
		mistakes.Problems = slices.Insert(mistakes.Problems, 0, Problem{Text: why})
		return Changes{Restart: changes.Restart}, mistakes
	}
	s.carryOver(next, changes.Restart)
	s.shareTLS(next)
	return changes, nil
}

func (s *Source) readAgain() ([]byte, error) {
	// A pipe has been read to its end, and opening it again might never return.
	info, err := os.Stat(s.Path)
	if err == nil && !info.Mode().IsRegular() {
		return nil, errors.New("not a regular file, so it cannot be read again")
	}
	return readFile(s.Path, maxFileSize)
}

// compare sorts the differences into those that are live and those that need a restart. It also returns
// the old values that must stay in force for the latter.
func (s *Source) compare(next *Source, live []string) (changes Changes, oldValues map[string]*element) {
	oldValues = map[string]*element{}
	for _, unit := range s.changedUnits(next) {
		key, _, _ := strings.Cut(unit, "[")
		section := s.restartSection(next, key, live)
		if section == "" {
			changes.Live = append(changes.Live, unit+": "+s.changeVerb(next, unit))
			continue
		}
		changes.Restart = append(changes.Restart, key)
		oldValues[section] = s.nodes[section]
	}
	changes.Restart = slices.Compact(changes.Restart)
	return changes, oldValues
}

// carryOver gives next the old records of the keys that need a restart. The files that such a key names
// have been read again, but their new content is not in force either.
func (s *Source) carryOver(next *Source, restartKeys []string) {
	for _, unit := range s.changedUnits(next) {
		key, _, _ := strings.Cut(unit, "[")
		if slices.Contains(restartKeys, key) {
			next.digests[unit] = s.digests[unit]
		}
	}
}

func (s *Source) changedUnits(next *Source) []string {
	all := maps.Clone(s.digests)
	maps.Copy(all, next.digests)
	units := slices.Sorted(maps.Keys(all))
	return slices.DeleteFunc(units, func(unit string) bool { return s.digests[unit] == next.digests[unit] })
}

func (s *Source) changeVerb(next *Source, unit string) string {
	if _, existed := s.digests[unit]; !existed {
		return "added"
	}
	if _, exists := next.digests[unit]; !exists {
		return "removed"
	}
	return "changed"
}

// restartSection returns the widest section that holds a key and nothing live, or "" if the key is live.
func (s *Source) restartSection(next *Source, key string, live []string) string {
	var section string
	for name := range strings.SplitSeq(key, ".") {
		section = strings.TrimPrefix(section+"."+name, ".")
		if slices.Contains(live, section+".*") {
			isInBothFiles := s.nodes[section] != nil && next.nodes[section] != nil
			if isInBothFiles {
				return ""
			}
			return section
		}
		if slices.Contains(live, section) {
			return ""
		}
		holdsLiveKey := slices.ContainsFunc(live, func(liveKey string) bool {
			return strings.HasPrefix(liveKey, section+".")
		})
		if !holdsLiveKey {
			return section
		}
	}
	return section
}
