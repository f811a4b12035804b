// Package uri checks and compares the URIs that name users, groups and sessions.
package uri

import (
	"fmt"
	"regexp"
	"strings"
)

// maxLength is what a Map Group To Bearer can hold.
const maxLength = 255

// form admits nothing that could end a URI in a SIP header, or add headers to it.
var form = regexp.MustCompile(`^(?i:sips?):([\w\-.!~*'()&=+$,;/%]+@)?([A-Za-z0-9.\-]+|\[[0-9A-Fa-f:.]+\])(:\d{1,5})?(;[\w\-.!~*'()\[\]/:&+$%=]+)*$`)

// Parse returns a SIP URI as it is, if it is safe in any header.
func Parse(text string) (string, error) {
	if len(text) > maxLength || !form.MatchString(text) {
		return "", fmt.Errorf("%.80q is not a SIP URI of up to %d characters, such as sip:alice@example.net", text, maxLength)
	}
	return text, nil
}

// Key returns what two spellings of one identity share: no parameters, and the scheme
// and host in lower case (RFC 3261 19.1.4).
func Key(text string) string {
	scheme, rest, _ := strings.Cut(text, ":")
	user := ""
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
	var bare, bracketed strings.Builder
	var quoted, escaped, inside bool
	for _, r := range value + "," {
		switch {
		case escaped:
			escaped = false
		case quoted:
			escaped = r == '\\'
			quoted = r != '"'
		case inside:
			inside = r != '>'
			if inside {
				bracketed.WriteRune(r)
			}
		case r == '"':
			quoted = true
		case r == '<':
			inside = true
		case r != ',':
			bare.WriteRune(r)
		default:
			text := bracketed.String()
			if text == "" {
				text, _, _ = strings.Cut(bare.String(), ";")
			}
			if text, err := Parse(strings.TrimSpace(text)); err == nil {
				uris = append(uris, text)
			}
			bare.Reset()
			bracketed.Reset()
		}
	}
	if quoted || inside {
		return nil
	}
	return uris
}
