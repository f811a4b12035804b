package diameter

import (
	"encoding/binary"
	"fmt"
	"iter"
	"slices"

	"github.com/fiorix/go-diameter/v4/diam/avp"
)

// The lengths of an AVP's header, without and with a Vendor-ID (RFC 6733 section 4.1).
const (
	avpHeaderLength       = 8
	vendorAVPHeaderLength = 12
)

// paddedLength rounds a length up to the multiple of four at which the next AVP starts.
func paddedLength(length int) int { return (length + 3) &^ 3 }

// frame is one AVP as it arrived.
type frame struct {
	avpKey
	// raw is the header and the data, without padding.
	raw       []byte
	data      []byte
	mandatory bool
}

// frames splits a body or a group without allocating. It ends with an error if a length does not fit.
func frames(b []byte) iter.Seq2[frame, *Error] {
	return func(yield func(frame, *Error) bool) {
		for len(b) > 0 {
			// The copy pads a truncated header with zeros.
			var header [vendorAVPHeaderLength]byte
			copy(header[:], b)
			flags := header[4]
			length := int(binary.BigEndian.Uint32(header[4:]) & 0xFFFFFF)
			f := frame{mandatory: flags&avp.Mbit != 0}
			f.code = binary.BigEndian.Uint32(header[:])
			headerLength := avpHeaderLength
			if flags&avp.Vbit != 0 {
				f.vendor = binary.BigEndian.Uint32(header[avpHeaderLength:])
				headerLength = vendorAVPHeaderLength
			}

			if length < headerLength || length > len(b) {
				f.raw = slices.Clone(header[:headerLength])
				text := fmt.Sprintf("AVP %d has length %d where %d octets are left", f.code, length, len(b))
				yield(f, &Error{Code: InvalidAVPLength, Text: text})
				return
			}
			f.raw = b[:length]
			f.data = b[headerLength:length]
			b = b[min(paddedLength(length), len(b)):]
			if !yield(f, nil) {
				return
			}
		}
	}
}

// appendPadded appends the AVP as it arrived, with its padding.
func (f frame) appendPadded(b []byte) []byte {
	b = append(b, f.raw...)
	padding := paddedLength(len(f.raw)) - len(f.raw)
	return append(b, make([]byte, padding)...)
}

// placeholder returns the AVP's header with a length that fits and a value of zeros,
// which is how RFC 6733 section 7.1.5 reports one that cannot be copied.
func (f frame) placeholder(def *Def) []byte {
	headerLength := len(f.raw) - len(f.data)
	encoded := slices.Clone(f.raw[:headerLength])
	encoded = append(encoded, make([]byte, def.minLength())...)
	copy(encoded[5:8], []byte{0, 0, byte(len(encoded))}) // These octets are the AVP Length.
	return encoded
}

// refuse returns an error whose Failed-AVP is this AVP, or a placeholder if it is too long to send back.
func (f frame) refuse(code uint32, def *Def, text string) *Error {
	if len(f.raw) > maxFailedAVPLength {
		return &Error{Code: code, Text: text, failed: f.placeholder(def)}
	}
	return &Error{Code: code, Text: text, failed: f.appendPadded(nil)}
}
