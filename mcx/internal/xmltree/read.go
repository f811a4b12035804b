// Package xmltree reads and writes the small XML documents of TS 24.379 as trees.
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

// Element is an element, less whatever in it belongs to another namespace than the
// root's. A nil *Element is an absent one, and reads as empty.
type Element struct {
	name     string
	attrs    []xml.Attr
	text     []byte
	children []*Element
	fault    *error // The first of the document.
}

// Parse reads a document whose root has one of some names, in a namespace or in none.
func Parse(data []byte, namespace string, names ...string) (*Element, error) {
	decoder, err := newDecoder(data)
	if err != nil {
		return nil, err
	}
	var (
		root *Element
		open []*Element
	)
	for {
		token, err := decoder.Token()
		switch {
		case errors.Is(err, io.EOF) && root != nil:
			return root, nil
		case errors.Is(err, io.EOF):
			return nil, errors.New("the document is empty")
		case err != nil:
			return nil, err
		}
		switch t := token.(type) {
		case xml.Directive:
			return nil, errors.New("a document type declaration is not allowed")
		case xml.EndElement:
			open = open[:len(open)-1]
		case xml.CharData:
			if len(open) > 0 {
				open[len(open)-1].text = append(open[len(open)-1].text, t...)
			}
		case xml.StartElement:
			e := &Element{name: t.Name.Local, attrs: t.Attr}
			switch {
			case len(open) == MaxDepth:
				return nil, fmt.Errorf("elements are nested more than %d deep", MaxDepth)
			case len(open) > 0:
				parent := open[len(open)-1]
				if t.Name.Space == namespace {
					parent.children = append(parent.children, e)
					e.fault = root.fault
				}
			case root != nil:
				return nil, errors.New("the document has a second root")
			case !slices.Contains(names, e.name) || t.Name.Space != namespace && t.Name.Space != "":
				return nil, fmt.Errorf("the root is %.64q in %.64q; want %s in %s", e.name, t.Name.Space, names[0], namespace)
			default:
				root = e
				namespace = t.Name.Space
				e.fault = new(error)
			}
			open = append(open, e)
		}
	}
}

func newDecoder(data []byte) (_ *xml.Decoder, err error) {
	if len(data) > MaxSize {
		return nil, fmt.Errorf("the document has %d octets; the limit is %d", len(data), MaxSize)
	}
	// With or without a byte order mark, the first character of UTF-16 gives it away.
	decoded := true
	switch {
	case bytes.HasPrefix(data, []byte{0xFE, 0xFF}) || len(data) > 1 && data[0] == 0:
		data, err = unicode.UTF16(unicode.BigEndian, unicode.UseBOM).NewDecoder().Bytes(data)
	case bytes.HasPrefix(data, []byte{0xFF, 0xFE}) || len(data) > 1 && data[1] == 0:
		data, err = unicode.UTF16(unicode.LittleEndian, unicode.UseBOM).NewDecoder().Bytes(data)
	default:
		data, decoded = bytes.CutPrefix(data, []byte("\uFEFF"))
	}
	decoder := xml.NewDecoder(bytes.NewReader(data))
	decoder.CharsetReader = func(label string, input io.Reader) (io.Reader, error) {
		label = strings.ToLower(label)
		switch {
		case decoded || strings.HasPrefix(label, "utf-16") || label == "utf8" || label == "us-ascii":
			return input, nil
		case label == "iso-8859-1" || label == "windows-1252":
			return charmap.Windows1252.NewDecoder().Reader(input), nil
		}
		return nil, errors.New("want UTF-8 or UTF-16")
	}
	return decoder, err
}
