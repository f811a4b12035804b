package msfc

import (
	"fmt"
	"strings"
	"testing"

	"github.com/msf-gateway/msf/test/check"
)

func TestTheSourceOfATarget(t *testing.T) {
	const tunnel = "type: tunnel, address: '198.51.100.2:6000'"
	const core = "type: mb-smf, url: 'http://core.example.net'"
	const gateway = "type: mbms-gw, address: 'tcp://198.51.100.4', host: gw.example.net, mmes: 198.51.100.5"
	cases := []configCase{
		{tunnel + ", source: 10.44.0.5", "leaves from 10.44.0.5"},
		{core + ", source: 10.44.0.5", "leaves from 10.44.0.5"},
		{gateway + ", source: '2001:db8::5'", "leaves from 2001:db8::5"},
		{tunnel + ", source: '2001:db8::5'", "targets[0].source: 2001:db8::5 has another IP version"},
		{tunnel + ", source: '10.44.0.5:6000'", `targets[0].source: "10.44.0.5:6000" is not an IP address`},
		{tunnel + ", source: 10.44.0.5, direct: true", "targets[0].source: cannot go with direct"},
		{core + ", source: 'fe80::5'", "targets[0].source: fe80::5 is link-local"},
		{"type: multicast, interface: n6, source: 10.44.0.5", "targets[0].source: is for tunnels"},
		{core + ", delivery: multicast, interface: n6, source: 10.44.0.5", "targets[0].source: is for tunnels"},
	}
	for _, test := range cases {
		c, err := parse(minimalFile + "areas: [{sai: 1, tacs: 1}]\ntargets: [{name: a, " + test.yaml + "}]\n")
		got := fmt.Sprint(err)
		if err == nil {
			got = fmt.Sprint("leaves from ", c.rules.Targets[0].Exit.Source)
		}
		check.Contains(t, got, test.want)
	}
}

func TestOneSourceForSeveralUserPlanesGetsAWarning(t *testing.T) {
	edits := strings.NewReplacer(
		"'127.0.0.2:8805'", "['127.0.0.2:8805', '127.0.0.3:8805']",
		"sais: 2}", "sais: 2, source: 10.44.0.5}",
	)
	c := check.Must(parse(edits.Replace(fileWithoutWarnings)))
	check.Contains(t, strings.Join(c.Warnings(), "\n"), "targets[1].source: is one address for several user planes")
}
