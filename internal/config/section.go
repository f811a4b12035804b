package config

import (
	"fmt"
	"slices"
	"strings"
)

// Section is a set of keys. An absent section reads as an empty one.
type Section struct {
	Node
	entries   []entry
	asked     []string
	missing   []string
	abandoned bool
	silent    bool // Its mistake is already recorded; its keys would only repeat it.
}

type entry struct{ key, value *element }

// Section returns the keys at n.
func (n Node) Section() *Section {
	s := n.keys()
	if !n.doc.gaveUp() {
		n.doc.sections = append(n.doc.sections, s)
	}
	return s
}

// walkRow gives walk the section at n, and then forgets it unless it has something to report.
// The first row of a list stays too, to show where a misplaced key belongs.
func (n Node) walkRow(walk func(*Section)) {
	row := n.keys()
	walk(row)
	unknown := !row.abandoned && slices.ContainsFunc(row.entries, func(e entry) bool { return !slices.Contains(row.asked, e.key.text) })
	faulty := unknown || len(row.missing) > 0
	if faulty {
		n.doc.faulty++
	}
	if faulty || strings.HasSuffix(n.path, "[0]") {
		n.doc.sections = append(n.doc.sections, row)
	}
}

// Key returns a value of a section that has been read already, to say more about it.
func (n Node) Key(key string) Node { return n.keys().Get(key) }

// Sound reports whether there has been no mistake so far, a missing key included.
func (s *Section) Sound() bool {
	return len(s.doc.problems)+s.doc.faulty == 0 && !slices.ContainsFunc(s.doc.sections, func(s *Section) bool { return len(s.missing) > 0 })
}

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
		s.silent = true
		return
	}
	const maxKeys = 256
	if len(s.entries)+len(mapping.content)/2 > maxKeys {
		s.Fail(fmt.Sprintf("has more than the limit of %d keys", maxKeys))
		s.silent = true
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
			s.entries = append(s.entries, entry{key, value})
		case depth == 0:
			s.at(key).Fail(fmt.Sprintf("key %q is already given on line %d", shownKey(key.text), first.key.line))
		}
	}
	for _, m := range merged {
		if !s.silent {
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
	if !slices.Contains(s.asked, key) {
		s.asked = append(s.asked, key)
	}
	path := key
	if s.path != "" {
		path = s.path + "." + key
	}
	value := (*element)(nil)
	line := s.line
	if e, ok := s.find(key); ok {
		value = e.value
		line = int(e.key.line)
	}
	if old, pinned := s.doc.pins[path]; pinned {
		value = old
	}
	n := s.doc.node(value, path, line)
	n.unit = path
	if s.listed {
		n.unit = s.unit
		n.within = s.within
		n.listed = true
	} else if s.doc.source != nil {
		s.doc.source.nodes[path] = n.value
	}
	return n
}

// Need returns the value of a key that must be there.
func (s *Section) Need(key string) Node {
	n := s.Get(key)
	if !n.IsSet() && !slices.Contains(s.missing, key) && !s.doc.gaveUp() {
		s.missing = append(s.missing, key)
	}
	n.bare = false // The section reports that.
	return n
}

// Abandon stops reports of unknown keys, for a section whose kind is wrong or missing.
func (s *Section) Abandon() { s.abandoned = true }

// report records the keys that nobody asked for, and the needed ones that are
// absent. A needed key that was only misspelt is one mistake, not two.
func (s *Section) report() {
	if s.silent {
		return
	}
	var suggested []string
	for _, e := range s.entries {
		if s.abandoned || slices.Contains(s.asked, e.key.text) {
			continue
		}
		hint := "known keys: " + strings.Join(s.asked, ", ")
		name, _, joined := strings.Cut(e.key.text, ":")
		if joined && slices.Contains(s.asked, name) {
			hint = "put a space after the colon"
			suggested = append(suggested, name)
		} else if near, ok := nearest(e.key.text, s.asked); ok {
			hint = fmt.Sprintf("did you mean %q?", near)
			suggested = append(suggested, near)
		} else if name, _, dotted := strings.Cut(e.key.text, "."); dotted && slices.Contains(s.asked, name) {
			hint = fmt.Sprintf("write %q on a line of its own, and indent the rest below it", name+":")
		} else if home := s.homeOf(e.key.text); home != "" {
			hint = fmt.Sprintf("it belongs %s; check the indentation", home)
		}
		s.at(e.key).Fail(fmt.Sprintf("unknown key %q; %s", shownKey(e.key.text), hint))
	}
	for _, key := range s.missing {
		if e, present := s.find(key); present {
			s.at(e.key).Fail(fmt.Sprintf("key %q has no value", key))
		} else if !slices.Contains(suggested, key) {
			s.Fail(fmt.Sprintf("missing key %q", key))
		}
	}
}

// homeOf says where a key belongs, if that is just one section, above or below this one.
func (s *Section) homeOf(key string) (home string) {
	below := func(inner, outer string) bool {
		rest, under := strings.CutPrefix("."+inner, strings.TrimSuffix("."+outer, ".")+".")
		return under && !strings.Contains(rest, ".")
	}
	if len(s.doc.problems) > maxShown {
		return "" // A long file with a mistake on each line would take its square in time.
	}
	for _, other := range s.doc.sections {
		if other.path == s.path || !slices.Contains(other.asked, key) || !below(other.path, s.path) && !below(s.path, other.path) {
			continue
		}
		place := "at the top level"
		list, _, _ := strings.Cut(other.path, "[")
		if other.listed {
			place = "in an entry of " + list
		} else if other.path != "" {
			place = "under " + other.path
		}
		if home != "" && home != place {
			return ""
		}
		home = place
	}
	return home
}

// nearest returns the candidate that word is most likely a slip for.
func nearest(word string, candidates []string) (string, bool) {
	const maxSlips = 2
	best := ""
	least := maxSlips + 1
	for _, c := range candidates {
		if len(word) > len(c)+maxSlips {
			continue
		}
		d := editDistance(strings.ToLower(word), c)
		if d < least && d < len(c) {
			best = c
			least = d
		}
	}
	return best, best != ""
}

func editDistance(a, b string) int {
	row := make([]int, len(b)+1)
	for j := range row {
		row[j] = j
	}
	for i := range len(a) {
		diagonal := row[0]
		row[0] = i + 1
		for j := range len(b) {
			if a[i] != b[j] {
				diagonal++
			}
			diagonal, row[j+1] = row[j+1], min(diagonal, row[j]+1, row[j+1]+1)
		}
	}
	return row[len(b)]
}
