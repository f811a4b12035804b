package mcx

import (
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"github.com/msf-gateway/msf/mcx/usage"
	"github.com/msf-gateway/msf/test/check"
	"github.com/msf-gateway/msf/test/kms"
	"github.com/msf-gateway/msf/test/need"
	"github.com/msf-gateway/msf/test/pki"
)

const (
	serverFile = "msfmcx.yaml"
	clientFile = "msfmcx-client.yaml"
	// These are texts of the server's example, which the tests replace.
	psi     = "sip:mbms@mc.example.net"
	city    = "bitrate: 128 kbit/s"
	located = "location: {changes: [sai], period: 5m}"
)

// load reads an example from a folder, with pairs of a text and its replacement.
func load(t *testing.T, dir, example string, pairs ...string) (*Config, error) {
	t.Helper()
	text := string(check.Must(os.ReadFile(filepath.Join(need.Root(), "deploy", example))))
	for i := 0; i < len(pairs); i += 2 {
		check.Contains(t, text, pairs[i])
		text = strings.Replace(text, pairs[i], pairs[i+1], 1)
	}
	return LoadConfig(save(t, dir, example, text))
}

func save(t *testing.T, dir, name, text string) string {
	path := filepath.Join(dir, name)
	check.OK(t, os.WriteFile(path, []byte(text), 0o600))
	return path
}

func TestTheExamples(t *testing.T) {
	s := check.Must(load(t, t.TempDir(), serverFile))
	c := check.Must(load(t, t.TempDir(), clientFile))
	check.Equal(t, "warnings", append(s.Warnings(), c.Warnings()...), nil)
	b := s.server.bearers["city"]
	check.Equal(t, "the bearer",
		fmt.Sprint(b.GPMS, b.Ports, b.request.SAIs, b.request.QoS.QCI, b.request.QoS.GuaranteedBitrate),
		"239.1.1.1:5000 [5004 5006] [1 2] 65 128000")
	check.Equal(t, "the server",
		fmt.Sprint(s.server.Rate, s.server.Hold, s.server.Users[0].Next, s.server.Users[1].Form),
		fmt.Sprint("500 30s tcp://192.0.2.5:5060 ", usage.MBS))
	check.Equal(t, "the client", fmt.Sprint(c.client.Groups, c.client.from, c.client.addressing.Mapping != nil),
		"[{fire sip:fire@mc.example.net sip:fire@mc.example.net}] [192.0.2.10/32] true")
	tunnelled := check.Must(load(t, t.TempDir(), clientFile, "interface: wwan0",
		"tunnel: {listen: '198.51.100.21:6000', from: 192.0.2.1}"))
	check.Equal(t, "in a tunnel, addresses are kept", tunnelled.client.addressing.Mapping, nil)
	_, err := LoadConfig(filepath.Join(need.Root(), "deploy", clientFile), Server)
	check.Contains(t, fmt.Sprint(err), ":2: role: this command is for the role server")
}

func TestMistakesAreNamed(t *testing.T) {
	dir := t.TempDir()
	tls := pki.NewAuthority().Write(dir, "as1.example.net").YAML()
	lends := "state: {dir: state}\n" +
		"coordination: {tls: " + tls + ", listen: '192.0.2.10:9872', peers: {name: as2.example.net}}"
	for want, pairs := range map[string][]string{
		"identity: ":                                 {psi, `"sip:a@b\r\nX: y"`},
		"sip.listen[0]: tls:// needs sip.tls":        {"[tcp://192.0.2.10:5060", "[tls://192.0.2.10"},
		"is not an IP address":                       {"[tcp://192.0.2.10:5060", "[tcp://mc.example.net"},
		"needs a contact, since there is no":         {"proxy:", "# proxy:"},
		"needs mb2.tls":                              {"tcp://192.0.2.1:3868", "tls://192.0.2.1"},
		"cannot be told from RTCP":                   {"from: [127.0.0.1]", "from: 127.0.0.1\n  payload_type: 72"},
		"is not a multicast address":                 {"239.1.1.1", "192.0.2.7"},
		"different IP versions":                      {"239.1.1.1", "'ff3e::1'"},
		"is not from 8 kbit/s":                       {city, "bitrate: 128"},
		"need lte: true":                             {city, "mbs: {alternative_tmgis: 000001-001-02}"},
		`nothing in groups is named "fier"`:          {"groups: [fire]", "groups: [fier]"},
		`nothing in bearers is named "town"`:         {"unicast_port: 7100", "unicast_port: 7100, bearers: town"},
		"users[1].id":                                {"sip:engine2@mc.example.net", "sip:engine1@MC.example.net"},
		"share: needs coordination.listen":           {city, "share: 32 kbit/s"},
		"borrow: needs coordination.controllers":     {city, "borrow: true"},
		"when_full: needs borrow: true":              {city, "when_full: duplicate"},
		"is more than the bearer's bitrate of 64000": {city, "share: 65 kbit/s", located, lends},
		"with rohc or fec cannot be shared":          {city, "share: 16 kbit/s, rohc: true", located, lends},
		`state: missing key "dir"`:                   {located, strings.Replace(lends, "dir: state", "", 1)},
		"is not like https://": {
			located, "coordination: {tls: " + tls + ", controllers: {name: a, url: 'http://as2.example.net'}}",
		},
		"keys.files: document 1": {located, "keys: {files: " + serverFile + "}"},
	} {
		_, err := load(t, dir, serverFile, pairs...)
		check.Contains(t, fmt.Sprint(err), want)
	}
	_, err := load(t, dir, clientFile, "interface: wwan0", "", "proxy:", "# proxy:")
	check.Contains(t, fmt.Sprint(err), "needs either an interface or a tunnel", `missing key "proxy"`)
}

func TestWhatIsSurelyWrongIsWarnedOf(t *testing.T) {
	dir := t.TempDir()
	issuer := kms.New("kms.example.net")
	save(t, dir, "kms.xml", string(issuer.Certificate()))
	save(t, dir, "old.xml", string(issuer.Keys(psi, time.Now().Add(-2*kms.Period))))
	for want, pairs := range map[string][]string{
		"any host may speak for any user":    {"trusted: [192.0.2.5]", "trusted: 0.0.0.0/0"},
		"told of the rohc of city only if":   {city, "rohc: true"},
		"no key set is for the present time": {located, "keys: {files: [kms.xml, old.xml]}"},
	} {
		loaded := check.Must(load(t, dir, serverFile, pairs...))
		check.Contains(t, fmt.Sprint(loaded.Warnings()), want)
	}
}

func TestUsersAsASpreadsheetSavesThem(t *testing.T) {
	dir := t.TempDir()
	save(t, dir, "users.csv", "\uFEFFMCPTT ID;Groups;Media;Dialect;Remark\r\n"+
		"sip:engine3@mc.example.net;fire;198.51.100.23;dialect-b;\"Station 3; north\"\r\n"+
		";;;;\r\n")
	u := check.Must(load(t, dir, serverFile, located, "users_file: users.csv")).server.Users[2]
	check.Equal(t, "the user", fmt.Sprint(u.ID, " ", u.Public, u.Groups, u.Media, u.Form == usage.DialectB),
		"sip:engine3@mc.example.net sip:engine3@mc.example.net[fire] 198.51.100.23 true")
}
