package boltfile

import (
	"bytes"
	"errors"
	"fmt"
	"io"
	"math"
	"slices"
)

// maxDepth bounds the recursion. Each branch has two children, so no real tree is this deep.
const maxDepth = 64

func damaged(format string, args ...any) error {
	return fmt.Errorf("%w: %s", ErrDamaged, fmt.Sprintf(format, args...))
}

func damagedPage(id uint64, cause error) error { return damaged("page %d %v", id, cause) }

// check reads every page that is in use, once, and verifies all that bbolt assumes of it. It does not map
// the file, so a bad sector gives an error too, and not a memory fault.
func check(file io.ReaderAt, size int64) error {
	if size == 0 {
		return damaged("the file is empty")
	}
	m, err := newestMeta(file, size)
	if err != nil {
		return err
	}
	if m.pages > uint64(size)/m.pageSize {
		return damaged("the file is cut short, at %d bytes of %d pages", size, m.pages)
	}

	c := checker{file: file, pageSize: m.pageSize, used: make([]bool, m.pages)}
	if err := c.markUsed(0, metaPages); err != nil {
		return err
	}
	if err := c.checkSubtree(&bucketWalk{holdsBuckets: true}, m.root, nil, 1); err != nil {
		return err
	}
	if m.freelist == noFreelist {
		return nil
	}
	return c.checkFreelist(m.freelist)
}

type checker struct {
	file     io.ReaderAt
	pageSize uint64
	used     []bool
}

// bucketWalk is the state of a walk through one bucket, in the order of its keys.
type bucketWalk struct {
	holdsBuckets bool
	leafDepth    int
	lastKey      []byte
}

// markUsed notes that n pages are in use. A page that is reached twice is an error, so a cycle cannot make
// the walk run for ever.
func (c *checker) markUsed(first, n uint64) error {
	total := uint64(len(c.used))
	if first >= total || n > total-first {
		return damaged("page %d reaches beyond the last page", first)
	}
	for id := first; id < first+n; id++ {
		if c.used[id] {
			return damaged("page %d is used twice", id)
		}
		c.used[id] = true
	}
	return nil
}

// claimPage returns the header of a page, and marks the page and its overflow as used.
func (c *checker) claimPage(id uint64) (header, error) {
	if err := c.markUsed(id, 1); err != nil {
		return header{}, err
	}
	start, err := c.read(id, headerSize)
	if err != nil {
		return header{}, err
	}
	h := parseHeader(start)
	if h.id != id {
		return header{}, damaged("page %d calls itself page %d", id, h.id)
	}
	if h.overflow == 0 {
		return h, nil
	}
	return h, c.markUsed(id+1, uint64(h.overflow))
}

func (c *checker) read(id, size uint64) ([]byte, error) {
	page := make([]byte, size)
	_, err := c.file.ReadAt(page, int64(id*c.pageSize))
	return page, err
}

// capacity is the size of a page with its overflow.
func (c *checker) capacity(h header) uint64 { return (uint64(h.overflow) + 1) * c.pageSize }

// readNode reads a branch or a leaf. It spends memory only on a size that the header and the table agree on.
func (c *checker) readNode(h header) (page []byte, elements []element, err error) {
	if h.flags != branchPage && h.flags != leafPage {
		return nil, nil, damaged("page %d is neither a branch nor a leaf", h.id)
	}
	table, err := c.read(h.id, min(h.tableEnd()+elementSize, c.capacity(h)))
	if err != nil {
		return nil, nil, err
	}
	elements, size, err := parseTable(h, table)
	if err != nil {
		return nil, nil, damagedPage(h.id, err)
	}
	hasUnusedPage := size <= c.capacity(h)-c.pageSize
	if size > c.capacity(h) || hasUnusedPage {
		return nil, nil, damaged("page %d has %d bytes for elements of %d", h.id, c.capacity(h), size)
	}
	page, err = c.read(h.id, size)
	return page, elements, err
}

