package msfc

import (
	"fmt"
	"os"
	"path/filepath"
	"testing"
	"time"

	"github.com/msf-gateway/msf/internal/processing"
	"github.com/msf-gateway/msf/msfc/internal/area"
	"github.com/msf-gateway/msf/test/check"
)

const (
	gatewayKeys = `type: mbms-gw, address: "tcp://198.51.100.4", host: GW.example.net, mmes: 198.51.100.5`
	withGateway = minimalFile + "targets: [{name: lte, " + gatewayKeys
)

func TestGatewayTargets(t *testing.T) {
	c := check.Must(parse(withGateway + "}]"))
	check.Equal(t, "FEC", c.rules.Targets[0].FEC, true)
	check.Equal(t, "ROHC", c.rules.Targets[0].ROHC, true)

	check.Equal(t, "a delayed start", c.rules.Targets[0].DelayedStart, false)
	check.Equal(t, "a local user plane", c.rules.Targets[0].LocalUserPlane, false)

	c = check.Must(parse(withGateway + ", delayed_start: true, local_user_plane: true}]"))
	check.Equal(t, "delayed_start", c.rules.Targets[0].DelayedStart, true)
	check.Equal(t, "local_user_plane", c.rules.Targets[0].LocalUserPlane, true)

	references := map[string]time.Duration{
		"1980-01-05T23:59:42Z":      582 * time.Second,
		"1900-01-01T00:00:01.5Z":    1500 * time.Millisecond,
		"2027-01-01T05:45:00+05:45": 0,
	}
	for instant, want := range references {
		c := check.Must(parse(withGateway + ", sync: {sequence: 320ms, delay: 0s, reference: " + instant + "}}]"))
		framing := c.rules.Targets[0].Exit.SYNC
		check.Equal(t, instant, framing, processing.SYNC{Sequence: 320 * time.Millisecond, Reference: want})
	}
}

func TestMistakesAboutGateways(t *testing.T) {
	const core = `}, {name: core, type: mb-smf, url: "http://192.0.2.3"`
	cases := []configCase{
		{", sync: {sequence: 25ms}}]", "not a multiple of 10ms"},
		{", sync: {sequence: 70ms}}]", "does not divide"},
		{", sync: {reference: 1980-01-06}}]", "not an instant with a zone"},
		{", radio_frequencies: 763000000}]", "give the EARFCN"},
		{", direct: true}]", "only MSF-U can"},
		{"}, {name: b, " + gatewayKeys + "}]", "gw.example.net is already given"},
		{"}, {name: b, type: mbms-gw, host: b, address: 'tcp://b'}]", `missing key "mmes"`},
		{"}, {name: b, type: mbms-gw, address: '198.51.100.4:3868'}]", "must start with tcp://"},
		{"}, {name: b, type: mbms-gw, address: 'tls://b'}]", "needs diameter.tls"},
		{"}, {name: b, type: mbms-gw, host: msfc.example.net}]", "own origin_host"},
		{"}]\nareas: {sai: 1, network: wifi}", `"wifi" is not one of: lte, 5g, both`},
		{"}]\nareas: [{sai: 1, network: lte},\n{sai: 1, network: 5g}]", "SAI 1 has another network on line 9"},
		{"}]\nareas: {sai: 1, network: both}", "puts SAI 1 on 5G, but no other target"},
		{
			", sais: 1}]\nareas: [{sai: 1}, {sai: 2, network: lte}, {sai: 3, network: lte}]",
			"puts SAI 2-3 on LTE, but no mbms-gw",
		},
		{core + "}]\nareas: [{sai: 1, tacs: 1}, {sai: 2, network: 5g}]", "puts SAI 2 on 5G"},
	}
	for _, test := range cases {
		_, err := parse(withGateway + test.yaml)
		check.Contains(t, fmt.Sprint(err), test.want)
	}
}

func TestTheNetworkColumn(t *testing.T) {
	table := filepath.Join(t.TempDir(), "areas.csv")
	const rows = "SAI;TAC;Network\r\n1;1;LTE\r\n2;2; Both\r\n3;3;\r\n3;30;5G\r\n4;4;\r\n"
	check.OK(t, os.WriteFile(table, []byte(rows), 0o600))
	c := check.Must(parse(withGateway + "}, {name: upf, type: tunnel, address: '192.0.2.9:1'}]\nareas_file: " + table))
	all := check.Must(c.rules.Areas.Resolve(area.Area{SAIs: []uint16{area.Everywhere}}))
	var shares []area.Share
	for _, target := range c.rules.Targets {
		shares = append(shares, all.Share(target.Radio, target.SAIs, target.NR))
	}
	check.Equal(t, "LTE and 5G", shares, []area.Share{"1-2,4", "2-4"})
}
