package fec

const (
	openBlocks       = 8
	rememberedBlocks = 64 // the open ones included

	// maxLatePackets is how many packets in a row, all of closed blocks, mean that the
	// sender has gone back to those numbers.
	maxLatePackets = 8
)

// A window holds the blocks that were first heard of most recently. It never orders
// SBNs, so a wrap, a late start and a jump are each just another block.
type window struct {
	symbolSize int
	capacity   int // symbols in the longest block

	opened uint64                   // blocks since the last restart
	sbns   [rememberedBlocks]uint16 // a ring
	blocks [openBlocks]*block       // a ring
	late   int                      // packets in a row of closed blocks
}

// find returns the block of that number, opening it if it is new. It returns nil for
// one that was closed: opened again, it would yield its payloads a second time.
func (w *window) find(sbn uint16) *block {
	for age := range min(w.opened, rememberedBlocks) {
		i := w.opened - 1 - age
		if w.sbns[i%rememberedBlocks] != sbn {
			continue
		}
		if age < openBlocks {
			w.late = 0
			return w.blocks[i%openBlocks]
		}
		w.late++
		if w.late < maxLatePackets {
			return nil
		}
		b := w.restart(sbn)
		b.unrecoverable = true // Some of its payloads may have been passed on as late.
		return b
	}
	return w.open(sbn)
}

// restart forgets every block, and opens one.
func (w *window) restart(sbn uint16) *block {
	w.opened = 0
	return w.open(sbn)
}

func (w *window) open(sbn uint16) *block {
	slot := w.opened % openBlocks
	if w.blocks[slot] == nil {
		w.blocks[slot] = newBlock(w.symbolSize, w.capacity)
	}
	b := w.blocks[slot]
	b.reset()
	w.sbns[w.opened%rememberedBlocks] = sbn
	w.opened++
	w.late = 0
	return b
}