// checkSubtree checks a page and all below it. firstKey is what its parent knows it by, or nil for a root.
func (c *checker) checkSubtree(walk *bucketWalk, id uint64, firstKey []byte, depth int) error {
	if depth > maxDepth {
		return damaged("page %d lies too deep", id)
	}
	h, err := c.claimPage(id)
	if err != nil {
		return err
	}
	page, elements, err := c.readNode(h)
	if err != nil {
		return err
	}
	// With another key, bbolt's next write would give the parent a second entry for this page.
	beginsWithKey := len(elements) > 0 && bytes.Equal(elements[0].key(page), firstKey)
	if firstKey != nil && !beginsWithKey {
		return damaged("page %d does not begin with the key that its parent has for it", id)
	}
	if h.flags == leafPage {
		return c.checkLeaf(walk, id, page, elements, depth)
	}
	if len(elements) < 2 {
		return damaged("page %d is a branch with fewer than two children", id)
	}
	for _, e := range elements {
		if err := c.checkSubtree(walk, e.child, e.key(page), depth+1); err != nil {
			return err
		}
	}
	return nil
}

func (c *checker) checkLeaf(walk *bucketWalk, id uint64, page []byte, elements []element, depth int) error {
	if walk.leafDepth != 0 && walk.leafDepth != depth {
		return damaged("page %d is not as deep as the other leaves", id)
	}
	walk.leafDepth = depth
	var wantFlags uint32
	if walk.holdsBuckets {
		wantFlags = bucketElement
	}
	for _, e := range elements {
		if e.flags != wantFlags {
			return damaged("page %d has an element of the wrong kind", id)
		}
		if bytes.Compare(walk.lastKey, e.key(page)) >= 0 {
			return damaged("page %d has keys out of order", id)
		}
		walk.lastKey = e.key(page)
		if !walk.holdsBuckets {
			continue
		}
		if err := c.checkBucket(id, e.value(page)); err != nil {
			return err
		}
	}
	return nil
}

// checkBucket checks a value of page id that names a bucket's root, or holds its only leaf inline.
func (c *checker) checkBucket(id uint64, value []byte) error {
	errBucket := errors.New("has a bucket that is wrong")
	if len(value) < bucketHeaderSize {
		return damagedPage(id, errBucket)
	}
	root := byteOrder.Uint64(value)
	inline := value[bucketHeaderSize:]
	if root != 0 && len(inline) == 0 {
		return c.checkSubtree(&bucketWalk{}, root, nil, 1)
	}

	if root != 0 || len(inline) < headerSize {
		return damagedPage(id, errBucket)
	}
	h := parseHeader(inline)
	if h != (header{flags: leafPage, count: h.count}) {
		return damagedPage(id, errBucket)
	}
	elements, size, err := parseTable(h, inline)
	if err != nil || size != uint64(len(inline)) {
		return damagedPage(id, errBucket)
	}
	return c.checkLeaf(&bucketWalk{}, id, inline, elements, 1)
}

// checkFreelist verifies that the list names exactly the pages that the walk did not reach. MSF stores no
// free list, but bbolt's own tools do, and so does a file that has had no update.
func (c *checker) checkFreelist(id uint64) error {
	const idSize = 8
	h, err := c.claimPage(id)
	if err != nil {
		return err
	}
	if h.flags != freelistPage {
		return damaged("page %d is not the free list", id)
	}

	// A count too large for the header is stored before the page IDs.
	longest := headerSize + idSize*(1+uint64(len(c.used)))
	page, err := c.read(id, min(longest, c.capacity(h)))
	if err != nil {
		return err
	}
	count := uint64(h.count)
	ids := page[headerSize:]
	if count == math.MaxUint16 {
		count = byteOrder.Uint64(ids)
		ids = ids[idSize:]
	}
	if count > uint64(len(ids))/idSize {
		return damaged("page %d counts more free pages than it has room for", id)
	}

	for i := range count {
		if err := c.markUsed(byteOrder.Uint64(ids[i*idSize:]), 1); err != nil {
			return err
		}
	}
	lost := slices.Index(c.used, false)
	if lost >= 0 {
		return damaged("page %d is neither in use nor free", lost)
	}
	return nil
}
