package fec

import "encoding/binary"

// A block is a source block being received: its symbols, and which of the payloads
// in them have been passed on.
type block struct {
	system
	k         int    // 0 until a repair payload tells
	starts    bitset // the first symbol of each payload passed on
	passed    bitset // all their symbols
	delivered int    // of passed
	barren    bool   // nothing is to be recovered from it
}

func newBlock(symbolSize, capacity int) *block {
	sets := newMatrix(3, capacity)
	return &block{
		system: system{symbolSize: symbolSize, capacity: capacity, known: sets.row(0)},
		starts: sets.row(1),
		passed: sets.row(2),
	}
}

func (b *block) reset() {
	b.system.reset()
	clear(b.starts)
	clear(b.passed)
	b.k = 0
	b.delivered = 0
	b.barren = false
}

// addEntry takes the symbols of a source payload. It reports whether they agree with
// the rest of the block, and if so whether the payload was passed on before.
func (b *block) addEntry(esi int, entry []byte) (agrees, duplicate bool) {
	t := b.symbolSize
	end := esi + len(entry)/t
	duplicate = b.starts.has(esi)
	if b.k != 0 && end > b.k || !duplicate && b.overlaps(esi, end) {
		return false, false
	}
	b.extend(end)
	for i := esi; i < end; i++ {
		if !b.addSource(i, entry[(i-esi)*t:][:t]) {
			return false, false
		}
	}
	if !duplicate {
		b.pass(esi, end)
	}
	return true, duplicate
}

// addSymbols takes repair symbols for a block of k, and reports whether they agree
// with the rest of the block.
func (b *block) addSymbols(k, esi int, symbols []byte) bool {
	t := b.symbolSize
	if b.k != 0 && b.k != k || len(b.data) > k*t {
		return false
	}
	b.k = k
	b.extend(k)
	if b.count == k || b.barren {
		return true
	}
	c := codeFor(k)
	for i := range min(len(symbols)/t, maxEquations) {
		if b.count == k || len(b.pivots) == maxEquations {
			break
		}
		if !b.addRepair(c, esi+i, symbols[i*t:][:t]) {
			return false
		}
	}
	return true
}

func (b *block) overlaps(from, to int) bool {
	for i := from; i < to; i++ {
		if b.passed.has(i) {
			return true
		}
	}
	return false
}

func (b *block) knows(from, to int) bool {
	for i := from; i < to; i++ {
		if !b.known.has(i) {
			return false
		}
	}
	return true
}

func (b *block) pass(from, to int) {
	b.starts.flip(from)
	for i := from; i < to; i++ {
		b.passed.flip(i)
	}
	b.delivered += to - from
}

// deliver passes on each payload that has become whole. It gives up on the block,
// and returns false, if the solved symbols are not entries as RFC 6681 5 has them.
func (b *block) deliver(recovered func(flow uint8, payload []byte)) bool {
	t := b.symbolSize
	header := entrySymbols(0, t)
	for at := 0; at < b.k && b.delivered < b.count && !b.barren; {
		if at+header <= b.k && !b.knows(at, at+header) {
			// Without this length, the next sure boundary is a payload that arrived.
			for at++; at < b.k && !b.starts.has(at); {
				at++
			}
			continue
		}
		var ok bool
		if at, ok = b.deliverAt(at, recovered); !ok {
			b.barren = true
			return false
		}
	}
	return true
}

// deliverAt passes on the payload that starts at a symbol, if that is due, and
// returns where the next one starts.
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
	case end > b.k || b.overlaps(at, end):
		return 0, false
	case !b.knows(at, end):
		return end, true
	case !allZero(entry[entryHeaderSize+length : (end-at)*t]):
		return 0, false
	}
	b.pass(at, end)
	recovered(entry[0], entry[entryHeaderSize:][:length:length])
	return end, true
}
