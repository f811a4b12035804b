package config

import (
	"fmt"
	"math/rand/v2"
	"strings"
	"testing"

	"github.com/msf-gateway/msf/test/check"
)

// describe prints a tree with its lines, to a depth that ends any cycle of aliases.
func describe(e *element, depth int) string {
	text := fmt.Sprintf("%d:%d:%q", e.line, e.kind, e.text)
	if e.kind == nullKind {
		return "null" // An absent value has the line of whatever follows it.
	}
	if e.collection != nil && depth > 0 {
		for _, child := range e.content {
			text += "(" + describe(child, depth-1) + ")"
		}
	}
	return text
}

// parseInParts parses a text with as many cuts as there can be.
func parseInParts(text string) (root *element, cuts int, problem *Problem) {
	at, problem := split([]byte(text), 0)
	if problem != nil {
		return nil, 0, problem
	}
	root, problem = parseParts([]byte(text), at)
	return root, len(at), problem
}

// yamlGenerator writes YAML in the styles that people and programs use.
type yamlGenerator struct {
	strings.Builder
	random  *rand.Rand
	anchors int
}

func (g *yamlGenerator) oneOf(choices ...string) string { return choices[g.random.IntN(len(choices))] }

// value writes what follows a key or a dash that stands at an indent.
func (g *yamlGenerator) value(indent, depth int, afterKey bool) {
	inner := strings.Repeat(" ", indent+2)
	if g.anchors > 0 && g.random.IntN(10) == 0 {
		fmt.Fprintf(&g.Builder, " *a%d\n", g.random.IntN(g.anchors))
		return
	}
	hasAnchor := g.random.IntN(5) == 0
	if hasAnchor {
		fmt.Fprintf(&g.Builder, " &a%d", g.anchors)
		g.anchors++
	}

	const (
		leafValue = iota
		mappingValue
		listValue
	)
	kind := g.random.IntN(listValue + 1)
	if depth == 0 || kind == leafValue {
		wrappedList := " [1,\n" + inner + "2\n" + inner + "]"
		blockText := " |\n" + inner + "text"
		leaf := g.oneOf(" 1", ` "- a: #"`, " {a: 1, b: [2]}", wrappedList, blockText, " x # note", "")
		g.WriteString(leaf + "\n")
		return
	}

	deeper := indent + 2 + 2*g.random.IntN(2)
	switch {
	case kind == mappingValue && !afterKey && !hasAnchor:
		g.WriteString(" first: 1\n")
		g.mapping(indent+2, depth-1)
	case kind == mappingValue:
		g.WriteString("\n")
		g.mapping(deeper, depth-1)
	case afterKey && g.random.IntN(2) == 0:
		g.list(indent, depth-1)
	default:
		g.list(deeper, depth-1)
	}
}

func (g *yamlGenerator) list(indent, depth int) {
	g.WriteString("\n")
	for range 1 + g.random.IntN(4) {
		g.WriteString(g.oneOf("", "", "\n", "# - note\n") + strings.Repeat(" ", indent) + "-")
		g.value(indent, depth, false)
	}
}

func (g *yamlGenerator) mapping(indent, depth int) {
	for i := range 1 + g.random.IntN(3) {
		fmt.Fprintf(&g.Builder, "%*skey%d:", indent, "", i)
		g.value(indent, depth, true)
	}
}

func TestAFileReadsTheSameInParts(t *testing.T) {
	var allCuts int
	for seed := range uint64(300) {
		g := &yamlGenerator{random: rand.New(rand.NewPCG(seed, 0))}
		g.WriteString(g.oneOf("", "---\n", "# title\n"))
		g.mapping(0, 4)
		g.WriteString(g.oneOf("", "---\n", "...\n"))

		whole, problem := parseParts([]byte(g.String()), nil)
		check.Equal(t, g.String(), problem, nil)
		joined, cuts, problem := parseInParts(g.String())
		check.Equal(t, g.String(), problem, nil)
		check.Equal(t, g.String(), describe(joined, 6), describe(whole, 6))
		allCuts += cuts
	}
	if allCuts < 900 {
		t.Errorf("only %d cuts were tried", allCuts)
	}
}

func TestMistakesInLaterPartsKeepTheirLines(t *testing.T) {
	const start = "a:\n  - 1\n  - 2\n  - 3\n"
	mistakes := map[string]string{
		start + "  - @4\n":    "5 not valid YAML: found character that cannot start any token",
		start + " b: 1\n":     "5 not valid YAML: this line continues no list",
		start + "- 4\n":       "5 not valid YAML: this line continues no list",
		start + "---\nb: 1\n": "5 a second document",
	}

	for text, want := range mistakes {
		_, _, problem := parseInParts(text)
		check.Contains(t, fmt.Sprint(problem), want)
	}
}

// FuzzParts checks that cuts never change the meaning of a text. They may cause an odd text to be refused.
func FuzzParts(f *testing.F) {
	f.Add("a: &x\n  - b: 1\n    c:\n    - 2\n    - 3\n    d: 4\n  - [5]\ne: *x\n")
	f.Add("a: |\n  - 1\n  - 2\nb: \"\n- 1\n- 2\"\n")
	f.Fuzz(func(t *testing.T, raw string) {
		text, problem := decodeText([]byte(raw), false)
		if problem != nil {
			return
		}
		whole, _ := parseParts(text, nil)
		joined, _, _ := parseInParts(string(text))
		if whole != nil && joined != nil {
			check.Equal(t, "the tree", describe(joined, 4), describe(whole, 4))
		}
	})
}
