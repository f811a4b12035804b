package mcx

import (
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"github.com/msf-gateway/msf/internal/config"
	"github.com/msf-gateway/msf/mcx/body"
	"github.com/msf-gateway/msf/mcx/internal/client"
	"github.com/msf-gateway/msf/mcx/internal/mcxtest"
	"github.com/msf-gateway/msf/mcx/location"
	"github.com/msf-gateway/msf/mcx/usage"
	"github.com/msf-gateway/msf/msfc/mb2"
	"github.com/msf-gateway/msf/test/check"
	"github.com/msf-gateway/msf/test/kms"
	"github.com/msf-gateway/msf/test/need"
	"github.com/msf-gateway/msf/test/pki"
)

const (
	serverFile = "msfmcx.yaml"
	clientFile = "msfmcx-client.yaml"
	// These are texts of the server's example, which the tests replace.
	identityText = "sip:mbms@mc.example.net"
	bitrateText  = "bitrate: 128 kbit/s"
	mbsText      = `mbs: {group_id: 1, fsas: ["000001"]}`
	locationText = "location: {changes: [sai, rat], period: 5m}"
)

// load saves an example in dir and loads it. Each pair is a text of the example and its replacement.
func load(t *testing.T, dir, example string, pairs ...string) (*Config, error) {
	t.Helper()
	path := filepath.Join(need.Root(), "deploy", example)
	text := string(check.Must(os.ReadFile(path)))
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

func TestTheServersExample(t *testing.T) {
	loaded := check.Must(load(t, t.TempDir(), serverFile))

	check.Equal(t, "warnings", len(loaded.Warnings()), 0)
	server := loaded.server
	check.Equal(t, "the rate", server.Rate, 500)
	check.Equal(t, "the hold time", server.Hold, 30*time.Second)
	check.Equal(t, "the first user's next hop", server.Users[0].Next.String(), "tcp://192.0.2.5:5060")
	check.Equal(t, "the second user's form", server.Users[1].Form, usage.MBS)

	bearer := server.bearers["city"]
	check.Equal(t, "the general purpose subchannel", bearer.GPMS.String(), "239.1.1.1:5000")
	check.Equal(t, "the calls' ports", bearer.Ports, []uint16{5004, 5006})
	check.Equal(t, "the areas", bearer.request.SAIs, []uint16{1, 2})
	check.Equal(t, "the QCI", bearer.request.QoS.QCI, 65)
	check.Equal(t, "the bitrate", bearer.request.QoS.GuaranteedBitrate, 128_000)
	check.Equal(t, "the 5G session", bearer.Session, usage.Session{Group: "1", FSAs: []uint32{1}})
}

// TS 24.379 F.3.2 and F.3.3.
func TestEveryLocationKeyGivesAConfigurationThatPassesTheSchema(t *testing.T) {
	const all = "location: {changes: [cell, tracking_area, plmn, sai, mbsfn_area, rat], period: 1m, metres: 9}"
	var bodies []*body.Body
	for text, triggers := range map[string]int{all: 9, "location: {min_interval: 1s}": 1} {
		configuration := check.Must(load(t, t.TempDir(), serverFile, locationText, text)).server.Location
		check.Equal(t, "triggers", len(configuration.Triggers), triggers)
		check.Equal(t, "emergency triggers", len(configuration.EmergencyTriggers), triggers)
		bodies = append(bodies, &body.Body{Location: &location.Info{Configuration: configuration}})
	}
	mcxtest.ExpectValid(t, bodies...)
}

// TS 24.380 10.4.1 and TS 29.468 6.4.30.
func TestROHCIsAskedOnlyForRTP(t *testing.T) {
	loaded := check.Must(load(t, t.TempDir(), serverFile, bitrateText, "rohc: true\n    fec: true"))

	check.Equal(t, "the request", loaded.server.bearers["city"].request.ROHC, []mb2.ROHCRequest{
		{Flows: []string{"permit out 17 from any to 239.1.1.1 5004-5005"}, Profile: 1, FullHeaderPeriod: 1},
	})
}

func TestTheClientsExample(t *testing.T) {
	loaded := check.Must(load(t, t.TempDir(), clientFile))

	check.Equal(t, "warnings", len(loaded.Warnings()), 0)
	fire := client.Group{Name: "fire", ID: "sip:fire@mc.example.net", Session: "sip:fire@mc.example.net"}
	check.Equal(t, "the groups", loaded.client.Groups, []client.Group{fire})
	check.Equal(t, "the sources of unicast", fmt.Sprint(loaded.client.from), "[192.0.2.10/32]")
	check.Equal(t, "addresses are mapped", loaded.client.addressing.Mapping != nil, true)
}

func TestATunnelKeepsAddresses(t *testing.T) {
	const tunnel = "tunnel: {listen: '198.51.100.21:6000', from: 192.0.2.1}"
	loaded := check.Must(load(t, t.TempDir(), clientFile, "interface: wwan0", tunnel))

	check.Equal(t, "the mapping", loaded.client.addressing.Mapping, nil)
}

func TestAFileOfTheOtherRoleIsRefused(t *testing.T) {
	_, err := LoadConfig(filepath.Join(need.Root(), "deploy", clientFile), Server)

	check.Contains(t, fmt.Sprint(err), ":2: role: this command is for the role server")
}

func TestMistakesAreNamed(t *testing.T) {
	dir := t.TempDir()
	tls := pki.NewAuthority().Write(dir, "as1.example.net").YAML()
	lends := "state: {dir: state}\n" +
		"coordination: {tls: " + tls + ", listen: '192.0.2.10:9872', peers: {name: as2.example.net}}"

	// Each key is a part of the error, and its value the replacements that cause it.
	mistakes := map[string][]string{
		"identity: ":                                 {identityText, `"sip:a@b\r\nX: y"`},
		"sip.listen[0]: tls:// needs sip.tls":        {"[tcp://192.0.2.10:5060", "[tls://192.0.2.10"},
		"is not an IP address":                       {"[tcp://192.0.2.10:5060", "[tcp://mc.example.net"},
		"needs a contact, since there is no":         {"proxy:", "# proxy:"},
		"needs mb2.tls":                              {"tcp://192.0.2.1:3868", "tls://192.0.2.1"},
		"cannot be told from RTCP":                   {"from: [127.0.0.1]", "from: 127.0.0.1\n  payload_type: 72"},
		"is not a multicast address":                 {"239.1.1.1", "192.0.2.7"},
		"different IP versions":                      {"239.1.1.1", "'ff3e::1'"},
		"is not from 8 kbit/s":                       {bitrateText, "bitrate: 128"},
		"need lte: true":                             {mbsText, "mbs: {alternative_tmgis: 000001-001-02}"},
		"can hold no other group ID":                 {mbsText, "mbs: {group_id: fire}"},
		`nothing in groups is named "fier"`:          {"groups: [fire]", "groups: [fier]"},
		`nothing in bearers is named "town"`:         {"unicast_port: 7100", "unicast_port: 7100, bearers: town"},
		"users[1].id":                                {"sip:engine2@mc.example.net", "sip:engine1@MC.example.net"},
		"share: needs coordination.listen":           {bitrateText, "share: 32 kbit/s"},
		"borrow: needs coordination.controllers":     {bitrateText, "borrow: true"},
		"when_full: needs borrow: true":              {bitrateText, "when_full: duplicate"},
		"is more than the bearer's bitrate of 64000": {bitrateText, "share: 65 kbit/s", locationText, lends},
		"with rohc or fec cannot be shared": {
			bitrateText, "share: 16 kbit/s\n    rohc: true", locationText, lends,
		},
		`state: missing key "dir"`: {locationText, strings.Replace(lends, "dir: state", "", 1)},
		"is not like https://": {
			locationText, "coordination: {tls: " + tls + ", controllers: {name: a, url: 'http://as2.example.net'}}",
		},
		"keys.files: document 1": {locationText, "keys: {files: " + serverFile + "}"},
	}
	for want, pairs := range mistakes {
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
	save(t, dir, "old.xml", string(issuer.Keys(identityText, time.Now().Add(-2*kms.Period))))

	warnings := map[string][]string{
		"any host may speak for any user":    {"trusted: [192.0.2.5]", "trusted: 0.0.0.0/0"},
		"told of the rohc of city only if":   {bitrateText, "rohc: true"},
		"give city an mbs.group_id":          {mbsText, ""},
		"give city mbs.fsas":                 {mbsText, "", ", form: mbs", ""},
		"no key set is for the present time": {locationText, "keys: {files: [kms.xml, old.xml]}"},
	}
	for want, pairs := range warnings {
		loaded := check.Must(load(t, dir, serverFile, pairs...))
		check.Contains(t, fmt.Sprint(loaded.Warnings()), want)
	}
}

func TestUsersAsASpreadsheetSavesThem(t *testing.T) {
	dir := t.TempDir()
	save(t, dir, "users.csv", "\uFEFFMCPTT ID;Groups;Media;Dialect;Remark\r\n"+
		"sip:engine3@mc.example.net;fire;198.51.100.23;dialect-b;\"Station 3; north\"\r\n"+
		";;;;\r\n")
	loaded := check.Must(load(t, dir, serverFile, locationText, "users_file: users.csv"))

	user := loaded.server.Users[2]
	check.Equal(t, "the MCPTT ID", user.ID, "sip:engine3@mc.example.net")
	check.Equal(t, "the public identity", user.Public, "sip:engine3@mc.example.net")
	check.Equal(t, "the groups", user.Groups, []string{"fire"})
	check.Equal(t, "the address", user.Media.String(), "198.51.100.23")
	check.Equal(t, "the form", user.Form, usage.DialectB)
}

// Without its section, the server would get keys with no lifetime, and replace them every second.
func TestAReloadCannotRemoveTheKeysSection(t *testing.T) {
	dir := t.TempDir()
	issuer := kms.New("kms.example.net")
	save(t, dir, "kms.xml", string(issuer.Certificate()))
	save(t, dir, "keys.xml", string(issuer.Keys(identityText, time.Now())))
	const keysSection = "keys: {files: [kms.xml, keys.xml], lifetime: 1h}"
	running := check.Must(load(t, dir, serverFile, locationText, keysSection))

	check.Must(load(t, dir, serverFile, locationText, "")) // This overwrites the file.
	next := &Config{}
	changes, err := running.source.Reload(serverLiveKeys(), func(top *config.Section) { next.read(top) })

	check.OK(t, err)
	check.Equal(t, "what is applied", len(changes.Live), 0)
	check.Contains(t, fmt.Sprint(changes.Restart), "keys")
	check.Equal(t, "the lifetime", next.server.keys.Lifetime, time.Hour)
	check.Equal(t, "the key files", next.keys.documents, running.keys.documents)
}
