package sipnode

import (
	"maps"
	"regexp"
	"strings"

	"github.com/emiago/sipgo/sip"
)

// quotedString also matches one that is not closed, so that no text is searched twice.
const quotedString = `"(?:[^"\\]|\\.)*"?`

var (
	// spacing matches optional white space (RFC 3261 25.1). Its groups have what must stay.
	spacing = regexp.MustCompile(`(` + quotedString + `|<[^>]*>?)` + // text that is taken as it is
		`|[ \t]*([;=:/,])[ \t]*` + // a separator
		`|([ \t])[ \t]*`) // the gap between two words

	viaValue     = regexp.MustCompile(`(?:` + quotedString + `|[^,"])+`)
	viaParameter = regexp.MustCompile(`(?:` + quotedString + `|[^;"])+`)

	// headerParsers are for the lines of [plainHead].
	headerParsers = newHeaderParsers()
)

func newHeaderParsers() sip.HeadersParser {
	parsers := maps.Clone(sip.DefaultHeadersParser())
	parsers["via"] = parseVia
	return parsers
}

// unfold joins each header's lines (RFC 3261 7.3.1).
func unfold(headers string) string {
	headers = strings.ReplaceAll(headers, "\r\n ", " ")
	return strings.ReplaceAll(headers, "\r\n\t", " ")
}

// plainHead returns a head in which [plainLines] has replaced each header.
func plainHead(head []byte) []byte {
	startLine, headers, _ := strings.Cut(string(head), "\r\n")
	lines := []string{startLine}
	for line := range strings.SplitSeq(unfold(headers), "\r\n") {
		lines = append(lines, plainLines(line)...)
	}
	return []byte(strings.Join(lines, "\r\n"))
}

// plainLines returns lines that mean the same as a header (RFC 3261 7.3.1), with one for each value of a
// Via. It drops optional white space, which sipgo would take for a part of a port, a name or a value.
func plainLines(line string) []string {
	name, _, _ := strings.Cut(line, ":")
	switch strings.ToLower(strings.TrimSpace(name)) {
	case "contact", "m", "cseq", "from", "f", "to", "t":
		return []string{withoutSpacing(line)}
	case "via", "v":
		_, list, _ := strings.Cut(withoutSpacing(line), ":")
		var lines []string
		for _, value := range viaValue.FindAllString(list, -1) {
			lines = append(lines, "Via:"+value)
		}
		return lines
	}
	return []string{line}
}

func withoutSpacing(line string) string { return spacing.ReplaceAllString(line, "$1$2$3") }

// parseVia reads the parameters itself, since sipgo garbles those in quotes, and a response must repeat
// them (RFC 3261 8.2.6.2).
func parseVia(name []byte, value string) (sip.Header, error) {
	protocolAndHost, list, _ := strings.Cut(value, ";")
	header, err := sip.DefaultHeadersParser()["via"](name, protocolAndHost)
	if err != nil {
		return nil, err
	}
	parameters := viaParameter.FindAllString(list, sip.ParseMaxHeaderParams+1)
	if len(parameters) > sip.ParseMaxHeaderParams {
		return nil, sip.ErrTooManyHeaderParams
	}

	via := header.(*sip.ViaHeader)
	for _, parameter := range parameters {
		if strings.Contains(parameter, `"`) {
			// sipgo writes a name as it is, but may put more quotes around a value.
			via.Params.Add(parameter, "")
			continue
		}
		key, text, _ := strings.Cut(parameter, "=")
		via.Params.Add(strings.ToLower(key), text)
	}
	return via, nil
}
