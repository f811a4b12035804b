package msfc

import (
	"fmt"
	"testing"

	"github.com/msf-gateway/msf/internal/config"
	"github.com/msf-gateway/msf/msfc/internal/userplane"
	"github.com/msf-gateway/msf/test/check"
)

func parsePFCP(text string) (userplane.Options, error) {
	c := &Config{}
	err := config.Read("msfc.yaml", []byte(text), c.readPFCP)
	return c.userPlane, err
}

func TestMarkingAndPolicing(t *testing.T) {
	// Each result says whether policing is on, and then gives QCI:DSCP for some QCIs, if they are marked.
	cases := map[string]string{
		"timeout: 1s": "true 65:46 69:40 70:18 9:0 254:0",
		"{policing: off, marking: {qcis: [70, 9], dscp: af43}}": "false 65:46 69:40 70:38 9:38 254:0",
		"marking: {dscp: off}": "true",
		"marking: [{qcis: 65, dscp: 44}, {dscp: CS1}, {qcis: 9, dscp: OFF}]": "true 65:44 69:8 70:8 254:8",
	}
	for text, want := range cases {
		options, err := parsePFCP(text)
		check.OK(t, err)
		got := fmt.Sprint(options.Police)
		for _, qci := range []uint8{65, 69, 70, 9, 254} {
			if dscp, marked := options.Marking[qci]; marked {
				got += fmt.Sprintf(" %d:%d", qci, dscp)
			}
		}
		check.Equal(t, text, got, want)
	}
}

func TestMistakesInMarking(t *testing.T) {
	cases := map[string]string{
		"marking: {dscp: 64}":                                 `"64" is not a DSCP`,
		"marking: {dscp: AF51}":                               `"AF51" is not a DSCP`,
		"marking: {qcis: 0, dscp: 1}":                         "from 1 to 254",
		"marking: {qcis: 1}":                                  `missing key "dscp"`,
		"marking: [{qcis: 1, dscp: 1}, {qcis: [1], dscp: 2}]": "1 is already given",
		"marking: [{dscp: 1}, {dscp: 2}]":                     "a row without qcis is already given",
	}
	for text, want := range cases {
		_, err := parsePFCP(text)
		check.Contains(t, fmt.Sprint(err), want)
	}
}
