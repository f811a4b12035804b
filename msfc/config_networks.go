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

// networkChoices holds, for each SAI, what the column network of the area table says.
type networkChoices map[uint16]networkChoice

type networkChoice struct {
	// radios is 0 if no row of the SAI names a network. Otherwise line is that of the first row that does.
	radios area.Radio
	line   int
	// has5G means that some row of the SAI has 5G coverage.
	has5G bool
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

func (choices networkChoices) read(n config.Node, row *area.Row) {
	choice := choices[row.SAI]
	radios, given := config.Lookup(n, parseNetwork)
	switch {
	case !given:
	case row.SAI == area.Everywhere: // The row has no valid SAI, and that has been reported.
	case choice.radios == 0:
		choice.radios = radios
		choice.line = n.Line()
	case choice.radios != radios:
		n.Fail(fmt.Sprintf("SAI %d has another network on line %d; its rows must agree, or leave it out",
			row.SAI, choice.line))
	}
	choice.has5G = choice.has5G || row.Covered()
	choices[row.SAI] = choice
}

// checkServed refuses to put an SAI on a network where no target would carry it.
func (choices networkChoices) checkServed(n config.Node, targets []target.Target) {
	onLTE := choices.unserved(area.LTE, targets)
	if onLTE != "" {
		n.Fail(fmt.Sprintf("the area table puts SAI %.200s on LTE, but no mbms-gw target serves it", onLTE))
	}
	on5G := choices.unserved(area.NR, targets)
	if on5G != "" {
		n.Fail(fmt.Sprintf("the area table puts SAI %.200s on 5G, "+
			"but no other target than an mbms-gw serves it; a core needs its tacs", on5G))
	}
}

// unserved returns the SAIs that the table puts on a radio network, and that no target serves there.
func (choices networkChoices) unserved(radio area.Radio, targets []target.Target) area.Share {
	unserved := maps.Clone(choices)
	maps.DeleteFunc(unserved, func(_ uint16, choice networkChoice) bool { return choice.radios&radio == 0 })
	for _, t := range targets {
		if t.Radio == radio {
			unserved.removeServedBy(t)
		}
	}
	sais := slices.Collect(maps.Keys(unserved))
	return area.ShareOf(sais...)
}

func (choices networkChoices) removeServedBy(t target.Target) {
	sais := t.SAIs
	unlimited := len(sais) == 0 || slices.Contains(sais, area.Everywhere)
	if unlimited {
		sais = slices.Collect(maps.Keys(choices))
	}
	for _, sai := range sais {
		if !t.NR || choices[sai].has5G {
			delete(choices, sai)
		}
	}
}
