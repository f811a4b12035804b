package area

import (
	"slices"
)

// Key identifies an area by the addresses and lengths of its lists, which are never changed. Two
// areas with the same key are therefore equal, and the lists need not be read to know that.
type Key struct {
	firstSAI    *uint16
	firstCell   *Cell
	sais, cells int
}

// Key returns the area's key.
func (a Area) Key() Key {
	key := Key{sais: len(a.SAIs), cells: len(a.Cells)}
	if len(a.SAIs) > 0 {
		key.firstSAI = &a.SAIs[0]
	}
	if len(a.Cells) > 0 {
		key.firstCell = &a.Cells[0]
	}
	return key
}

// Index finds which of many areas an extent overlaps. The cost of a query grows with the size of the
// extent, and not with the sizes of the indexed areas. The zero value is empty.
type Index struct {
	// firstRow identifies the table in which the members were looked up.
	firstRow *Row
	members  map[Key]*member
	// byBlock is keyed by [place.block].
	byBlock map[place][]blockEntry
}

// blockEntry says which places of a block a member covers.
type blockEntry struct {
	member *member
	mask   uint64
}

// member is one indexed area.
type member struct {
	key    Key
	extent Extent
}

// Set makes the index hold exactly these areas. It reads only the areas that it adds or removes. An
// area that the table does not know overlaps nothing.
func (x *Index) Set(table Table, areas []Area) {
	if x.members == nil || x.firstRow != table.firstRow() {
		*x = Index{firstRow: table.firstRow(), members: map[Key]*member{}, byBlock: map[place][]blockEntry{}}
	}
	wanted := make(map[Key]bool, len(areas))
	for _, a := range areas {
		wanted[a.Key()] = true
		if x.members[a.Key()] == nil {
			x.add(table, a)
		}
	}
	for key, m := range x.members {
		if !wanted[key] {
			x.remove(m)
		}
	}
}

func (t Table) firstRow() *Row {
	if t.IsEmpty() {
		return nil
	}
	return t.rows[0]
}

func (x *Index) add(table Table, a Area) {
	extent, err := table.Resolve(a)
	m := &member{key: a.Key(), extent: extent}
	x.members[m.key] = m
	if err != nil {
		return
	}
	for _, p := range extent.places() {
		block, bit := p.block()
		entries := x.byBlock[block]
		if len(entries) == 0 || entries[len(entries)-1].member != m {
			entries = append(entries, blockEntry{member: m})
			x.byBlock[block] = entries
		}
		entries[len(entries)-1].mask |= bit
	}
}

func (x *Index) remove(m *member) {
	delete(x.members, m.key)
	for _, p := range m.extent.places() {
		block, _ := p.block()
		x.byBlock[block] = slices.DeleteFunc(x.byBlock[block], func(e blockEntry) bool { return e.member == m })
		if len(x.byBlock[block]) == 0 {
			delete(x.byBlock, block)
		}
	}
}

// Overlapping returns the keys of the areas that have something in common with an extent, on LTE or on 5G.
func (x *Index) Overlapping(e Extent) map[Key]bool {
	found := map[Key]bool{}
	for _, p := range e.overlappedPlaces() {
		block, bit := p.block()
		for _, entry := range x.byBlock[block] {
			if entry.mask&bit != 0 {
				found[entry.member.key] = true
			}
		}
	}
	return found
}
