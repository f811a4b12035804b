package area

import (
	"slices"

	"github.com/msf-gateway/msf/tmgimap"
)

// place is the unit in which overlaps are found: an SAI, a TAI or a cell that an extent covers, whole or in part.
type place struct {
	kind placeKind
	plmn tmgimap.PLMN
	tac  uint32
	// id is an SAI, or the identity of a cell.
	id uint64
}

// block returns the first of the 64 consecutive places that p is among, and p's bit in a mask of them.
// The cells of an area have neighbouring identities, so an index of blocks is much smaller than one of places.
func (p place) block() (first place, bit uint64) {
	offset := p.id % 64
	p.id -= offset
	return p, 1 << offset
}

type placeKind uint8

const (
	wholeSAI placeKind = iota
	// partOfSAI is an SAI that cells narrow.
	partOfSAI
	// Every extent has one place of kind someWholeSAI or someCell, so that an extent which covers the
	// whole PLMN finds it without listing all SAIs and cells.
	someWholeSAI
	someCell
	lteCell
	wholeTAI
	partOfTAI
	nrCell
)

func saiPlace(kind placeKind, sai uint16) place {
	return place{kind: kind, id: uint64(sai)}
}

func taiPlace(kind placeKind, tai TAI) place {
	return place{kind: kind, plmn: tai.PLMN, tac: tai.TAC}
}

func (c Cell) place() place {
	return place{kind: lteCell, plmn: c.PLMN, id: uint64(c.ID)}
}

func (c NRCell) place() place {
	return place{kind: nrCell, plmn: c.TAI.PLMN, tac: c.TAI.TAC, id: c.ID}
}

// places lists what the extent covers.
func (e Extent) places() []place {
	saiKind := wholeSAI
	someKind := someWholeSAI
	if len(e.cells) > 0 {
		saiKind = partOfSAI
		someKind = someCell
	}
	places := make([]place, 0, 1+len(e.sais)+len(e.cells))
	places = append(places, place{kind: someKind})
	for _, sai := range e.sais {
		places = append(places, saiPlace(saiKind, sai))
	}
	for _, cell := range e.cells {
		places = append(places, cell.place())
	}
	coverage := e.Coverage(nil)
	for _, tai := range coverage.TAIs {
		places = append(places, taiPlace(wholeTAI, tai))
	}
	for _, cell := range coverage.Cells {
		places = append(places, cell.place(), taiPlace(partOfTAI, cell.TAI))
	}
	return places
}

// overlappedPlaces lists the places by which another extent overlaps this one. Two parts of
// one SAI or TAI overlap only if they have a cell in common.
func (e Extent) overlappedPlaces() []place {
	places := make([]place, 0, 2*len(e.sais)+len(e.cells))
	whole := len(e.cells) == 0
	for _, sai := range slices.Concat(e.sais, []uint16{Everywhere}) {
		places = append(places, saiPlace(wholeSAI, sai))
		if whole {
			places = append(places, saiPlace(partOfSAI, sai))
		}
	}
	if e.everywhere() {
		places = append(places, place{kind: someWholeSAI})
	}
	if e.everywhere() && whole {
		places = append(places, place{kind: someCell})
	}
	for _, cell := range e.cells {
		places = append(places, cell.place())
	}
	coverage := e.Coverage(nil)
	for _, tai := range coverage.TAIs {
		places = append(places, taiPlace(wholeTAI, tai), taiPlace(partOfTAI, tai))
	}
	for _, cell := range coverage.Cells {
		places = append(places, cell.place(), taiPlace(wholeTAI, cell.TAI))
	}
	return places
}
