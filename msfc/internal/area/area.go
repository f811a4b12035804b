// Package area relates the areas that an AS names in LTE terms to the operator's 5G network.
//
// Start with area.go: [Table.Resolve] turns the [Area] of a request into an [Extent], or refuses it.
// share.go divides an extent among the targets, and index.go finds the areas that it overlaps.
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

// Row describes one location in both LTE and 5G terms. An SAI may have many rows.
type Row struct {
	SAI   uint16
	Cells []Cell
	// TAIs are covered whole.
	TAIs    []TAI
	NRCells []NRCell
	// FSAs are frequency selection areas.
	FSAs []uint32
	// Off is the set of radio networks on which the operator allows no bearers here.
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

// Resolve looks an area up in the table, and returns what it covers.
func (t Table) Resolve(a Area) (Extent, error) {
	if t.IsEmpty() {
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

	rows, err := t.narrowToCells(a, rows)
	var sais []uint16
	for _, row := range rows {
		sais = append(sais, row.SAI)
	}
	return Extent{sais: unique(sais), cells: a.Cells, rows: rows}, err
}

// narrowToCells picks the rows that hold an area's cells. A cell that no row names is taken to lie in
// those rows of the area's SAIs that name no cells at all, since the operator has not divided them.
func (t Table) narrowToCells(a Area, rowsOfSAIs []*Row) ([]*Row, error) {
	inSAIs := setOf(rowsOfSAIs)
	undivided := slices.DeleteFunc(slices.Clone(rowsOfSAIs), func(r *Row) bool { return len(r.Cells) > 0 })

	var rows []*Row
	var hasUnlistedCell bool
	for _, cell := range a.Cells {
		var listed bool
		for _, row := range t.byCell[cell] {
			if len(a.SAIs) == 0 || inSAIs[row] {
				rows = append(rows, row)
				listed = true
			}
		}
		if listed {
			continue
		}
		if len(undivided) == 0 {
			return nil, fmt.Errorf("%w: cell %s is not in the table for this area", ErrUnknown, cell)
		}
		hasUnlistedCell = true
	}

	if hasUnlistedCell {
		rows = append(rows, undivided...)
	}
	return unique(rows), nil
}
