package config

import (
	"fmt"
	"strings"
)

// hintFor says how to correct an unknown key. If it looks like a typing mistake, meant is the right key.
func (s *Section) hintFor(key string) (hint, meant string) {
	beforeColon, _, hasColon := strings.Cut(key, ":")
	if hasColon && s.wasAsked(beforeColon) {
		return "put a space after the colon", beforeColon
	}
	if match, ok := closestMatch(key, s.asked); ok {
		return fmt.Sprintf("did you mean %q?", match), match
	}
	beforeDot, _, hasDot := strings.Cut(key, ".")
	if hasDot && s.wasAsked(beforeDot) {
		return fmt.Sprintf("write %q on a line of its own, and indent the rest below it", beforeDot+":"), ""
	}
	place := s.properPlace(key)
	if place != "" {
		return fmt.Sprintf("it belongs %s; check the indentation", place), ""
	}
	return "known keys: " + strings.Join(s.asked, ", "), ""
}

// properPlace says where a key belongs, if just one section directly above or below this one knows it.
func (s *Section) properPlace(key string) string {
	// This looks at every section, so a long file with a mistake on each line would take quadratic time.
	if len(s.doc.problems) > maxShownProblems {
		return ""
	}
	var found string
	for _, other := range s.doc.sections {
		if other.path == s.path || !other.wasAsked(key) {
			continue
		}
		if !isChildPath(other.path, s.path) && !isChildPath(s.path, other.path) {
			continue
		}
		place := other.describePlace()
		if found != "" && found != place {
			return ""
		}
		found = place
	}
	return found
}

// isChildPath reports whether a section lies directly in another. The top level has the path "".
func isChildPath(inner, outer string) bool {
	prefix := strings.TrimSuffix("."+outer, ".") + "."
	rest, isBelow := strings.CutPrefix("."+inner, prefix)
	return isBelow && !strings.Contains(rest, ".")
}

func (s *Section) describePlace() string {
	switch {
	case s.inList:
		listPath, _, _ := strings.Cut(s.path, "[")
		return "in an entry of " + listPath
	case s.path != "":
		return "under " + s.path
	}
	return "at the top level"
}

// closestMatch returns the candidate of which a word is most likely a misspelling.
func closestMatch(word string, candidates []string) (string, bool) {
	const maxTypos = 2
	var best string
	bestDistance := maxTypos + 1
	for _, candidate := range candidates {
		if len(word) > len(candidate)+maxTypos {
			continue
		}
		distance := editDistance(strings.ToLower(word), candidate)
		if distance < bestDistance && distance < len(candidate) {
			best = candidate
			bestDistance = distance
		}
	}
	return best, best != ""
}

// editDistance is the Levenshtein distance, computed with one row of the usual matrix.
func editDistance(a, b string) int {
	row := make([]int, len(b)+1)
	for j := range row {
		row[j] = j
	}
	for i := range len(a) {
		diagonal := row[0]
		row[0] = i + 1
		for j := range len(b) {
			substitution := diagonal
			if a[i] != b[j] {
				substitution++
			}
			above := row[j+1]
			row[j+1] = min(substitution, row[j]+1, above+1)
			diagonal = above
		}
	}
	return row[len(b)]
}
