package daemon

import (
	"crypto/tls"
	"errors"
	"fmt"
	"io"
	"net/http"
	"net/netip"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/msf-gateway/msf/internal/config"
	"github.com/msf-gateway/msf/test/check"
	"github.com/msf-gateway/msf/test/pki"
)

const token = "0123456789abcdefghijklmn"

// site is a folder with the files that an admin section can name.
type site struct {
	*testing.T
	dir       string
	authority *pki.Authority
	files     pki.Files
}

func newSite(t *testing.T) site {
	s := site{T: t, dir: t.TempDir(), authority: pki.NewAuthority()}
	s.files = s.authority.Write(s.dir, "msfc.example.net")
	for name, content := range map[string]string{
		"token":   token + "\n",
		"windows": "\ufeff " + token + "\r\n\r\n",
		"short":   "hunter2",
		"two":     token + "\n" + token,
	} {
		check.OK(t, os.WriteFile(filepath.Join(s.dir, name), []byte(content), 0o600))
	}
	return s
}

func (s site) read(text string) (settings AdminSettings, err error) {
	const reader = "{name: noc, role: read, token_file: token}"
	macros := strings.NewReplacer("$TLS", "tls: "+s.files.YAML(), "$READER", reader)
	text = macros.Replace("{" + text + "}")
	walk := func(top *config.Section) { settings = ReadAdmin(top, "127.0.0.1:1") }
	err = config.Read(filepath.Join(s.dir, "admin.yaml"), []byte(text), walk)
	settings.Listen = netip.AddrPortFrom(settings.Listen.Addr(), 0)
	return settings, err
}

func (s site) serve(text string) *Admin {
	settings := check.Must(s.read(text))
	a := check.Close(s, check.Must(ListenAdmin(settings)))
	for pattern, role := range map[string]Role{"/{$}": Anyone, "/read": Reader, "/change": Administrator} {
		a.Handle(pattern, role, func(w http.ResponseWriter, r *http.Request) {
			_, _ = io.WriteString(w, "by "+a.Author(r))
		})
	}
	a.Serve(check.Log(s), func() error { return errors.New("a private reason") })
	return a
}

// ask sends a request, and returns the status and the body. headers alternates names and values.
func ask(t *testing.T, a *Admin, transport *http.Transport, method, path string, headers ...string) string {
	t.Helper()
	scheme := "http://"
	if transport.TLSClientConfig != nil && transport.TLSClientConfig.RootCAs != nil {
		scheme = "https://"
	}
	request := check.Must(http.NewRequestWithContext(t.Context(), method, scheme+a.Addr().String()+path, nil))
	for i := 0; i < len(headers); i += 2 {
		request.Header.Set(headers[i], strings.ReplaceAll(headers[i+1], "$SELF", a.Addr().String()))
	}
	request.Host = request.Header.Get("Host")
	response, err := transport.RoundTrip(request)
	check.OK(t, err)
	defer response.Body.Close()
	check.Contains(t, response.Header.Get("Content-Security-Policy"), "default-src 'none'", "frame-ancestors 'none'")
	check.Equal(t, "the CORS header", response.Header.Get("Access-Control-Allow-Origin"), "")
	return fmt.Sprintf("%d %s", response.StatusCode, check.Must(io.ReadAll(response.Body)))
}

func TestAdminSettingsThatWouldBeUnsafeAreRefused(t *testing.T) {
	s := newSite(t)
	for _, c := range []struct{ text, want string }{
		{`listen: "0.0.0.0:1"`, "add admin.tls and admin.users"},
		{`listen: "[::]:1", $TLS`, "add admin.users"},
		{`listen: "192.0.2.1:1", users: [$READER]`, "add admin.tls,"},
		{`listen: "192.0.2.1:1", $TLS, users: [$READER]`, "<nil>"},
		{`listen: "[::1]:1"`, "<nil>"},
		{`users: []`, "names nobody"},
		{`tls: {ca: msfc.example.net.ca.crt}`, "needs a cert and its key"},
		{`users: [{name: a, role: read}]`, "no way to sign in"},
		{`users: [{name: a, token_file: token}]`, "role"},
		{`users: [{name: "a b", role: read, token_file: token}]`, "letters, digits"},
		{`users: [{name: a, role: read, certificate: a}]`, "needs admin.tls.ca"},
		{`users: [{name: a, role: read, token_file: short}]`, "20 to 1024"},
		{`users: [{name: a, role: read, token_file: two}]`, "one word"},
		{`users: [{name: a, role: read, token_file: ` + token + `}]`, "token_file"},
		{`users: [$READER, {name: b, role: admin, token_file: windows}]`, "holds the token of user noc"},
		{`$TLS, users: [$READER, {name: noc, role: admin, certificate: a}]`, "noc is already given"},
		{
			`$TLS, users: [{name: a, role: read, certificate: X}, {name: b, role: admin, certificate: x}]`,
			"x is already given",
		},
	} {
		_, err := s.read(c.text)
		check.Contains(t, fmt.Sprint(err), c.want)
		if strings.Contains(fmt.Sprint(err), token) || strings.Contains(fmt.Sprint(err), "hunter2") {
			t.Errorf("the error has the token: %v", err)
		}
	}
}

