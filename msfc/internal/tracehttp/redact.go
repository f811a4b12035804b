package tracehttp

import (
	"cmp"
	"crypto/sha256"
	"encoding/base64"
	"encoding/json"
	"fmt"
	"net/http"
	"net/url"
	"regexp"
	"slices"
	"strings"
)

const (
	// redacted stands in the place of a value that is not shown.
	redacted = "redacted"
	// minCredential is the length below which a word of a credential is too common to be searched for.
	minCredential = 4
	// minCallbackSecret is the length of the shortest that callbackSecret matches outside a URI.
	minCallbackSecret = 26
	// maxCredentials bounds the search. An exchange with more shows no text at all.
	maxCredentials = 64
)

var (
	// credentialName matches the names of the values that are also taken out where another value quotes them.
	credentialName = regexp.MustCompile(`(?i)authoriz|cookie|token|secret|key|passw|assertion|credential`)
	// credentialWord splits such a value, so that "Bearer x" and "name=x; Path=/" give x.
	credentialWord = regexp.MustCompile(`[^\s,;="]+`)

	userInfo  = regexp.MustCompile(`://[^\s]*@`)
	parameter = regexp.MustCompile(`([?&#])([^\s?&#=]*=)?([^\s?&#]*)`)
	// quotedCredential matches an Authorization header, or a JSON Web Token, of any exchange.
	quotedCredential = regexp.MustCompile(`\b((?:Bearer|Basic) +)[\w.~+/=-]+|eyJ[\w-]+\.[\w.-]*`)
	// callbackSecret matches whatever ends a notification URI of ours, and the forms of those secrets anywhere.
	callbackSecret = regexp.MustCompile(`(?i:(/msf-notify/v1/[^\s/]+/)([^\s?]+))|([A-Z2-7]{26,}|[0-9a-f]{32,})`)
)

// redactor takes the secrets out of the messages of one exchange.
type redactor struct {
	// credentials are those that the exchange has carried so far, the longest first.
	credentials []string
}

func (r *redactor) learn(credential string) {
	isNew := len(r.credentials) <= maxCredentials && !slices.Contains(r.credentials, credential)
	if credential == "" || !isNew {
		return
	}
	r.credentials = append(r.credentials, credential)
	slices.SortFunc(r.credentials, func(a, b string) int { return cmp.Compare(len(b), len(a)) })
}

func (r *redactor) learnWords(value string) {
	for _, word := range credentialWord.FindAllString(value, -1) {
		isScheme := word == "Bearer" || word == "Basic"
		if len(word) >= minCredential && !isScheme {
			r.learn(word)
		}
	}
}

func (r *redactor) learnHeader(header http.Header) {
	for name, values := range header {
		if credentialName.MatchString(name) {
			r.learnWords(strings.Join(values, " "))
		}
	}

	encoded, isBasic := strings.CutPrefix(header.Get("Authorization"), "Basic ")
	pair, err := base64.StdEncoding.DecodeString(encoded)
	if !isBasic || err != nil {
		return
	}
	// OAuth 2.0 escapes the password before it encodes the pair (RFC 6749 section 2.3.1).
	_, escaped, _ := strings.Cut(string(pair), ":")
	password, _ := url.QueryUnescape(escaped)
	r.learn(escaped)
	r.learn(password)
}

// text returns a value that may be shown, without the secrets that it quotes or that its URLs hold.
func (r *redactor) text(value string) string {
	if len(r.credentials) > maxCredentials {
		return redacted
	}
	for _, credential := range r.credentials {
		value = strings.ReplaceAll(value, credential, redacted)
	}
	// Most values are short words, which no pattern matches.
	if len(value) < minCallbackSecret && !strings.ContainsAny(value, "/?&#. ") {
		return value
	}
	value = userInfo.ReplaceAllString(value, "://"+redacted+"@")
	value = parameter.ReplaceAllStringFunc(value, redactParameter)
	value = quotedCredential.ReplaceAllString(value, "${1}"+redacted)
	return callbackSecret.ReplaceAllStringFunc(value, replaceCallbackSecret)
}

func redactParameter(match string) string {
	parts := parameter.FindStringSubmatch(match)
	separator := parts[1]
	nameAndSign := parts[2]
	if parts[3] == "" || shownParameters[strings.TrimSuffix(nameAndSign, "=")] {
		return match
	}
	return separator + nameAndSign + redacted
}

// replaceCallbackSecret gives equal secrets equal labels, so that a notification can be matched to its
// subscription. A label holds 24 bits of a digest, of a secret that has at least 128.
func replaceCallbackSecret(match string) string {
	parts := callbackSecret.FindStringSubmatch(match)
	path := parts[1]
	digest := sha256.Sum256([]byte(strings.TrimPrefix(match, path)))
	return fmt.Sprintf("%s%s-%x", path, redacted, digest[:3])
}

// header takes the name in lower case.
func (r *redactor) header(name, value string) string {
	if !shownHeaders[name] {
		return redacted
	}
	return r.text(value)
}

// body returns what may be shown of a body, and a comment if that is nothing.
func (r *redactor) body(header http.Header, b *body) (shown []byte, comment string) {
	isForm := strings.HasPrefix(header.Get("Content-Type"), "application/x-www-form-urlencoded")
	switch {
	case b.length == 0:
		return nil, ""
	case b.length > maxBody:
		return nil, fmt.Sprintf("the body is left out, since it is longer than %d MiB", maxBody>>20)
	case json.Valid(b.content):
		return r.json(b.content), ""
	case isForm:
		return r.form(string(b.content)), ""
	}
	return nil, fmt.Sprintf("the body of %d octets is left out, since it is neither JSON nor a form", b.length)
}

func (r *redactor) form(content string) []byte {
	values, _ := url.ParseQuery(content) // What cannot be read is left out.
	for name, list := range values {
		if credentialName.MatchString(name) {
			r.learnWords(strings.Join(list, " "))
		}
	}

	shown := url.Values{}
	for name, list := range values {
		for _, value := range list {
			switch {
			case shownParameters[name]:
				shown.Add(name, r.text(value))
			case value != "": // A name without a value may be anything.
				shown.Add(r.text(name), redacted)
			}
		}
	}
	return []byte(shown.Encode())
}
