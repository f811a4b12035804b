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

// Source is what a walk has learnt of its file. It is complete once the walk has
// ended without a mistake.
type Source struct {
	Path string
	// Warnings are about what is legal but surely wrong, each with its line.
	Warnings []string
	// Expiries holds when each of our certificates ends, by the key that names it.
	Expiries map[string]time.Time

	// nodes holds the keys outside lists. values holds a digest of each unit: such a key,
	// or a list item that has a name. It covers the files that the unit names.
	nodes  map[string]*element
	values map[string][sha256.Size]byte
}

// Source returns that of the walk.
func (s *Section) Source() *Source { return s.doc.source }

// record adds what has been read at n to the digest of its unit.
func (n Node) record(content string) {
	s := n.doc.source
	if s == nil {
		return
	}
	earlier := s.values[n.unit]
	text := append(make([]byte, 0, 128), earlier[:]...)
	// The place of a named item in its list is no part of it. No path holds a zero byte.
	text = append(text, n.path[n.within:]...)
	text = append(text, 0)
	text = append(text, content...)
	s.values[n.unit] = sha256.Sum256(text)
}

func (n Node) recordFile(content []byte) {
	digest := sha256.Sum256(content)
	n.record(string(digest[:]))
}

// itemName returns what a list item calls itself, or "".
func itemName(item *element) (host string) {
	if item.kind != mappingKind {
		return ""
	}
	for pair := range slices.Chunk(item.content, 2) {
		name := pair[1].text[:min(len(pair[1].text), maxValueLength)]
		switch pair[0].text {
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
	// Live has entries such as "targets[core]: added", and Restart has keys.
	Live, Restart []string
}

// Reload reads the file again, and calls walk once or twice. The last walk sees the new
// values of the live keys and of all below them, and the old values of the others.
// A live key that ends in ".*" names a section that can neither come nor go.
func (s *Source) Reload(live []string, walk func(*Section)) (Changes, error) {
	// A pipe has been read to its end, and opening it again might never return.
	if info, err := os.Stat(s.Path); err == nil && !info.Mode().IsRegular() {
		return Changes{}, &Error{s.Path, []Problem{{Text: "not a regular file, so it cannot be read again"}}}
	}
	raw, err := readFile(s.Path, maxFileSize)
	if err != nil {
		return Changes{}, &Error{s.Path, []Problem{{Text: err.Error()}}}
	}
	next, err := read(s.Path, raw, nil, walk)
	if err != nil {
		return Changes{}, err
	}
	var c Changes
	pins := map[string]*element{}
	for _, unit := range s.differences(next) {
		key, _, _ := strings.Cut(unit, "[")
		fixed := s.fixedPart(next, key, live)
		if fixed != "" {
			c.Restart = append(c.Restart, key)
			pins[fixed] = s.nodes[fixed]
		} else {
			c.Live = append(c.Live, unit+": "+s.verb(next, unit))
		}
	}
	c.Restart = slices.Compact(c.Restart)
	if len(pins) == 0 {
		return c, nil
	}
	next, err = read(s.Path, raw, pins, walk)
	if mistakes, failed := errors.AsType[*Error](err); failed {
		why := fmt.Sprintf("only a restart can change %s, and with the old values:", strings.Join(c.Restart, ", "))
		mistakes.Problems = slices.Insert(mistakes.Problems, 0, Problem{Text: why})
		return Changes{Restart: c.Restart}, mistakes
	}
	// The files that such a key names have been read anew, and are not in force either.
	for _, unit := range s.differences(next) {
		key, _, _ := strings.Cut(unit, "[")
		if slices.Contains(c.Restart, key) {
			next.values[unit] = s.values[unit]
			if expiry, known := s.Expiries[unit]; known {
				next.Expiries[unit] = expiry
			}
		}
	}
	return c, nil
}

func (s *Source) differences(next *Source) []string {
	all := maps.Clone(s.values)
	maps.Copy(all, next.values)
	return slices.DeleteFunc(slices.Sorted(maps.Keys(all)), func(unit string) bool { return s.values[unit] == next.values[unit] })
}

func (s *Source) verb(next *Source, unit string) string {
	if _, was := s.values[unit]; !was {
		return "added"
	}
	if _, is := next.values[unit]; !is {
		return "removed"
	}
	return "changed"
}

// fixedPart returns the widest section that holds a key and nothing live, or "" if the key is live.
func (s *Source) fixedPart(next *Source, key string, live []string) string {
	part := ""
	for name := range strings.SplitSeq(key, ".") {
		part = strings.TrimPrefix(part+"."+name, ".")
		if slices.Contains(live, part+".*") {
			if s.nodes[part] != nil && next.nodes[part] != nil {
				return ""
			}
			break
		}
		if slices.Contains(live, part) {
			return ""
		}
		if !slices.ContainsFunc(live, func(l string) bool { return strings.HasPrefix(l, part+".") }) {
			break
		}
	}
	return part
}
