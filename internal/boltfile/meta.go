package boltfile

import (
	"encoding/binary"
	"hash/fnv"
	"io"
	"math"
	"math/bits"
)

// The layout of bbolt's version 2, which is in the host's byte order.
const (
	magic       = 0xED0CDAED
	version     = 2
	metaSize    = 64
	metaPages   = 2
	noFreelist  = math.MaxUint64
	minPageSize = 1 << 10
	maxPageSize = 1 << 24
)

var byteOrder = binary.NativeEndian

// meta is what a meta page says of one transaction. bbolt writes the two pages alternately.
type meta struct {
	pageSize uint64
	root     uint64
	freelist uint64
	pages    uint64
	txid     uint64
	// flipped means that the page had one wrong bit, so bbolt will pass it over.
	flipped bool
}

// newestMeta returns the meta page of the last transaction, if it is certain that bbolt will choose it.
//
// A crash does not tear a meta page, since all that counts in it lies in one sector. So
// a page with a wrong checksum is damaged, and its transaction may have been acknowledged.
func newestMeta(file io.ReaderAt, size int64) (meta, error) {
	first, err := readMeta(file, size, 0, 0)
	if err != nil {
		return meta{}, err
	}
	second, err := readMeta(file, size, 1, first.pageSize)
	if err != nil {
		return meta{}, err
	}
	if first.pageSize != second.pageSize || first.txid == second.txid {
		return meta{}, damaged("the meta pages do not belong together")
	}
	newest := first
	if second.txid > first.txid {
		newest = second
	}
	if newest.flipped {
		return meta{}, damaged("the meta page of the last transaction has a wrong checksum")
	}
	return newest, nil
}

func readMeta(file io.ReaderAt, size int64, id, pageSize uint64) (meta, error) {
	page := make([]byte, headerSize+metaSize)
	offset := int64(id * pageSize)
	if offset+int64(len(page)) > size {
		return meta{}, damaged("the file is cut short, at %d bytes", size)
	}
	if _, err := file.ReadAt(page, offset); err != nil {
		return meta{}, err
	}
	body := page[headerSize:]
	flipped := !isValidMeta(body)
	if flipped && !correctOneBit(body) {
		return meta{}, damaged("meta page %d is wrong, or this is no bbolt file", id)
	}
	m := meta{
		pageSize: uint64(byteOrder.Uint32(body[8:])),
		root:     byteOrder.Uint64(body[16:]),
		freelist: byteOrder.Uint64(body[32:]),
		pages:    byteOrder.Uint64(body[40:]),
		txid:     byteOrder.Uint64(body[48:]),
		flipped:  flipped,
	}
	if parseHeader(page) != (header{id: id, flags: metaPage}) {
		return meta{}, damaged("meta page %d has a wrong header", id)
	}
	if m.pageSize < minPageSize || m.pageSize > maxPageSize || bits.OnesCount64(m.pageSize) != 1 {
		return meta{}, damaged("meta page %d gives a page size of %d", id, m.pageSize)
	}
	return m, nil
}

func isValidMeta(body []byte) bool {
	const checksumOffset = metaSize - 8
	sum := fnv.New64a()
	_, _ = sum.Write(body[:checksumOffset])
	isBbolt := byteOrder.Uint32(body) == magic && byteOrder.Uint32(body[4:]) == version
	return isBbolt && byteOrder.Uint64(body[checksumOffset:]) == sum.Sum64()
}

// correctOneBit looks for the bit that makes the checksum right again. Only that proves
// which transaction a damaged page was of, since the damage may be in that very number.
func correctOneBit(body []byte) bool {
	for bit := range 8 * len(body) {
		mask := byte(1) << (bit % 8)
		body[bit/8] ^= mask
		if isValidMeta(body) {
			return true
		}
		body[bit/8] ^= mask
	}
	return false
}
