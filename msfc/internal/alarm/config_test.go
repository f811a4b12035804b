package alarm

import (
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/msf-gateway/msf/internal/config"
	"github.com/msf-gateway/msf/test/check"
)

// password is the content of the file "password".
const password = "s3cret-words"

// parseSettings reads a section alarms, in a folder that has the files password and short.
func parseSettings(tb testing.TB, text string) (settings Settings, err error) {
	dir := tb.TempDir()
	check.OK(tb, os.WriteFile(filepath.Join(dir, "password"), []byte("\uFEFF"+password+"\r\n"), 0o600))
	check.OK(tb, os.WriteFile(filepath.Join(dir, "short"), []byte("s3cret"), 0o600))
	err = config.Read(filepath.Join(dir, "msfc.yaml"), []byte(text), func(s *config.Section) {
		settings = ReadSettings(s)
	})
	return settings, err
}

func TestMistakesAreNamedWithoutTheirSecrets(t *testing.T) {
	const v3 = "snmp: {address: a, v3: {user: u, privacy_password_file: password, "
	mistakes := map[string]string{
		"webhook:":                                                        "webhook",
		"webhook: noc.example.net/s3cret":                                 "want a URL that starts with http://",
		"webhook: ftp://u:s3cret@noc":                                     "want a URL that starts with http://",
		"webhook: http://noc/a s3cret":                                    "want a URL that starts with http://",
		"webhook: http://noc:70000/?s3cret":                               "port must be from 1 to 65535",
		"webhook: [http://a, http://b]":                                   "want a single value",
		"webhook: {url: 'http://a', tls: {}}":                             "must start with https://",
		"webhook: {url: 'http://a', token_file: x}":                       "webhook.token_file",
		"snmp: {address: a}":                                              `missing key "community_file"`,
		"snmp: {address: a, community_file: s3cret}":                      "snmp.community_file",
		"snmp: {address: 'a:0', community_file: short}":                   "the port",
		"snmp: {address: 0.0.0.0, community_file: short}":                 "snmp.address",
		"snmp: {address: 192.0.2.300, community_file: short}":             "snmp.address",
		"snmp: {address: 'udp://a', community_file: short}":               "want a host and perhaps a UDP port",
		"webhook: {url: 'http://u:s3cret@a', token_file: short}":          "give only one of the two",
		v3 + "auth_password_file: short, engine_id: 0102030405}}":         "one line of 8 to 255 bytes",
		v3 + "auth_password_file: password, engine_id: 01}}":              "want 5 to 32 bytes in hex",
		v3 + "auth_password_file: password}}":                             `missing key "engine_id"`,
		v3 + "auth_password_file: password, engine_id: 1}, inform: true}": "remove this key",
		v3 + "auth_password_file: password}, community_file: short}":      "either this key or v3",
	}
	for text, want := range mistakes {
		_, err := parseSettings(t, text)
		if !strings.Contains(fmt.Sprint(err), want) || strings.Contains(fmt.Sprint(err), "s3cret") {
			t.Errorf("%s: got %v, want %q and no secret", text, err, want)
		}
	}
}

func TestAnSNMPAddressMayLackItsPort(t *testing.T) {
	addresses := map[string]string{
		"192.0.2.50":         "192.0.2.50:162",
		"NOC.example.net":    "noc.example.net:162",
		"noc:1162":           "noc:1162",
		"2001:db8::1":        "[2001:db8::1]:162",
		"[2001:db8::1]":      "[2001:db8::1]:162",
		"[2001:db8::1]:1162": "[2001:db8::1]:1162",
	}
	for text, want := range addresses {
		manager := check.Must(parseSNMPAddress(text))
		check.Equal(t, text, manager.destination(), want)
	}
}

func FuzzSNMPAddress(f *testing.F) {
	f.Add("[2001:db8::1]:162")
	f.Add("noc.example.net")
	f.Fuzz(func(t *testing.T, text string) {
		if manager, err := parseSNMPAddress(text); err == nil {
			check.Equal(t, "there and back", check.Must(parseSNMPAddress(manager.destination())), manager)
		}
	})
}
