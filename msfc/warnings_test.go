package msfc

import (
	"fmt"
	"path/filepath"
	"strings"
	"testing"

	"github.com/msf-gateway/msf/test/check"
	"github.com/msf-gateway/msf/test/need"
	"github.com/msf-gateway/msf/test/pki"
)

// fileWithoutWarnings is a whole file with user planes, areas and targets.
const fileWithoutWarnings = minimalFile + `  path_failure: 5m
pfcp: {listen: '127.0.0.1:8805', user_planes: '127.0.0.2:8805'}
areas: [{sai: 1, tacs: 1}, {sai: 2, tacs: 2}]
targets:
  - {name: a, type: tunnel, address: '198.51.100.2:6000', sais: 1}
  - {name: b, type: tunnel, address: '198.51.100.2:6000', sais: 2}
  - {name: core, type: mb-smf, url: 'http://core.example.net'}
`

// warningCase replaces old by new in fileWithoutWarnings. want is the start of the one warning, or empty for none.
type warningCase struct{ old, new, want string }

func warningCases(t *testing.T) []warningCase {
	dir := t.TempDir()
	ca := pki.NewAuthority()
	own := ca.Write(dir, "msfc.example.net")
	other := ca.Write(dir, "other.example.net")
	// peer and last are pieces of fileWithoutWarnings.
	const peer = "from: 192.0.2.0/24}"
	const last = "net'}\n"
	const twin = "  - {name: c, type: mb-smf, url: 'http://core.example.net', sais: 2"
	const independent = "net', sais: 1, location_dependent: false}\n"
	const dependent = ", location_dependent: true}\n"
	plainOAuth2 := fmt.Sprintf("oauth2: {url: 'http://192.0.2.7/t', client_id: c, client_secret_file: %q}", own.Key)
	_, targetList, _ := strings.Cut(fileWithoutWarnings, "targets")

	return []warningCase{
		{"", "", ""},
		{
			last,
			last + "  - {name: c, type: mb-smf, url: 'http://CORE.example.net:80/', sais: 2}",
			"15: targets[3]: leads to the same place as target core",
		},
		{last, independent + twin + "}", "15: targets[3]: leads to the same core as target core"},
		{last, independent + twin + dependent, "15: targets[3]: leads to the same core as target core"},
		{last, "net', sais: 1" + dependent + twin + dependent, ""},
		{
			last,
			last + "  - {name: c, type: mb-smf}\n  - {name: d, type: mb-smf}\nnrf: {url: 'http://nrf.example.net'}",
			"16: targets[4]: leads to the same place as target c",
		},
		{"sais: 2}", "sais: [1, 2]}", "13: targets[1]: leads to the same place as target a"},
		{"sais: 2}", "sais: [1, 2], source: 198.51.100.1}", ""},
		{"sais: 2}", "sais: 2, source: 127.0.0.1}", "13: targets[1].source: is a loopback address"},
		{"tacs: 2}]", "tacs: 2}, {sai: 7}, {sai: 8}]", "11: targets: none serves SAI 7-8"},
		{"targets" + targetList, "", "1: targets: there is none"},
		{", user_planes: '127.0.0.2:8805'", "", "9: pfcp.user_planes: there is none"},
		{"127.0.0.2", "192.0.2.2", "9: pfcp.user_planes: cannot be reached"},
		{peer, "from: 0.0.0.0/0, media_from: 192.0.2.9}", "7: diameter.peers[0].from: lets any host speak"},
		{peer, "from: 192.0.2.9, media_from: 0.0.0.0/0}", "7: diameter.peers[0]: any host may send media"},
		{peer, "from: '2001:db8::/64'}", "7: diameter.peers[0]: no address in diameter.listen suits"},
		{"tcp://192.0.2.1", "tcp://127.0.0.1", "7: diameter.peers[0]: no address in diameter.listen suits"},
		{"tcp://192.0.2.1", "'tcp://[::]'", ""},
		{
			peer,
			peer + "\n    - {host: dra, from: 192.0.2.9, agent: true}",
			"8: diameter.peers[1]: no peer has this agent",
		},
		{"\n    - {host: AS1.example.net, " + peer, " []", "6: diameter.peers: names no AS"},
		{peer, "from: 192.0.2.9, max_bitrate: 20}", "7: diameter.peers[0].max_bitrate: 20 bit/s is too little"},
		{peer, "from: 192.0.2.9, max_peak_rate: 20}", "7: diameter.peers[0].max_peak_rate: 20 bit/s is too little"},
		{
			peer + "\n  path_failure: 5m\npfcp: {",
			"from: 192.0.2.9, max_peak_rate: 2 Mbit/s}\n  path_failure: 5m\npfcp: {policing: off, ",
			"7: diameter.peers[0].max_peak_rate: limits only",
		},
		{
			peer + "\n  path_failure: 5m",
			"from: 192.0.2.9, max_tmgis: 300}\n  path_failure: 5m\ntmgi: {service_ids: 100-1FF}",
			"7: diameter.peers[0].max_tmgis: is more than the 256",
		},
		{last, last + "tmgi: {source: core, lifetime: 2h}", "15: tmgi.lifetime: has no effect"},
		{last, last + "sbi: {listen: '127.0.0.1:9870'}", "15: sbi.listen: is a loopback address"},
		{
			last,
			"net', " + plainOAuth2 + "}",
			"14: targets[2].oauth2: the secret would cross",
		},
		{peer, peer + "\n  tls: " + own.YAML(), "8: diameter.tls: is not used"},
		{"tcp://192.0.2.1", "tls://192.0.2.1\n  tls: " + own.YAML(), ""},
		{
			"tcp://192.0.2.1",
			"tls://192.0.2.1\n  tls: " + other.YAML(),
			"6: diameter.tls.cert: does not name MSFC.example.net",
		},
	}
}

