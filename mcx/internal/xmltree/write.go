package xmltree

import (
	"bytes"
	"encoding/xml"
	"fmt"
	"strconv"
	"strings"
	"unicode/utf8"
)

// New returns an element with those of the children that are not nil.
func New(name string, children ...*Element) *Element {
	e := &Element{name: name}
	return e.Add(children...)
}

// Add appends those of the children that are not nil, and returns e.
func (e *Element) Add(children ...*Element) *Element {
	for _, child := range children {
		if child != nil {
			e.children = append(e.children, child)
		}
	}
	return e
}

// With adds an attribute unless it is empty, and returns e.
func (e *Element) With(name, value string) *Element {
	if value == "" {
		return e
	}
	return e.WithRequired(name, value)
}

// WithRequired adds an attribute even if it is empty, and returns e.
func (e *Element) WithRequired(name, value string) *Element {
	if e != nil {
		e.attrs = append(e.attrs, xml.Attr{Name: xml.Name{Local: name}, Value: value})
	}
	return e
}

// If returns e if it is wanted, or else nil.
func (e *Element) If(wanted bool) *Element {
	if !wanted {
		return nil
	}
	return e
}

// OmitEmpty returns e if it has children, or else nil.
func (e *Element) OmitEmpty() *Element { return e.If(len(e.children) > 0) }

// Text returns an element with text, or nil if that is empty.
func Text(name, text string) *Element {
	if text == "" {
		return nil
	}
	return &Element{name: name, text: []byte(text)}
}

// Number returns an element with a decimal number.
func Number[T ~uint8 | ~uint16 | ~uint32 | ~uint64 | ~int](name string, n T) *Element {
	return Text(name, fmt.Sprintf("%d", n))
}

// NonZero is like [Number], but returns nil for 0.
func NonZero[T ~uint8 | ~uint16 | ~uint32 | ~uint64 | ~int](name string, n T) *Element {
	return Number(name, n).If(n != 0)
}

// Bool returns an element with an xs:boolean, or nil for nil.
func Bool(name string, value *bool) *Element {
	if value == nil {
		return nil
	}
	return Text(name, strconv.FormatBool(*value))
}

// Choice returns an element whose text is yes or no.
func Choice(name string, isYes bool, yes, no string) *Element {
	if isYes {
		return Text(name, yes)
	}
	return Text(name, no)
}

// List returns an element for each value.
func List[T any](name string, values []T, text func(T) string) (list []*Element) {
	for _, v := range values {
		list = append(list, Text(name, text(v)))
	}
	return list
}

// Texts is List for strings.
func Texts(name string, values []string) []*Element {
	return List(name, values, func(s string) string { return s })
}

// Marshal returns the document whose root is e, in UTF-8.
func (e *Element) Marshal(namespace string) ([]byte, error) {
	out := bytes.NewBufferString(`<?xml version="1.0" encoding="UTF-8"?>` + "\r\n")
	if err := e.With("xmlns", namespace).write(out); err != nil {
		return nil, err
	}
	if out.Len() > MaxSize {
		return nil, fmt.Errorf("the document has %d octets; the limit is %d", out.Len(), MaxSize)
	}
	return out.Bytes(), nil
}

func (e *Element) write(out *bytes.Buffer) error {
	out.WriteString("<" + e.name)
	for _, a := range e.attrs {
		out.WriteString(" " + a.Name.Local + `="`)
		if err := e.escape(out, a.Value); err != nil {
			return err
		}
		out.WriteByte('"')
	}
	if len(e.text)+len(e.children) == 0 {
		out.WriteString("/>")
		return nil
	}
	out.WriteByte('>')
	if err := e.escape(out, string(e.text)); err != nil {
		return err
	}
	for _, child := range e.children {
		if err := child.write(out); err != nil {
			return err
		}
	}
	out.WriteString("</" + e.name + ">")
	return nil
}

// escape refuses what XML cannot hold, which the library would silently replace.
func (e *Element) escape(out *bytes.Buffer, text string) error {
	if !utf8.ValidString(text) || strings.ContainsFunc(text, isForbiddenInXML) {
		return fmt.Errorf("<%s> cannot hold %.64q", e.name, text)
	}
	return xml.EscapeText(out, []byte(text))
}

func isForbiddenInXML(r rune) bool {
	isControl := r < ' ' && r != '\t' && r != '\n' && r != '\r'
	return isControl || r == 0xFFFE || r == 0xFFFF
}
