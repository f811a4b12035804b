package xmltree

import (
	"cmp"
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

// Unwrap returns the child with one of the names if there is one, or else e. Later releases wrap
// some values in a child so that they can be encrypted, and earlier ones do not.
func (e *Element) Unwrap(names ...string) *Element {
	if strings.EqualFold(e.Attr("type"), "Encrypted") {
		e.Fail("is encrypted, which is not supported")
	}
	child := e.Get(names...)
	if child != nil {
		return child
	}
	return e
}

// Fail records an error about the element, unless the document has one already.
func (e *Element) Fail(text string) {
	if e != nil && e.faults.fatal == nil {
		e.faults.fatal = fmt.Errorf("<%s> %s", e.name, text)
	}
}

// Invalid records that the element's text is not what was wanted.
func (e *Element) Invalid(want string) { e.Fail(fmt.Sprintf("holds %.64q; want %s", e.Text(), want)) }

// Err returns the first error that was recorded for the document.
func (e *Element) Err() error { return e.faults.fatal }

// Ignored returns the first error for which [Optional] or [MapValid] has left a part of the document out.
func (e *Element) Ignored() error { return e.faults.ignored }

// Optional returns the result of read, or the zero value if the element is absent or invalid. An invalid
// one does not make the document invalid.
func Optional[T any](e *Element, read func(*Element) T) T {
	value, _ := tryRead(e, read) // The zero value stands for a failure too.
	return value
}

// MapValid is like [Map], but leaves out the invalid elements, as [Optional] does.
func MapValid[T any](elements []*Element, read func(*Element) T) (values []T) {
	for _, e := range elements {
		if value, ok := tryRead(e, read); ok {
			values = append(values, value)
		}
	}
	return values
}

func tryRead[T any](e *Element, read func(*Element) T) (_ T, ok bool) {
	var none T
	if e == nil {
		return none, false
	}
	earlier := e.faults.fatal
	e.faults.fatal = nil
	value := read(e)
	err := e.faults.fatal
	e.faults.fatal = earlier
	if err != nil {
		e.faults.ignored = cmp.Or(e.faults.ignored, err)
		return none, false
	}
	return value, true
}

// Extended returns the children that have one of the names, and then those in the child anyExt. The
// schemas put into anyExt some elements that the prose shows beside it.
func (e *Element) Extended(names ...string) []*Element {
	return append(e.All(names...), e.Get("anyExt").All(names...)...)
}

// Extension returns the first of [Element.Extended], or nil.
func (e *Element) Extension(names ...string) *Element { return cmp.Or(e.Extended(names...)...) }

// RequireText is like [Element.Text], but records an error if that is empty.
func (e *Element) RequireText() string {
	if e.Text() == "" {
		e.Fail("is empty")
	}
	return e.Text()
}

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