func TestWarnings(t *testing.T) {
	for _, c := range warningCases(t) {
		config, err := parse(strings.Replace(fileWithoutWarnings, c.old, c.new, 1))
		check.OK(t, err)
		got := config.Warnings()
		asWanted := len(got) == 0
		if c.want != "" {
			asWanted = len(got) == 1 && strings.HasPrefix(got[0], "msfc.yaml:"+c.want)
		}
		if !asWanted {
			t.Errorf("%s:\n got %q\nwant %q", c.new, got, c.want)
		}
	}
}

// TS 29.468 clause 5.6.8, and TS 23.007 clause 20.2.6.2.
func TestWarningsOfPathFailure(t *testing.T) {
	const behindAgent = "    - {host: dra, from: 192.0.2.9, agent: true}\n" +
		"    - {host: as2, via: dra, media_from: 192.0.2.8}\n"
	warningsWith := func(keys string) string {
		file := strings.Replace(fileWithoutWarnings, "  path_failure: 5m\n", keys, 1)
		return strings.Join(check.Must(parse(file)).Warnings(), "\n")
	}

	check.Contains(t, warningsWith(""), "diameter.path_failure: is not set", "set it to 5m")
	check.Contains(t, warningsWith("  heartbeat: 10m\n"), "set it to 20m")
	check.Equal(t, "after a choice", warningsWith("  path_failure: off\n"), "")
	check.Contains(t, warningsWith(behindAgent+"  path_failure: 5m\n  heartbeat: off\n"), "diameter.heartbeat: is off")
}

func TestTwoListenersOnOnePort(t *testing.T) {
	_, err := parse(fileWithoutWarnings + "sbi: {listen: '0.0.0.0:3868', url: 'http://192.0.2.1'}\nodd: 1")
	check.Contains(t, fmt.Sprint(err),
		"15: sbi.listen: TCP port 3868 is taken by tcp://192.0.2.1:3868", "16: unknown key")
}

func TestTheExamplesHaveNoWarning(t *testing.T) {
	for _, name := range []string{"msfc.yaml", "msfc-core.yaml", "msfc-lte.yaml"} {
		c := check.Must(LoadConfig(filepath.Join(need.Root(), "deploy", name)))
		check.Equal(t, name, c.Warnings(), nil)
	}
}
