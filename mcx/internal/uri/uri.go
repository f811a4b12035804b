// Package uri checks and compares the URIs that name users, groups and sessions.
package uri

import (
	"fmt"
	"regexp"
	"strings"
)

// maxLength is what a Map Group To Bearer can hold.
const maxLength = 255

// safeURI admits nothing that could end a URI in a SIP header, or add headers to it.
var safeURI = regexp.MustCompile(`^(?i:sips?):` +
	`([\w\-.!~*'()&=+$,;/%]+@)?` + // the user
	`([A-Za-z0-9.\-]+|\[[0-9A-Fa-f:.]+\])` + // the host
	`(:\d{1,5})?` + // the port
	`(;[\w\-.!~*'()\[\]/:&+$%=]+)*$`) // the parameters

// Parse returns a SIP URI as it is, if it is safe in any header.
func Parse(text string) (string, error) {
	if len(text) > maxLength || !safeURI.MatchString(text) {
		return "", fmt.Errorf("%.80q is not a SIP URI of up to %d characters, such as sip:alice@example.net",
			text, maxLength)
	}
	return text, nil
}

// Key returns what two spellings of one identity share: no parameters, and the scheme
// and host in lower case (RFC 3261 19.1.4).
func Key(text string) string {
	scheme, rest, _ := strings.Cut(text, ":")
	var user string
	host := rest
	at := strings.IndexByte(rest, '@')
	if at >= 0 {
		user = rest[:at+1]
		host = rest[at+1:]
	}
	host, _, _ = strings.Cut(host, ";")
	return strings.ToLower(scheme) + ":" + user + strings.ToLower(host)
}

// InHeader returns the SIP URIs in a header such as P-Asserted-Identity. What stands in
// a display name is no URI, and a header with an open quote or bracket has none.
func InHeader(value string) (uris []string) {
	var outside, bracketed strings.Builder
	var inQuotes, escaped, inBrackets bool
	// The added comma ends the last item of the list.
	for _, r := range value + "," {
		switch {
		case escaped:
			escaped = false
		case inQuotes:
			escaped = r == '\\'
			inQuotes = r != '"'
		case inBrackets && r == '>':
			inBrackets = false
		case inBrackets:
			bracketed.WriteRune(r)
		case r == '"':
			inQuotes = true
		case r == '<':
			inBrackets = true
		case r == ',':
			if uri, ok := uriOfItem(bracketed.String(), outside.String()); ok {
				uris = append(uris, uri)
			}
			outside.Reset()
			bracketed.Reset()
		default:
			outside.WriteRune(r)
		}
	}
	if inQuotes || inBrackets {
		return nil
	}
	return uris
}

// uriOfItem prefers the text in angle brackets. Outside them, parameters belong to the header.
func uriOfItem(bracketed, outside string) (string, bool) {
	text := bracketed
	if text == "" {
		text, _, _ = strings.Cut(outside, ";")
	}
	uri, err := Parse(strings.TrimSpace(text))
	return uri, err == nil
}
