package config

import (
	"regexp"
	"strings"
)

// No message repeats text that may be a secret, since messages go to logs and to the API.
var (
	credentials = regexp.MustCompile(`(?s):.*@|://.*[?#]`)
	plainKey    = regexp.MustCompile(`^[\pL\pN_. -]{0,40}`)
	anchorName  = regexp.MustCompile(`anchor '.*'`)
)

// Secret is [Node.File] for a key or a password. A mistake does not repeat the value,
// which may be the secret itself in place of its file's name.
func (n Node) Secret() ([]byte, bool) { return n.readNamedFile(true) }

// redactedProblem returns the message for a bad value that must not be quoted, or "" if it may be.
func redactedProblem(value string) string {
	switch {
	case strings.Contains(value, "-----BEGIN"):
		return "holds PEM text; put that in a file, and give the file's name"
	case credentials.MatchString(value):
		return "not valid here; a URL cannot hold a user name or password, or a query"
	}
	return ""
}

// redactedKey cuts a key where a value may have run into it, as in "secret:value".
func redactedKey(key string) string {
	plain := plainKey.FindString(key)
	if plain != key {
		return plain + "…"
	}
	return key
}
