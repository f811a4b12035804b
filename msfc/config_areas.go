package msfc

import (
	"fmt"

	"github.com/msf-gateway/msf/internal/config"
	"github.com/msf-gateway/msf/msfc/internal/area"
	"github.com/msf-gateway/msf/tmgimap"
)

const (
	maxAreaRows = 1 << 18
	maxPerRow   = 1 << 14
	maxSAIs     = 1 << 16
	maxFSAs     = 64
	// maxAreaValues bounds the cells and areas of all rows together. The largest file has room for as many whole LTE cells.
	maxAreaValues = 1 << 21
)

func areaColumns() []config.Column {
	return []config.Column{
		{Key: "sai", Aliases: []string{"sais", "mbmssai"}},
		{Key: "plmn", Aliases: []string{"plmnid"}, Parts: []string{"mcc", "mnc"}},
		{Key: "ecgis", Aliases: []string{"ecgi", "eci", "ecis", "ltecell", "ltecells"}, List: true},
		{Key: "tacs", Aliases: []string{"tac", "5gtac", "5gtacs", "nrtac", "nrtacs"}, List: true},
		{Key: "nr_cells", Aliases: []string{"nrcell", "nci", "ncis"}, List: true},
		{Key: "fsas", Aliases: []string{"fsa", "fsaid", "fsaids"}, List: true},
		{Key: "network", Aliases: []string{"networks", "rat", "radio", "access"}, Telltale: isNetwork},
	}
}

func (c *Config) readAreas(inline, file config.Node) choices {
	var rows []area.Row
	chosen := choices{}
	values := 0
	read := func(s *config.Section) {
		if values > maxAreaValues {
			s.Abandon()
			return
		}
		row := c.readArea(s)
		chosen.read(s.Get("network"), &row)
		values += len(row.Cells) + len(row.TAIs) + len(row.NRCells) + len(row.FSAs)
		if values > maxAreaValues {
			s.Fail(fmt.Sprintf("the rows so far have more than the limit of %d cells, TACs and FSAs in all", maxAreaValues))
			rows = nil // No table is built, and so no SAI is called unknown.
			return
		}
		rows = append(rows, row)
	}
	inline.Rows(maxAreaRows, read)
	c.hasAreas = len(rows) > 0 || values > 0 || file.IsSet()
	file.Table(areaColumns(), maxAreaRows, read)
	for i, row := range rows {
		radios := chosen[row.SAI].radios
		if radios != 0 {
			rows[i].Off = (area.LTE | area.NR) &^ radios
		}
	}
	c.rules.Areas = area.NewTable(rows)
	return chosen
}

func (c *Config) readArea(s *config.Section) area.Row {
	row := area.Row{SAI: config.Value(s.Need("sai"), config.Number[uint16](1, 65535), 0)}
	plmn := config.Value(s.Get("plmn"), tmgimap.ParsePLMN, c.rules.Local.PLMN)
	for _, id := range config.Values(s.Get("ecgis"), maxPerRow, config.Hex(7)) {
		row.Cells = append(row.Cells, area.Cell{PLMN: plmn, ID: uint32(id)})
	}
	for _, tac := range config.Values(s.Get("tacs"), maxPerRow, config.Hex(6)) {
		row.TAIs = append(row.TAIs, area.TAI{PLMN: plmn, TAC: uint32(tac)})
	}
	cells := config.Values(s.Get("nr_cells"), maxPerRow, config.Hex(9))
	if len(cells) > 0 && len(row.TAIs) != 1 {
		s.Get("nr_cells").Fail("NR cells need the one TAC that they are in; use a row for each TAC")
	} else if len(cells) > 0 {
		for _, id := range cells {
			row.NRCells = append(row.NRCells, area.NRCell{TAI: row.TAIs[0], ID: id})
		}
		row.TAIs = nil
	}
	for _, fsa := range config.Values(s.Get("fsas"), maxFSAs, config.Hex(6)) {
		row.FSAs = append(row.FSAs, uint32(fsa))
	}
	return row
}

// readSAIs reads a list that limits a peer or a target.
func (c *Config) readSAIs(n config.Node) []uint16 {
	return config.Values(n, maxSAIs, func(text string) (uint16, error) {
		sai, err := config.Number[uint16](0, 65535)(text)
		if err == nil && !c.rules.Areas.Knows(sai) {
			err = fmt.Errorf("SAI %d is not in areas", sai)
		}
		return sai, err
	})
}
