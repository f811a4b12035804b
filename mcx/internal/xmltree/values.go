package xmltree

import (
	"encoding/hex"
	"fmt"
	"slices"
	"strconv"
	"strings"
)

// Name returns the local name.
func (e *Element) Name() string { return e.name }

// Children returns the children, in order.
func (e *Element) Children() []*Element {
	if e == nil {
		return nil
	}
	return e.children
}

// All returns the children that have one of the given names.
func (e *Element) All(names ...string) (found []*Element) {
	for _, child := range e.Children() {
		if slices.Contains(names, child.name) {
			found = append(found, child)
		}
	}
	return found
}

// Get returns the first of [Element.All], or nil.
func (e *Element) Get(names ...string) *Element {
	for _, child := range e.Children() {
		if slices.Contains(names, child.name) {
			return child
		}
	}
	return nil
}

// Require is like [Element.Get], but records an error if e is present and lacks the child.
func (e *Element) Require(names ...string) *Element {
	child := e.Get(names...)
	if child == nil {
		e.Fail("lacks <" + names[0] + ">")
	}
	return child
}

// Unwrap returns the child with the given name if there is one, or else e. Later releases wrap
// some values in a child so that they can be encrypted, and earlier ones do not.
func (e *Element) Unwrap(name string) *Element {
	if strings.EqualFold(e.Attr("type"), "Encrypted") {
		e.Fail("is encrypted, which is not supported")
	}
	child := e.Get(name)
	if child != nil {
		return child
	}
	return e
}

// Fail records an error about the element, unless the document has one already.
func (e *Element) Fail(text string) {
	if e != nil && *e.firstErr == nil {
		*e.firstErr = fmt.Errorf("<%s> %s", e.name, text)
	}
}

// Invalid records that the element's text is not what was wanted.
func (e *Element) Invalid(want string) { e.Fail(fmt.Sprintf("holds %.64q; want %s", e.Text(), want)) }

// Err returns the first error that was recorded for the document.
func (e *Element) Err() error { return *e.firstErr }

// Attr returns the value of the first attribute that has one of the names and no namespace.
func (e *Element) Attr(names ...string) string {
	if e == nil {
		return ""
	}
	for _, attr := range e.attrs {
		if attr.Name.Space == "" && slices.Contains(names, attr.Name.Local) {
			return attr.Value
		}
	}
	return ""
}

// Text returns the text, without the white space around it.
func (e *Element) Text() string {
	if e == nil {
		return ""
	}
	return strings.Trim(string(e.text), " \t\r\n")
}

// TextsOf returns the text of each child that has one of the given names.
func (e *Element) TextsOf(names ...string) []string {
	return Map(e.All(names...), (*Element).Text)
}

// Map returns the result of read for each element.
func Map[T any](elements []*Element, read func(*Element) T) (values []T) {
	for _, e := range elements {
		values = append(values, read(e))
	}
	return values
}

// Uint returns the text as a number from low to high, or 0 if the element is absent.
func Uint[T ~uint8 | ~uint16 | ~uint32 | ~uint64 | ~int](e *Element, low, high T) T {
	n, err := strconv.ParseUint(strings.TrimPrefix(e.Text(), "+"), 10, 64)
	if err != nil || n < uint64(low) || n > uint64(high) {
		e.Invalid(fmt.Sprintf("a number from %d to %d", low, high))
		return 0
	}
	return T(n)
}

// Bool returns the text as an xs:boolean, or nil if the element is absent.
func (e *Element) Bool() *bool {
	switch strings.ToLower(e.Text()) {
	case "true", "1":
		return new(true)
	case "false", "0":
		return new(false)
	}
	e.Invalid("true or false")
	return nil
}

// Choice reports whether the text is yes. It records an error if the text is neither yes nor no.
func (e *Element) Choice(yes, no string) bool {
	isYes := strings.EqualFold(e.Text(), yes)
	if !isYes && !strings.EqualFold(e.Text(), no) {
		e.Invalid(yes + " or " + no)
	}
	return isYes
}

// Hex returns the text as xs:hexBinary of least to most octets, or nil.
func (e *Element) Hex(least, most int) []byte {
	octets, err := hex.DecodeString(e.Text())
	if err != nil || len(octets) < least || len(octets) > most {
		e.Invalid(fmt.Sprintf("%d to %d octets in hex", least, most))
		return nil
	}
	return octets
}
