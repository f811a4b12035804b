package fec

import "encoding/binary"

// A block is a source block being received: its symbols, and which of the payloads
// in them have been passed on.
type block struct {
	system
	k              int    // 0 until a repair payload gives it
	starts         bitset // the first symbol of each payload that was passed on
	delivered      bitset // all the symbols of those payloads
	deliveredCount int    // the members of delivered
	// unrecoverable means that nothing may be recovered from it, since that could be wrong or a duplicate.
	unrecoverable bool
}

func newBlock(symbolSize, capacity int) *block {
	sets := newMatrix(3, capacity)
	return &block{
		system:    system{symbolSize: symbolSize, capacity: capacity, known: sets.row(0)},
		starts:    sets.row(1),
		delivered: sets.row(2),
	}
}

func (b *block) reset() {
	b.system.reset()
	clear(b.starts)
	clear(b.delivered)
	b.k = 0
	b.deliveredCount = 0
	b.unrecoverable = false
}

// addEntry takes the symbols of a source payload. It reports whether they agree with
// the rest of the block, and if so whether the payload was passed on before.
func (b *block) addEntry(esi int, entry []byte) (agrees, duplicate bool) {
	t := b.symbolSize
	end := esi + len(entry)/t
	pastBlockEnd := b.k != 0 && end > b.k
	if pastBlockEnd {
		return false, false
	}
	duplicate = b.starts.has(esi)
	if !duplicate && b.overlapsDelivered(esi, end) {
		return false, false
	}

	b.extend(end)
	for i := esi; i < end; i++ {
		if !b.addSource(i, entry[(i-esi)*t:][:t]) {
			return false, false
		}
	}
	if !duplicate {
		b.markDelivered(esi, end)
	}
	return true, duplicate
}

// addSymbols takes repair symbols for a block of k, and reports whether they agree
// with the rest of the block.
func (b *block) addSymbols(k, esi int, symbols []byte) bool {
	t := b.symbolSize
	hasOtherLength := b.k != 0 && b.k != k
	if hasOtherLength || len(b.data) > k*t {
		return false
	}
	b.k = k
	b.extend(k)
	if b.knownCount == k || b.unrecoverable {
		return true
	}
	c := codeFor(k)
	for i := range min(len(symbols)/t, maxEquations) {
		if b.knownCount == k || len(b.pivots) == maxEquations {
			break
		}
		if !b.addRepair(c, esi+i, symbols[i*t:][:t]) {
			return false
		}
	}
	return true
}

func (b *block) overlapsDelivered(from, to int) bool {
	for i := from; i < to; i++ {
		if b.delivered.has(i) {
			return true
		}
	}
	return false
}

func (b *block) allKnown(from, to int) bool {
	for i := from; i < to; i++ {
		if !b.known.has(i) {
			return false
		}
	}
	return true
}

func (b *block) markDelivered(from, to int) {
	b.starts.flip(from)
	for i := from; i < to; i++ {
		b.delivered.flip(i)
	}
	b.deliveredCount += to - from
}

// deliver passes on each payload that has become whole. It gives up on the block,
// and returns false, if the solved symbols are not entries as RFC 6681 5 has them.
func (b *block) deliver(recovered func(flow uint8, payload []byte)) bool {
	if b.unrecoverable {
		return true
	}
	headerSymbols := entrySymbols(0, b.symbolSize)
	at := 0
	for at < b.k && b.deliveredCount < b.knownCount {
		lengthIsLost := at+headerSymbols <= b.k && !b.allKnown(at, at+headerSymbols)
		if lengthIsLost {
			// Without this length, the next sure boundary is a payload that arrived.
			at = b.nextStart(at)
			continue
		}
		end, ok := b.deliverAt(at, recovered)
		if !ok {
			b.unrecoverable = true
			return false
		}
		at = end
	}
	return true
}

// nextStart returns where the first delivered payload after a symbol starts, or k.
func (b *block) nextStart(after int) int {
	at := after + 1
	for at < b.k && !b.starts.has(at) {
		at++
	}
	return at
}

// deliverAt passes on the payload that starts at a symbol, if it is whole and new, and
// returns where the next one starts. ok is false if the symbols there are no valid entry.
func (b *block) deliverAt(at int, recovered func(flow uint8, payload []byte)) (end int, ok bool) {
	t := b.symbolSize
	entry := b.data[at*t:]
	if len(entry) < entryHeaderSize {
		return 0, false
	}
	length := int(binary.BigEndian.Uint16(entry[1:]))
	end = at + entrySymbols(length, t)
	switch {
	case b.starts.has(at):
		return end, true
	case end > b.k || b.overlapsDelivered(at, end):
		return 0, false
	case !b.allKnown(at, end):
		return end, true
	case !allZero(entry[entryHeaderSize+length : (end-at)*t]):
		return 0, false
	}
	b.markDelivered(at, end)
	recovered(entry[0], entry[entryHeaderSize:][:length:length])
	return end, true
}
