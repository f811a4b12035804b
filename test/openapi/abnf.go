package openapi

import (
	"fmt"
	"net/http"
	"regexp"
	"strconv"
	"strings"
	"sync"
)

var (
	// abnfToken matches a string, a comment, a numeric value, a repetition, a name or an operator (RFC 5234).
	abnfToken = regexp.MustCompile(`"[^"]*"|;.*|%[xd][0-9A-Fa-f.-]+|\d*\*\d*|\d+|[A-Za-z][\w-]*|[=/()\[\]]`)
	operators = map[string]string{"/": "|", "(": "(?:", ")": ")", "[": "(?:(?:", "]": ")?)"}
)

// headerGrammar is 3GPP's ABNF of the custom headers. Its rules become regular expressions, which
// can express all that are not recursive.
type headerGrammar struct {
	// rules has the tokens of each rule, by its name in lower case.
	rules map[string][]string

	mu       sync.Mutex
	compiled map[string]*regexp.Regexp
}

func readGrammar(text string) *headerGrammar {
	g := &headerGrammar{rules: map[string][]string{}, compiled: map[string]*regexp.Regexp{}}
	var name string
	for line := range strings.Lines(text) {
		tokens := abnfToken.FindAllString(line, -1)
		if len(tokens) > 1 && tokens[1] == "=" {
			name = strings.ToLower(tokens[0])
			tokens = tokens[2:]
		}
		for _, token := range tokens {
			if token[0] != ';' {
				g.rules[name] = append(g.rules[name], token)
			}
		}
	}
	return g
}

// check validates the custom headers of a request. Those for discovery have no rule.
func (g *headerGrammar) check(header http.Header) error {
	for name, values := range header {
		lower := strings.ToLower(name)
		if !strings.HasPrefix(lower, "3gpp-sbi-") || strings.HasPrefix(lower, "3gpp-sbi-discovery-") {
			continue
		}
		rule := strings.TrimPrefix(lower, "3gpp-") + "-header"
		line := name + ": " + strings.Join(values, ", ")
		if g.rules[rule] == nil || !g.pattern(rule).MatchString(line) {
			return fmt.Errorf("the ABNF does not allow %q", line)
		}
	}
	return nil
}

func (g *headerGrammar) pattern(rule string) *regexp.Regexp {
	g.mu.Lock()
	defer g.mu.Unlock()
	if g.compiled[rule] == nil {
		g.compiled[rule] = regexp.MustCompile("^" + g.expand(rule) + "$")
	}
	return g.compiled[rule]
}

// expand translates a rule. A repetition precedes its element in ABNF, and follows it in a regular expression.
func (g *headerGrammar) expand(rule string) string {
	var out strings.Builder
	var repetition string
	var groupRepetitions []string
	for _, token := range g.rules[strings.ToLower(rule)] {
		switch {
		case token[0] == '*' || (token[0] >= '0' && token[0] <= '9'):
			repetition = "{" + strings.Replace(token, "*", ",", 1) + "}"
			repetition = strings.Replace(repetition, "{,", "{0,", 1)
			continue
		case token == "(" || token == "[":
			groupRepetitions = append(groupRepetitions, repetition)
			out.WriteString(operators[token])
		case token == ")" || token == "]":
			last := len(groupRepetitions) - 1
			out.WriteString(operators[token] + groupRepetitions[last])
			groupRepetitions = groupRepetitions[:last]
		default:
			out.WriteString(g.element(token) + repetition)
		}
		repetition = ""
	}
	return "(?:" + out.String() + ")"
}

func (g *headerGrammar) element(token string) string {
	switch token[0] {
	case '/':
		return operators[token]
	case '"':
		return "(?i:" + regexp.QuoteMeta(strings.Trim(token, `"`)) + ")"
	case '%':
		return numericValue(token)
	}
	return g.expand(token)
}

var digits = regexp.MustCompile(`[0-9A-Fa-f]+`)

// numericValue translates a range such as %x30-39, or a sequence such as %x4A.61.
func numericValue(token string) string {
	base := 16
	if token[1] == 'd' {
		base = 10
	}
	escaped := digits.ReplaceAllStringFunc(token[2:], func(text string) string {
		code, _ := strconv.ParseUint(text, base, 8) // The file has only octets.
		return fmt.Sprintf(`\x%02X`, code)
	})
	if strings.Contains(escaped, "-") {
		return "[" + escaped + "]"
	}
	return "(?:" + strings.ReplaceAll(escaped, ".", "") + ")"
}
