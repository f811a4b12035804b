package msfc

import (
	"fmt"
	"maps"
	"slices"
	"strings"

	"github.com/msf-gateway/msf/internal/config"
	"github.com/msf-gateway/msf/msfc/internal/area"
	"github.com/msf-gateway/msf/msfc/internal/target"
)

// choices holds what the area table says of the networks of each SAI.
type choices map[uint16]choice

type choice struct {
	// radios is 0 if no row says. Otherwise line is where the first does.
	radios area.Radio
	line   int
	// covered means that some row has 5G ground.
	covered bool
}

func parseNetwork(text string) (area.Radio, error) {
	switch strings.ToLower(text) {
	case "lte", "4g":
		return area.LTE, nil
	case "5g", "nr":
		return area.NR, nil
	case "both":
		return area.LTE | area.NR, nil
	}
	return 0, fmt.Errorf("%.80q is not one of: lte, 5g, both", text)
}

func isNetwork(text string) bool {
	_, err := parseNetwork(text)
	return err == nil
}

func (all choices) read(n config.Node, row *area.Row) {
	c := all[row.SAI]
	radios, given := config.Lookup(n, parseNetwork)
	switch {
	case !given || row.SAI == area.Everywhere: // A row without its SAI has been reported.
	case c.radios == 0:
		c.radios, c.line = radios, n.Line()
	case c.radios != radios:
		n.Fail(fmt.Sprintf("SAI %d has another network on line %d; its rows must agree, or leave it out", row.SAI, c.line))
	}
	c.covered = c.covered || row.Covered()
	all[row.SAI] = c
}

// check refuses to move an SAI to a network where nothing would carry it.
func (all choices) check(n config.Node, targets []target.Target) {
	for _, network := range []struct {
		radio      area.Radio
		name, need string
	}{
		{area.LTE, "LTE", "no mbms-gw target serves it"},
		{area.NR, "5G", "no other target than an mbms-gw serves it; a core needs its tacs"},
	} {
		unserved := maps.Clone(all)
		maps.DeleteFunc(unserved, func(_ uint16, c choice) bool { return c.radios&network.radio == 0 })
		for _, t := range targets {
			sais := t.SAIs
			if len(sais) == 0 || slices.Contains(sais, area.Everywhere) {
				sais = slices.Collect(maps.Keys(unserved))
			}
			for _, sai := range sais {
				if t.Radio == network.radio && (!t.NR || all[sai].covered) {
					delete(unserved, sai)
				}
			}
		}
		if len(unserved) > 0 {
			n.Fail(fmt.Sprintf("the area table puts SAI %.200s on %s, but %s", area.ShareOf(slices.Collect(maps.Keys(unserved))...), network.name, network.need))
		}
	}
}