func TestOtherSitesAreKeptOut(t *testing.T) {
	a := newSite(t).serve("")
	plain := &http.Transport{}
	for _, c := range []struct {
		status, method, path string
		headers              []string
	}{
		{"200", "POST", "/change", nil},
		{"200", "POST", "/change", []string{"Origin", "http://$SELF", "Sec-Fetch-Site", "same-origin"}},
		{"200", "GET", "/read", []string{"Host", "LocalHost:8080", "Sec-Fetch-Site", "none"}},
		{"200", "GET", "/read", []string{"Host", "[::1]:9868"}},
		{"200", "GET", "/", []string{"Sec-Fetch-Site", "cross-site", "Sec-Fetch-Dest", "document"}},
		{"403", "GET", "/", []string{"Sec-Fetch-Site", "cross-site", "Sec-Fetch-Dest", "iframe"}},
		{"403", "GET", "/read", []string{"Sec-Fetch-Site", "cross-site", "Sec-Fetch-Dest", "document"}},
		{"403", "GET", "/metrics", []string{"Sec-Fetch-Site", "same-site"}},
		{"403", "POST", "/change", []string{"Origin", "http://other-site.test"}},
		{"403", "POST", "/change", []string{"Origin", "http://127.0.0.1:1"}},
		{"403", "POST", "/change", []string{"Origin", "null"}},
		{
			"403", "OPTIONS", "/change",
			[]string{"Origin", "http://other-site.test", "Access-Control-Request-Method", "DELETE"},
		},
		{"403", "GET", "/read", []string{"Host", "other-site.test:9868", "Sec-Fetch-Site", "same-origin"}},
		{"403", "GET", "/healthz", []string{"Host", "localhost.other-site.test"}},
		{"403", "GET", "/metrics", []string{"Host", "127.0.0.1.other-site.test"}},
	} {
		check.Equal(t, fmt.Sprint(c), ask(t, a, plain, c.method, c.path, c.headers...)[:3], c.status)
	}
}

func TestUsersAreKnownByTokenOrCertificate(t *testing.T) {
	s := newSite(t)
	const chief = "{name: chief, role: admin, certificate: Chief.example.net}"
	a := s.serve("$TLS, users: [$READER, " + chief + "]")
	clientAs := func(by *pki.Authority, name string) *http.Transport {
		c := &tls.Config{
			RootCAs:      s.authority.Config(name).RootCAs,
			ServerName:   "msfc.example.net",
			Certificates: by.Config(name).Certificates,
		}
		if name == "nobody" {
			c.Certificates = nil
		}
		return &http.Transport{TLSClientConfig: c}
	}
	nobody := clientAs(s.authority, "nobody")
	admin := clientAs(s.authority, "chief.example.net")
	bearer := []string{"Authorization", "bearer " + token}
	check.Equal(t, "probes",
		ask(t, a, nobody, "GET", "/healthz")+ask(t, a, nobody, "GET", "/readyz"), "200 ok\n503 not ready\n")
	check.Contains(t, ask(t, a, nobody, "GET", "/readyz", bearer...), "503 a private reason")
	check.Contains(t, ask(t, a, nobody, "GET", "/metrics"), "401 ")
	check.Contains(t, ask(t, a, nobody, "GET", "/metrics", bearer...), "200 # HELP")
	check.Contains(t, ask(t, a, nobody, "GET", "/read", append(bearer, "Host", "MSFC.example.net:9868")...),
		"200 by noc")
	check.Contains(t, ask(t, a, nobody, "GET", "/change", bearer...), "403 ")
	for _, header := range []string{"Bearer", "Bearer " + token[1:], "Bearer " + token + "x", "Basic " + token, token} {
		check.Contains(t, ask(t, a, nobody, "GET", "/read", "Authorization", header), "401 ")
	}
	check.Contains(t, ask(t, a, nobody, "GET", "/read?access_token="+token), "401 ")
	check.Contains(t, ask(t, a, admin, "GET", "/change", "Origin", "https://other-site.test"), "403 ")
	check.Contains(t, ask(t, a, admin, "GET", "/change", "Host", "other-site.test"), "403 ")
	check.Contains(t, ask(t, a, clientAs(s.authority, "other.example.net"), "GET", "/read"), "401 ",
		"not that of any user")
	check.Contains(t, ask(t, a, clientAs(pki.NewAuthority(), "chief.example.net"), "GET", "/read"), "401 ", "not valid")
	check.Contains(t, ask(t, a, admin, "GET", "/change"), "200 by chief")

	// Settings for another listener must not open this one.
	for _, text := range []string{"", `listen: "127.0.0.2:1", $TLS`} {
		check.Contains(t, fmt.Sprint(a.Update(check.Must(s.read(text)))), "needs a restart")
		check.Contains(t, ask(t, a, nobody, "GET", "/read"), "401 ")
	}
	// A connection that is open loses its user with the trust in their authority.
	s.files.CA = pki.NewAuthority().Write(s.dir, "other").CA
	check.OK(t, a.Update(check.Must(s.read("$TLS, users: ["+chief+"]"))))
	check.Contains(t, ask(t, a, admin, "GET", "/change"), "401 ", "not valid")
	check.Contains(t, ask(t, a, nobody, "GET", "/read", bearer...), "401 ")
}
