package rohc

// The list of an RTP header's contributing sources, in the generic scheme of 5.8.6.1.

const (
	maxCSRCs = 15
	csrcLen  = 4

	// The first octet of a list.
	listEncodingType = 0xc0 // zero in the generic scheme
	listGeneration   = 0x20
	listWideIndices  = 0x10
	listCount        = 0x0f

	// An index has four bits or eight. The highest says that its item follows.
	narrowHasItem    = 0x08
	wideHasItem      = 0x80
	maxNarrowIndices = 8
)

// A csrcList holds CSRCs as on the wire, and zeros after them, so that equal lists compare equal.
type csrcList struct {
	count uint8
	room  [maxCSRCs * csrcLen]byte
}

func (l *csrcList) octets() []byte { return l.room[:csrcLen*l.count] }

// set takes the CSRCs from the front of b, into a list that is empty.
func (l *csrcList) set(count uint8, b []byte) {
	l.count = count
	copy(l.octets(), b)
}

// appendCSRCs appends the list with all its items, each of which has its position as its index.
//
// It has a generation, since otherwise it need not update a receiver's context (5.8.2.1 d). The empty
// list has none, because librohc would refuse that. It never changes within a flow, and an IR replaces the list
// of the CID's last flow in any case (RFC 4815 6.3).
func (e *encoder) appendCSRCs(dst []byte) []byte {
	list := &e.rtp.csrcs
	if list.count == 0 {
		return append(dst, noItems)
	}

	isWide := list.count > maxNarrowIndices
	dst = append(dst, listGeneration|flag(isWide, listWideIndices)|list.count, e.generation)
	for i := range list.count {
		switch {
		case isWide:
			dst = append(dst, wideHasItem|i)
		case i%2 == 0:
			dst = append(dst, (narrowHasItem|i)<<4)
		default:
			dst[len(dst)-1] |= narrowHasItem | i
		}
	}
	return append(dst, list.octets()...)
}

// csrcs reads a generic list that has all its items, and reports whether it has a generation.
func (r *reader) csrcs() (list csrcList, hasGeneration bool) {
	first := r.octet()
	r.failIf(first&listEncodingType != 0, errCSRCs)
	hasGeneration = first&listGeneration != 0
	if hasGeneration {
		r.octet()
	}

	count := first & listCount
	var indices byte
	for i := range count {
		hasItem := byte(narrowHasItem)
		if first&listWideIndices != 0 || i%2 == 0 {
			indices = r.octet()
			hasItem = wideHasItem // The first of two narrow indices has its highest bit there too.
		}
		r.failIf(indices&hasItem == 0, errCSRCs)
	}
	list.set(count, r.take(csrcLen*int(count)))
	return list, hasGeneration
}
