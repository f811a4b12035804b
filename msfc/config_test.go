package msfc

import (
	"fmt"
	"net/netip"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"github.com/msf-gateway/msf/internal/config"
	"github.com/msf-gateway/msf/msfc/internal/admission"
	"github.com/msf-gateway/msf/test/check"
)

// minimalFile is a whole file. Its last line can be continued with peers, and then with keys.
const minimalFile = `plmn: 001-01
diameter:
  origin_host: MSFC.example.net
  origin_realm: example.net
  listen: tcp://192.0.2.1
  peers:
    - {host: AS1.example.net, from: 192.0.2.0/24}
`

// configCase is a piece of a file, and a text that the result must contain.
type configCase struct{ yaml, want string }

func parse(text string) (*Config, error) {
	c := &Config{}
	return c, config.Read("msfc.yaml", []byte(text), c.read)
}

func TestDefaults(t *testing.T) {
	c := check.Must(parse(minimalFile))
	senders := []netip.Prefix{netip.MustParsePrefix("192.0.2.0/24")}
	check.Equal(t, "the policy", c.rules.Policies, admission.Policies{
		"as1.example.net": {Senders: senders, MaxTMGIs: 20000, BestPriority: 1},
	})
	check.Equal(t, "state.dir", c.stateDir, "/var/lib/msfc")
	check.Equal(t, "admin.listen", c.admin.String(), "127.0.0.1:9868")
	check.Equal(t, "origin_host", c.mb2.Host, "MSFC.example.net")
	check.Equal(t, "diameter.listen", c.listen[0].String(), "tcp://192.0.2.1:3868")
	check.Equal(t, "tmgi.lifetime", c.rules.Local.Lifetime, time.Hour)
	check.Equal(t, "overlap", c.rules.Overlap, 4*time.Second)
	check.Equal(t, "watchdog", c.mb2.Watchdog, 30*time.Second)
	check.Equal(t, "heartbeat", c.mb2.Heartbeat, 30*time.Second)
	check.Equal(t, "path_failure", c.mb2.PathFailure, 0)
}

func TestABareKeyKeepsItsDefaultWithAWarning(t *testing.T) {
	c := check.Must(parse(minimalFile + "admin:\ntmgi:\n  lifetime:\n"))
	check.Equal(t, "the lifetime", c.rules.Local.Lifetime, time.Hour)
	check.Contains(t, strings.Join(c.Warnings(), "\n"), "msfc.yaml:10: tmgi.lifetime: has no value")
}

func TestNetworksUnderAnotherTitleAreNotSkipped(t *testing.T) {
	file := filepath.Join(t.TempDir(), "areas.csv")
	check.OK(t, os.WriteFile(file, []byte("SAI;TAC;Technology\n1;1;LTE\n2;2;LTE\n"), 0o600))
	_, err := parse(minimalFile + "areas_file: " + file)
	const mistake = `unknown column "Technology"; did you mean "network"?`
	check.Equal(t, "mistakes", strings.Count(fmt.Sprint(err), mistake), 1)
}

func TestMistakes(t *testing.T) {
	cases := []configCase{
		{"    - {host: as1.EXAMPLE.net, from: 192.0.2.9}", "as1.example.net is already given on line 7"},
		{"    - {host: msfc.example.net, from: 192.0.2.9}", "own origin_host"},
		{"    - {host: b}", "cannot be reached"},
		{"    - {host: b, via: as1.example.net, media_from: 192.0.2.9}", "not among the peers with agent: true"},
		{"    - {host: b, connect: 'tcp://b.example.net'}", `missing key "media_from"`},
		{"    - {host: b, connect: 'tls://192.0.2.9'}", "needs diameter.tls"},
		{"    - {host: b, from: 192.0.2.9, agent: true, max_tmgis: 5}", `unknown key "max_tmgis"`},
		{"    - {host: b, from: 192.0.2.9, max_bitrate: 5 MB/s}", "bits per second"},
		{"    - {host: b, from: 192.0.2.9, qcis: }", "qcis: has no value"},
		{"admin: {users: }", "admin.users: has no value"},
		{"admin: {tls: }", "admin.tls: has no value"},
		{"state: {etcd: }", "state.etcd: has no value"},
		{"  path_failure: 40s", "at least twice diameter.heartbeat"},
		{"  tls: {cert: none.pem, key: none.pem, ca: none.pem}", "none.pem: no such file"},
		{"tmgi: {service_ids: 1-FFFF}", "reserved multicast group"},
		{"fec: {repair_percent: 101}", "from 1 to 100"},
		{"targets: [{name: a, type: multicast, interface: e, rohc: true}]", "cannot be sent as multicast"},
		{"tmgi: {lifetime: 3600}", "with a unit"},
		{"pfcp: {user_planes: '127.0.0.2:8805'}", `missing key "listen"`},
		{"pfcp: {listen: '127.0.0.1:8805', user_planes: '[::1]:8805'}", "other IP version"},
		{"mapping: {ipv4_prefix: 224.0.0.0/8}", "mapping: "},
		{"areas: [{sai: 1, tacs: [1000000]}]", "up to 6 hex digits"},
		{"targets: [{name: a, address: x}]", `missing key "type"`},
		{"targets: [{name: a, type: , address: x}]", `key "type" has no value`},
		{"targets: [{name: a, type: tunel, address: x}]", `"tunel" is not one of`},
		{"targets: [{name: a, type: multicast, interface: e, addresses: keep}]", `"keep" is not one of: mapped`},
		{"areas: [{sai: 1}]\ntargets: [{name: a, type: multicast, interface: e, sais: 2}]", "SAI 2 is not in areas"},
	}
	for _, test := range cases {
		_, err := parse(minimalFile + test.yaml)
		if err == nil {
			t.Fatalf("accepted: %s", test.yaml)
		}
		lastLine := 8 + strings.Count(test.yaml, "\n")
		check.Contains(t, err.Error(), test.want, fmt.Sprintf("msfc.yaml:%d", lastLine))
	}
}
