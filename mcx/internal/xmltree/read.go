// Package xmltree reads and writes the small XML documents of TS 24.379 as trees.
//
// Reading needs no check after each step: an absent element is nil and reads as empty, and the
// first invalid value is kept for [Element.Err], unless it was read by [Optional]. Writing is alike:
// a value that is absent gives a nil element, which its parent leaves out.
//
// The tree is built on encoding/xml and not on a library such as beevik/etree. That one resolves
// no namespaces while it reads, reports a wrong end tag without its line, and escapes text
// differently, so the rules in read.go and write.go would still have to be written here.
package xmltree

import (
	"bytes"
	"encoding/xml"
	"errors"
	"fmt"
	"io"
	"slices"
	"strings"

	"golang.org/x/text/encoding/charmap"
	"golang.org/x/text/encoding/unicode"
)

// The limits of a document.
const (
	MaxSize  = 64 << 10
	MaxDepth = 32
)

// Element is an element, without the children that belong to another namespace than the
// root's. A nil *Element is an absent one, and reads as empty.
type Element struct {
	name     string
	attrs    []xml.Attr
	text     []byte
	children []*Element
	// faults is shared by all elements of a document that was read.
	faults *faults
}

// faults has the first error that makes a document invalid, and the first that only cost an optional part.
type faults struct{ fatal, ignored error }

// Parse reads a document whose root has one of the given names, in the given namespace or in none.
func Parse(data []byte, namespace string, names ...string) (*Element, error) {
	decoder, err := newDecoder(data)
	if err != nil {
		return nil, err
	}

	builder := treeBuilder{namespace: namespace, rootNames: names}
	for {
		token, err := decoder.Token()
		if errors.Is(err, io.EOF) {
			break
		}
		if err != nil {
			return nil, err
		}
		if err := builder.add(token); err != nil {
			return nil, err
		}
	}

	if builder.root == nil {
		return nil, errors.New("the document is empty")
	}
	return builder.root, nil
}

// treeBuilder makes a tree of a document's tokens.
type treeBuilder struct {
	// namespace is the expected one until the root is read, and then the root's.
	namespace string
	rootNames []string
	root      *Element
	// open holds the elements whose end tag is still to come, the innermost last.
	open []*Element
}

func (b *treeBuilder) add(token xml.Token) error {
	switch token := token.(type) {
	case xml.Directive:
		return errors.New("a document type declaration is not allowed")
	case xml.StartElement:
		return b.start(token)
	case xml.EndElement:
		b.open = b.open[:len(b.open)-1]
	case xml.CharData:
		if len(b.open) > 0 {
			current := b.open[len(b.open)-1]
			current.text = append(current.text, token...)
		}
	}
	return nil
}

func (b *treeBuilder) start(tag xml.StartElement) error {
	if len(b.open) == MaxDepth {
		return fmt.Errorf("elements are nested more than %d deep", MaxDepth)
	}

	e := &Element{name: tag.Name.Local, attrs: tag.Attr}
	if len(b.open) == 0 {
		if err := b.setRoot(e, tag.Name.Space); err != nil {
			return err
		}
	} else if tag.Name.Space == b.namespace {
		parent := b.open[len(b.open)-1]
		parent.children = append(parent.children, e)
		e.faults = b.root.faults
	}
	b.open = append(b.open, e)
	return nil
}

func (b *treeBuilder) setRoot(e *Element, namespace string) error {
	if b.root != nil {
		return errors.New("the document has a second root")
	}
	namespaceFits := namespace == b.namespace || namespace == ""
	if !slices.Contains(b.rootNames, e.name) || !namespaceFits {
		return fmt.Errorf("the root is %.64q in %.64q; want %s in %s", e.name, namespace, b.rootNames[0], b.namespace)
	}

	e.faults = &faults{}
	b.root = e
	b.namespace = namespace
	return nil
}

func newDecoder(data []byte) (*xml.Decoder, error) {
	if len(data) > MaxSize {
		return nil, fmt.Errorf("the document has %d octets; the limit is %d", len(data), MaxSize)
	}
	data, isUTF8, err := decodeUnicode(data)
	if err != nil {
		return nil, err
	}

	decoder := xml.NewDecoder(bytes.NewReader(data))
	decoder.CharsetReader = func(label string, input io.Reader) (io.Reader, error) {
		if isUTF8 {
			return input, nil
		}
		return charsetReader(label, input)
	}
	return decoder, nil
}

// decodeUnicode converts UTF-16 to UTF-8, and removes a byte order mark. isUTF8 means that the
// first octets have shown the encoding, so the XML declaration is to be ignored.
func decodeUnicode(data []byte) (decoded []byte, isUTF8 bool, err error) {
	// Without a byte order mark, UTF-16 shows by the zero octet in its first character.
	bigEndian := bytes.HasPrefix(data, []byte{0xFE, 0xFF}) || len(data) > 1 && data[0] == 0
	littleEndian := bytes.HasPrefix(data, []byte{0xFF, 0xFE}) || len(data) > 1 && data[1] == 0

	var order unicode.Endianness
	switch {
	case bigEndian:
		order = unicode.BigEndian
	case littleEndian:
		order = unicode.LittleEndian
	default:
		decoded, isUTF8 = bytes.CutPrefix(data, []byte("\uFEFF"))
		return decoded, isUTF8, nil
	}
	decoded, err = unicode.UTF16(order, unicode.UseBOM).NewDecoder().Bytes(data)
	return decoded, true, err
}

// charsetReader follows the XML declaration of a document that is known not to be in UTF-16.
func charsetReader(label string, input io.Reader) (io.Reader, error) {
	label = strings.ToLower(label)
	switch {
	case strings.HasPrefix(label, "utf-16") || label == "utf8" || label == "us-ascii":
		return input, nil
	case label == "iso-8859-1" || label == "windows-1252":
		return charmap.Windows1252.NewDecoder().Reader(input), nil
	}
	return nil, errors.New("want UTF-8 or UTF-16")
}
