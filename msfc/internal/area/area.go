// Package area relates the areas that an AS names in LTE terms to the operator's
// 5G network.
package area

import (
	"errors"
	"fmt"
	"slices"

	"github.com/msf-gateway/msf/tmgimap"
)

// Everywhere is the SAI that stands for the whole PLMN (TS 23.003 clause 15.3).
const Everywhere = 0

// ErrUnknown means that the table lacks an SAI or a cell.
var ErrUnknown = errors.New("unknown service area")

// Area is where an AS wants a bearer. Cells narrow the SAIs, if there are both.
type Area struct {
	SAIs  []uint16 `json:"sais,omitempty"`
	Cells []Cell   `json:"cells,omitempty"`
}

// IsZero reports whether the area names nothing.
func (a Area) IsZero() bool { return len(a.SAIs) == 0 && len(a.Cells) == 0 }

// Cell is an LTE cell, with its 28-bit identity.
type Cell struct {
	PLMN tmgimap.PLMN `json:"plmn"`
	ID   uint32       `json:"id"`
}

func (c Cell) String() string { return fmt.Sprintf("%07X-%s", c.ID, c.PLMN) }

// TAI is a 5G tracking area.
type TAI struct {
	PLMN tmgimap.PLMN
	TAC  uint32
}

// NRCell is a 5G cell, with its 36-bit identity.
type NRCell struct {
	TAI TAI
	ID  uint64
}

// Row is one piece of ground, as LTE and as 5G know it. An SAI may have many.
type Row struct {
	SAI   uint16
	Cells []Cell
	// TAIs are covered whole.
	TAIs    []TAI
	NRCells []NRCell
	// FSAs are frequency selection areas.
	FSAs []uint32
	// Off is the radios that the operator keeps bearers off here.
	Off Radio
}

// Table is the operator's list of areas. An empty one accepts any area.
type Table struct {
	rows   []*Row
	bySAI  map[uint16][]*Row
	byCell map[Cell][]*Row
}

// NewTable indexes rows.
func NewTable(rows []Row) Table {
	t := Table{bySAI: map[uint16][]*Row{}, byCell: map[Cell][]*Row{}}
	for _, row := range rows {
		t.rows = append(t.rows, &row)
		t.bySAI[row.SAI] = append(t.bySAI[row.SAI], &row)
		for _, cell := range row.Cells {
			t.byCell[cell] = append(t.byCell[cell], &row)
		}
	}
	return t
}

// IsEmpty reports whether the table has no rows.
func (t Table) IsEmpty() bool { return len(t.rows) == 0 }

// Knows reports whether an area of this one SAI would be accepted.
func (t Table) Knows(sai uint16) bool {
	return len(t.rows) == 0 || sai == Everywhere || t.bySAI[sai] != nil
}

// Resolve finds the ground that an area covers.
func (t Table) Resolve(a Area) (Extent, error) {
	if len(t.rows) == 0 {
		return Extent{sais: a.SAIs, cells: a.Cells}, nil
	}
	var rows []*Row
	for _, sai := range a.SAIs {
		if !t.Knows(sai) {
			return Extent{}, fmt.Errorf("%w: SAI %d is not in the table", ErrUnknown, sai)
		}
		rows = append(rows, t.bySAI[sai]...)
	}
	if slices.Contains(a.SAIs, Everywhere) {
		rows = t.rows
	}
	if len(a.Cells) == 0 {
		return Extent{sais: a.SAIs, rows: rows}, nil
	}
	rows, err := t.narrow(a, rows)
	e := Extent{cells: a.Cells, rows: rows}
	for _, row := range rows {
		e.sais = append(e.sais, row.SAI)
	}
	e.sais = unique(e.sais)
	return e, err
}

// narrow picks the rows that hold an area's cells. A cell that no row names is
// taken to lie in the rows of the area's SAIs that name no cells: the operator has
// not divided those.
func (t Table) narrow(a Area, ofSAIs []*Row) (rows []*Row, err error) {
	allowed := setOf(ofSAIs)
	undivided := slices.DeleteFunc(slices.Clone(ofSAIs), func(r *Row) bool { return len(r.Cells) > 0 })
	unplaced := false
	for _, cell := range a.Cells {
		before := len(rows)
		for _, row := range t.byCell[cell] {
			if len(a.SAIs) == 0 || allowed[row] {
				rows = append(rows, row)
			}
		}
		if len(rows) == before {
			unplaced = true
			if len(undivided) == 0 {
				return nil, fmt.Errorf("%w: cell %s is not in the table for this area", ErrUnknown, cell)
			}
		}
	}
	if unplaced {
		rows = append(rows, undivided...)
	}
	return unique(rows), nil
}
