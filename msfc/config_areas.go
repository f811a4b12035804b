package msfc

import (
	"fmt"
	"math"

	"github.com/msf-gateway/msf/internal/config"
	"github.com/msf-gateway/msf/msfc/internal/area"
	"github.com/msf-gateway/msf/tmgimap"
)

const (
	maxAreaRows = 1 << 18
	maxPerRow   = 1 << 14
	maxSAIs     = 1 << 16
	maxFSAs     = 64
	// maxAreaValues bounds the cells, TACs and FSAs of all rows together. The largest file that is read has
	// room for this many LTE cells, written in full.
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
		{Key: "network", Aliases: []string{"networks", "rat", "radio", "access"}, Recognize: isNetwork},
	}
}

// readAreas reads the area table from the key areas and from the CSV file that areas_file names.
func (c *Config) readAreas(inline, file config.Node) networkChoices {
	var rows []area.Row
	var values int
	choices := networkChoices{}
	readRow := func(s *config.Section) {
		if values > maxAreaValues {
			s.IgnoreUnknownKeys()
			return
		}
		row := c.readArea(s)
		choices.read(s.Get("network"), &row)
		values += len(row.Cells) + len(row.TAIs) + len(row.NRCells) + len(row.FSAs)
		if values > maxAreaValues {
			s.Fail(fmt.Sprintf("the rows so far have more than the limit of %d cells, TACs and FSAs in all",
				maxAreaValues))
			rows = nil // With an empty table, no further mistake calls an SAI unknown.
			return
		}
		rows = append(rows, row)
	}

	inline.Rows(maxAreaRows, readRow)
	c.hasAreas = len(rows) > 0 || values > 0 || file.IsSet()
	file.Table(areaColumns(), maxAreaRows, readRow)

	for i, row := range rows {
		radios := choices[row.SAI].radios
		if radios != 0 {
			rows[i].Off = (area.LTE | area.NR) &^ radios
		}
	}
	c.rules.Areas = area.NewTable(rows)
	return choices
}

func (c *Config) readArea(s *config.Section) area.Row {
	row := area.Row{SAI: config.Value(s.Need("sai"), config.Number[uint16](1, math.MaxUint16), 0)}
	plmn := config.Value(s.Get("plmn"), tmgimap.ParsePLMN, c.rules.Local.PLMN)
	for _, id := range config.Values(s.Get("ecgis"), maxPerRow, config.Hex(7)) {
		row.Cells = append(row.Cells, area.Cell{PLMN: plmn, ID: uint32(id)})
	}
	for _, tac := range config.Values(s.Get("tacs"), maxPerRow, config.Hex(6)) {
		row.TAIs = append(row.TAIs, area.TAI{PLMN: plmn, TAC: uint32(tac)})
	}
	readNRCells(s.Get("nr_cells"), &row)
	for _, fsa := range config.Values(s.Get("fsas"), maxFSAs, config.Hex(6)) {
		row.FSAs = append(row.FSAs, uint32(fsa))
	}
	return row
}

// readNRCells narrows a row from its one tracking area to some cells of that, if any are given.
func readNRCells(n config.Node, row *area.Row) {
	ids := config.Values(n, maxPerRow, config.Hex(9))
	if len(ids) == 0 {
		return
	}
	if len(row.TAIs) != 1 {
		n.Fail("NR cells need the one TAC that they are in; use a row for each TAC")
		return
	}
	for _, id := range ids {
		row.NRCells = append(row.NRCells, area.NRCell{TAI: row.TAIs[0], ID: id})
	}
	row.TAIs = nil
}

// readSAIs reads a list of SAIs that limits a peer, a target or a user plane.
func (c *Config) readSAIs(n config.Node) []uint16 {
	return config.Values(n, maxSAIs, c.parseKnownSAI)
}

func (c *Config) parseKnownSAI(text string) (uint16, error) {
	sai, err := config.Number[uint16](0, math.MaxUint16)(text)
	if err != nil {
		return sai, err
	}
	if !c.rules.Areas.Knows(sai) {
		return sai, fmt.Errorf("SAI %d is not in areas", sai)
	}
	return sai, nil
}
