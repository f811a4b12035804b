package msfc

import (
	"fmt"
	"strconv"
	"strings"

	"github.com/msf-gateway/msf/internal/config"
	"github.com/msf-gateway/msf/msfc/internal/area"
	"github.com/msf-gateway/msf/tmgimap"
)

const (
	maxAreaRows = 1 << 18
	maxPerRow   = 1 << 14
	maxSAIs     = 1 << 16
)

// parseHex reads up to some hex digits. Leading zeros may have been lost.
func parseHex(text string, digits int) (uint64, error) {
	bare := strings.TrimPrefix(strings.ToLower(text), "0x")
	n, err := strconv.ParseUint(bare, 16, 4*digits)
	if err != nil {
		return 0, fmt.Errorf("%q is not a number of up to %d hex digits", text, digits)
	}
	return n, nil
}

func (c *Config) readAreas(n config.Node) {
	var rows []area.Row
	for _, item := range n.List(maxAreaRows) {
		s := item.Section()
		row := area.Row{SAI: config.Value(s.Need("sai"), config.Number[uint16](1, 65535), 0)}
		plmn := config.Value(s.Get("plmn"), tmgimap.ParsePLMN, c.rules.PLMN)
		row.Cells = config.Values(s.Get("ecgis"), maxPerRow, func(text string) (area.Cell, error) {
			id, err := parseHex(text, 7)
			return area.Cell{PLMN: plmn, ID: uint32(id)}, err
		})
		row.TAIs = config.Values(s.Get("tacs"), maxPerRow, func(text string) (area.TAI, error) {
			tac, err := parseHex(text, 6)
			return area.TAI{PLMN: plmn, TAC: uint32(tac)}, err
		})
		rows = append(rows, row)
	}
	c.rules.Areas = area.NewTable(rows)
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
