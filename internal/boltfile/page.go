package boltfile

import (
	"bytes"
	"errors"
)

const (
	headerSize       = 16
	elementSize      = 16
	bucketHeaderSize = 16

	branchPage   = 0x01
	leafPage     = 0x02
	metaPage     = 0x04
	freelistPage = 0x10

	bucketElement = 0x01
)

type header struct {
	id    uint64
	flags uint16
	count uint16
	// overflow is the number of further pages that this one runs on into.
	overflow uint32
}

func parseHeader(page []byte) header {
	return header{
		id:       byteOrder.Uint64(page),
		flags:    byteOrder.Uint16(page[8:]),
		count:    byteOrder.Uint16(page[10:]),
		overflow: byteOrder.Uint32(page[12:]),
	}
}

// tableEnd is where the keys and values of a branch or leaf begin.
func (h header) tableEnd() uint64 { return headerSize + uint64(h.count)*elementSize }

// element is an entry of the table at the start of a branch or a leaf.
type element struct {
	// These are offsets in the page. A branch's values are empty.
	keyStart   uint64
	valueStart uint64
	end        uint64

	flags uint32 // Only in a leaf.
	child uint64 // Only in a branch.
}

func (e element) key(page []byte) []byte   { return page[e.keyStart:e.valueStart] }
func (e element) value(page []byte) []byte { return page[e.valueStart:e.end] }

// parseTable needs no more of a page than its table, and returns the size that the page
// must have. bbolt leaves no gaps, so a wrong count or length shows in the next position.
func parseTable(h header, page []byte) (elements []element, size uint64, err error) {
	size = h.tableEnd()
	if size > uint64(len(page)) {
		return nil, 0, errors.New("counts more elements than it has room for")
	}
	if h.count == 0 {
		firstElement := page[headerSize:min(len(page), headerSize+elementSize)]
		if len(bytes.Trim(firstElement, "\x00")) > 0 {
			return nil, 0, errors.New("counts no elements, but has some")
		}
	}
	for offset := uint64(headerSize); offset < h.tableEnd(); offset += elementSize {
		e := parseElement(h, page, offset)
		if e.keyStart != size || e.valueStart == e.keyStart {
			return nil, 0, errors.New("has a wrong count, or an element that is out of place")
		}
		size = e.end
		elements = append(elements, e)
	}
	return elements, size, nil
}

func parseElement(h header, page []byte, offset uint64) element {
	var e element
	var valueSize uint64
	fields := page[offset:]
	if h.flags == branchPage {
		e.child = byteOrder.Uint64(fields[8:])
	} else {
		e.flags = byteOrder.Uint32(fields)
		valueSize = uint64(byteOrder.Uint32(fields[12:]))
		fields = fields[4:]
	}
	e.keyStart = offset + uint64(byteOrder.Uint32(fields))
	e.valueStart = e.keyStart + uint64(byteOrder.Uint32(fields[4:]))
	e.end = e.valueStart + valueSize
	return e
}
