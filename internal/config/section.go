package config

import (
	"fmt"
	"slices"
	"strings"
)

// Section is a set of keys. An absent section reads as an empty one.
type Section struct {
	Node
	entries []entry
	// asked lists the keys that the walk has asked for, and missing those that it needs and has not found.
	asked   []string
	missing []string
	// ignoreUnknown is set by [Section.IgnoreUnknownKeys].
	ignoreUnknown bool
	// malformed means that the section as a whole has been reported, so its keys would only repeat that.
	malformed bool
}

type entry struct {
	key   *element
	value *element
}

// Section returns the keys at n.
func (n Node) Section() *Section {
	s := n.keys()
	if !n.doc.tooManyProblems() {
		n.doc.sections = append(n.doc.sections, s)
	}
	return s
}

// walkRow calls walk with the section at n, and then forgets the section unless it has something to report.
// The first row of a list is kept too, so that an error can show where a misplaced key belongs.
func (n Node) walkRow(walk func(*Section)) {
	row := n.keys()
	walk(row)

	hasMistakes := slices.ContainsFunc(row.entries, row.isUnknown) || len(row.missing) > 0
	if hasMistakes {
		n.doc.unreportedRows++
	}
	if hasMistakes || strings.HasSuffix(n.path, "[0]") {
		n.doc.sections = append(n.doc.sections, row)
	}
}

// isUnknown reports whether an entry's key must be reported as unknown.
func (s *Section) isUnknown(e entry) bool {
	return !s.ignoreUnknown && !s.wasAsked(e.key.text)
}

func (s *Section) wasAsked(key string) bool {
	return slices.Contains(s.asked, key)
}

// Key returns a value of a section that has been read already, so that a mistake can be recorded at its
// line.
func (n Node) Key(key string) Node { return n.keys().Get(key) }

// IsValid reports whether there has been no mistake so far, a missing key included.
func (s *Section) IsValid() bool {
	if len(s.doc.problems)+s.doc.unreportedRows > 0 {
		return false
	}
	return !slices.ContainsFunc(s.doc.sections, func(other *Section) bool { return len(other.missing) > 0 })
}

// keys returns the section at n, without registering it for the report of unknown keys.
func (n Node) keys() *Section {
	s := &Section{Node: n}
	if n.value != nil {
		s.add(n.value, 0)
	}
	return s
}

// add takes the keys of a mapping, then those that it merges in with "<<".
func (s *Section) add(mapping *element, depth int) {
	const maxMergeDepth = 8
	if mapping.kind != mappingKind || depth > maxMergeDepth {
		s.Fail(`want keys and values, written as "key: value"`)
		s.malformed = true
		return
	}
	const maxKeys = 256
	if len(s.entries)+len(mapping.content)/2 > maxKeys {
		s.Fail(fmt.Sprintf("has more than the limit of %d keys", maxKeys))
		s.malformed = true
		return
	}

	var merged []*element
	for pair := range slices.Chunk(mapping.content, 2) {
		key := pair[0]
		value := pair[1]
		first, repeated := s.find(key.text)
		switch {
		case key.kind == mergeKind && value.kind == listKind:
			merged = append(merged, value.content...)
		case key.kind == mergeKind:
			merged = append(merged, value)
		case !repeated:
			s.entries = append(s.entries, entry{key: key, value: value})
		case depth == 0: // A merged key may repeat another, and then yields to it.
			s.at(key).Fail(fmt.Sprintf("key %q is already given on line %d", redactedKey(key.text), first.key.line))
		}
	}
	for _, m := range merged {
		if !s.malformed {
			s.add(m, depth+1)
		}
	}
}

func (s *Section) at(key *element) Node { return Node{doc: s.doc, path: s.path, line: int(key.line)} }

func (s *Section) find(key string) (entry, bool) {
	i := slices.IndexFunc(s.entries, func(e entry) bool { return e.key.text == key })
	if i < 0 {
		return entry{}, false
	}
	return s.entries[i], true
}

// Get returns the value of an optional key.
func (s *Section) Get(key string) Node {
	if !s.wasAsked(key) {
		s.asked = append(s.asked, key)
	}
	path := key
	if s.path != "" {
		path = s.path + "." + key
	}

	var value *element
	line := s.line
	if e, ok := s.find(key); ok {
		value = e.value
		line = int(e.key.line)
	}
	if old, overridden := s.doc.overrides[path]; overridden {
		value = old
	}

	n := s.doc.node(value, path, line)
	n.unit = path
	if s.inList {
		n.unit = s.unit
		n.unitPathLen = s.unitPathLen
		n.inList = true
	} else if s.doc.source != nil {
		s.doc.source.nodes[path] = n.value
	}
	return n
}

// Need returns the value of a key that must be there.
func (s *Section) Need(key string) Node {
	n := s.Get(key)
	if !n.IsSet() && !slices.Contains(s.missing, key) && !s.doc.tooManyProblems() {
		s.missing = append(s.missing, key)
	}
	n.bare = false // The section's report says that the key has no value.
	return n
}

// IgnoreUnknownKeys stops reports of unknown keys, for a section whose kind is wrong or missing.
func (s *Section) IgnoreUnknownKeys() { s.ignoreUnknown = true }

// report records the keys that nobody asked for, and the needed ones that are
// absent. A needed key that was only misspelt is one mistake, not two.
func (s *Section) report() {
	if s.malformed {
		return
	}
	var misspelt []string
	for _, e := range s.entries {
		if !s.isUnknown(e) {
			continue
		}
		hint, meant := s.hintFor(e.key.text)
		if meant != "" {
			misspelt = append(misspelt, meant)
		}
		s.at(e.key).Fail(fmt.Sprintf("unknown key %q; %s", redactedKey(e.key.text), hint))
	}

	for _, key := range s.missing {
		if e, present := s.find(key); present {
			s.at(e.key).Fail(fmt.Sprintf("key %q has no value", key))
		} else if !slices.Contains(misspelt, key) {
			s.Fail(fmt.Sprintf("missing key %q", key))
		}
	}
}
