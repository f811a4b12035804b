package pfcp

import (
	"encoding/binary"
	"errors"
	"fmt"
	"strings"
	"unicode"
	"unicode/utf8"

	"github.com/wmnsk/go-pfcp/ie"
)

// This file has the encoding of the elements that are sent too often for JSON. A number is an unsigned
// LEB128 varint. A text or a list has its length in front.

var errCutShort = errors.New("it ends too early")

// appendText makes a text fit what [decoder.text] accepts.
func appendText(b []byte, text string, limit int) []byte {
	if len(text) > limit || !isPrintable(text) {
		text = strings.Map(replaceControl, text)
		text = strings.ToValidUTF8(text[:min(len(text), limit)], "")
	}
	return append(appendLength(b, len(text)), text...)
}

func isPrintable(text string) bool {
	return utf8.ValidString(text) && !strings.ContainsFunc(text, unicode.IsControl)
}

func replaceControl(r rune) rune {
	if unicode.IsControl(r) {
		return ' '
	}
	return r
}

func appendLength(b []byte, length int) []byte { return binary.AppendUvarint(b, uint64(length)) }

func compactElement(kind uint16, value []byte) *ie.IE {
	return ie.NewVendorSpecificIE(kind, enterpriseID, value)
}

// decoder reads one element. After its first error it returns only zeros, so that the caller checks once.
// Octets after those that we know are ignored, as in any element.
type decoder struct {
	kind uint16
	rest []byte
	err  error
}

func (e elements) decoder(kind uint16) *decoder {
	value, found := e.enterpriseValue(kind)
	d := &decoder{kind: kind, rest: value}
	if !found {
		d.err = Reject(ie.CauseMandatoryIEMissing, kind, "missing")
	}
	return d
}

func (d *decoder) fail(err error) {
	if d.err == nil {
		d.err = Reject(ie.CauseMandatoryIEIncorrect, d.kind, err.Error())
	}
	d.rest = nil
}

func (d *decoder) number() uint64 {
	value, length := binary.Uvarint(d.rest)
	if length <= 0 {
		d.fail(errors.New("a number is cut short or too large"))
		return 0
	}
	d.rest = d.rest[length:]
	return value
}

// numberUpTo reads a number, of which an error says what it counts.
func (d *decoder) numberUpTo(limit int, what string) int {
	value := d.number()
	if value > uint64(limit) {
		d.fail(fmt.Errorf("%d %s; the limit is %d", value, what, limit))
		return 0
	}
	return int(value)
}

func (d *decoder) octets(length int) []byte {
	if len(d.rest) < length {
		d.fail(errCutShort)
		return make([]byte, length)
	}
	value := d.rest[:length]
	d.rest = d.rest[length:]
	return value
}

func (d *decoder) text(limit int) string {
	text := string(d.octets(d.numberUpTo(limit, "octets in a text")))
	if d.err == nil && !isPrintable(text) {
		d.fail(errors.New("a text is not printable UTF-8"))
	}
	return text
}

// name reads a cause or a reason for a drop. It may become the label of a metric.
func (d *decoder) name() string {
	name := d.text(maxNameLength)
	isForeign := func(r rune) bool { return r != '_' && (r < 'a' || r > 'z') && (r < '0' || r > '9') }
	if strings.ContainsFunc(name, isForeign) {
		d.fail(errors.New("a name has more than a-z, 0-9 and _"))
	}
	return name
}
