package tracehttp

import (
	"bytes"
	"encoding/json"
	"path"
)

// maxDepth is how deeply the JSON that is shown may nest. Wireshark gives up on much more.
const maxDepth = 32

// jsonRedactor copies a valid JSON document, with its members in their order.
type jsonRedactor struct {
	*redactor
	decoder *json.Decoder
	out     []byte
}

// place is where a value stands in a document.
type place struct {
	// member is the name of the nearest member that holds it.
	member string
	// inCredential means that the name of a member around it suggests a secret.
	inCredential bool
	depth        int
}

func (p place) isShown() bool { return shownMembers[p.member] && !p.inCredential }

func (p place) enter(member string) place {
	isCredential := !shownMembers[member] && credentialName.MatchString(member)
	return place{member: member, inCredential: p.inCredential || isCredential, depth: p.depth + 1}
}

// json takes a valid document. If that has credentials it is copied twice, since a quote may precede them.
func (r *redactor) json(document []byte) []byte {
	known := len(r.credentials)
	shown := r.copyJSON(document)
	if len(r.credentials) == known {
		return shown
	}
	return r.copyJSON(document)
}

func (r *redactor) copyJSON(document []byte) []byte {
	j := &jsonRedactor{redactor: r, decoder: json.NewDecoder(bytes.NewReader(document))}
	j.decoder.UseNumber()
	j.copyValue(place{})
	return j.out
}

func (j *jsonRedactor) next() json.Token {
	token, _ := j.decoder.Token() // The document is valid.
	return token
}

// copyValue returns the value if it is a string.
func (j *jsonRedactor) copyValue(at place) string {
	if at.depth > maxDepth {
		_ = j.decoder.Decode(new(json.RawMessage)) // The document is valid.
		j.write(redacted)
		return ""
	}
	token := j.next()
	switch value := token.(type) {
	case json.Delim:
		if value == '{' {
			j.copyObject(at)
		} else {
			j.copyArray(at)
		}
	case string:
		j.copyString(at, value)
		return value
	case json.Number:
		if at.isShown() {
			j.write(value)
		} else {
			j.write(redacted)
		}
	default: // It is true, false or null.
		j.write(value)
	}
	return ""
}

func (j *jsonRedactor) copyString(at place, value string) {
	if at.isShown() {
		j.write(j.text(value))
		return
	}
	if at.inCredential {
		j.learnWords(value)
	}
	j.write(redacted)
}

func (j *jsonRedactor) copyObject(at place) {
	j.out = append(j.out, '{')
	// The value of a JSON Patch operation counts as the member that its path names.
	var patched string
	for j.decoder.More() {
		name, _ := j.next().(string)
		j.write(j.text(name))
		j.out = append(j.out, ':')
		if name == "value" {
			name = patched
		}
		value := j.copyValue(at.enter(name))
		if name == "path" {
			patched = path.Base(value)
		}
		j.separate()
	}
	j.next()
	j.out = append(j.out, '}')
}

func (j *jsonRedactor) copyArray(at place) {
	j.out = append(j.out, '[')
	for j.decoder.More() {
		j.copyValue(at.enter(at.member))
		j.separate()
	}
	j.next()
	j.out = append(j.out, ']')
}

func (j *jsonRedactor) separate() {
	if j.decoder.More() {
		j.out = append(j.out, ',')
	}
}

func (j *jsonRedactor) write(scalar json.Token) {
	encoded, _ := json.Marshal(scalar) // Each scalar can be encoded.
	j.out = append(j.out, encoded...)
}
