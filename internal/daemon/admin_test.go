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
	"slices"
	"strings"
	"testing"

	"github.com/msf-gateway/msf/internal/config"
	"github.com/msf-gateway/msf/test/check"
	"github.com/msf-gateway/msf/test/pki"
)

const token = "0123456789abcdefghijklmn"

// configDir is a folder with the files that an admin section can name.
type configDir struct {
	*testing.T
	dir       string
	authority *pki.Authority
	files     pki.Files
}

func newConfigDir(t *testing.T) configDir {
	s := configDir{T: t, dir: t.TempDir(), authority: pki.NewAuthority()}
	s.files = s.authority.Write(s.dir, "msfc.example.net")
	tokenFiles := map[string]string{
		"token":   token + "\n",
		"windows": "\ufeff " + token + "\r\n\r\n",
		"short":   "hunter2",
		"two":     token + "\n" + token,
	}

	for name, content := range tokenFiles {
		check.OK(t, os.WriteFile(filepath.Join(s.dir, name), []byte(content), 0o600))
	}
	return s
}

// read reads an admin section, in which $TLS and $READER stand for a tls section and a user. The port becomes 0.
func (s configDir) read(text string) (settings AdminSettings, err error) {
	const reader = "{name: noc, role: read, token_file: token}"
	macros := strings.NewReplacer("$TLS", "tls: "+s.files.YAML(), "$READER", reader)
	text = macros.Replace("{" + text + "}")
	walk := func(top *config.Section) { settings = ReadAdmin(top, "127.0.0.1:1") }
	err = config.Read(filepath.Join(s.dir, "admin.yaml"), []byte(text), walk)
	settings.Listen = netip.AddrPortFrom(settings.Listen.Addr(), 0)
	return settings, err
}

func (s configDir) serve(text string) *Admin {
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

// client calls an admin server.
type client struct {
	t         *testing.T
	server    string
	transport *http.Transport
}

// newClient returns a client that uses TLS unless tlsConfig is nil.
func newClient(t *testing.T, a *Admin, tlsConfig *tls.Config) client {
	return client{t: t, server: a.Addr().String(), transport: &http.Transport{TLSClientConfig: tlsConfig}}
}

// send returns the status and the body of a request's response. headers alternates names and values, in which
// $SELF stands for the server's address.
func (c client) send(method, path string, headers ...string) string {
	c.t.Helper()
	scheme := "http://"
	if c.transport.TLSClientConfig != nil && c.transport.TLSClientConfig.RootCAs != nil {
		scheme = "https://"
	}
	request := check.Must(http.NewRequestWithContext(c.t.Context(), method, scheme+c.server+path, nil))
	for pair := range slices.Chunk(headers, 2) {
		request.Header.Set(pair[0], strings.ReplaceAll(pair[1], "$SELF", c.server))
	}
	request.Host = request.Header.Get("Host")

	response, err := c.transport.RoundTrip(request)
	check.OK(c.t, err)
	defer response.Body.Close()

	check.Contains(c.t, response.Header.Get("Content-Security-Policy"), "default-src 'none'", "frame-ancestors 'none'")
	check.Equal(c.t, "the CORS header", response.Header.Get("Access-Control-Allow-Origin"), "")
	return fmt.Sprintf("%d %s", response.StatusCode, check.Must(io.ReadAll(response.Body)))
}

func (c client) get(path string, headers ...string) string {
	c.t.Helper()
	return c.send(http.MethodGet, path, headers...)
}

func TestAdminSettingsThatWouldBeUnsafeAreRefused(t *testing.T) {
	s := newConfigDir(t)
	cases := []struct{ text, want string }{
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
	}

	for _, c := range cases {
		_, err := s.read(c.text)
		check.Contains(t, fmt.Sprint(err), c.want)
		if strings.Contains(fmt.Sprint(err), token) || strings.Contains(fmt.Sprint(err), "hunter2") {
			t.Errorf("the error has the token: %v", err)
		}
	}
}

func TestOtherSitesAreKeptOut(t *testing.T) {
	const (
		site = "Sec-Fetch-Site"
		dest = "Sec-Fetch-Dest"
	)
	type request struct {
		method  string
		path    string
		headers []string
	}
	accepted := []request{
		{"POST", "/change", nil},
		{"POST", "/change", []string{"Origin", "http://$SELF", site, "same-origin"}},
		{"GET", "/read", []string{"Host", "LocalHost:8080", site, "none"}},
		{"GET", "/read", []string{"Host", "[::1]:9868"}},
		{"GET", "/", []string{site, "cross-site", dest, "document"}},
	}
	refused := []request{
		{"GET", "/", []string{site, "cross-site", dest, "iframe"}},
		{"GET", "/read", []string{site, "cross-site", dest, "document"}},
		{"GET", "/metrics", []string{site, "same-site"}},
		{"POST", "/change", []string{"Origin", "http://other-site.test"}},
		{"POST", "/change", []string{"Origin", "http://127.0.0.1:1"}},
		{"POST", "/change", []string{"Origin", "null"}},
		{"OPTIONS", "/change", []string{"Origin", "http://other-site.test", "Access-Control-Request-Method", "DELETE"}},
		{"GET", "/read", []string{"Host", "other-site.test:9868", site, "same-origin"}},
		{"GET", "/healthz", []string{"Host", "localhost.other-site.test"}},
		{"GET", "/metrics", []string{"Host", "127.0.0.1.other-site.test"}},
	}
	browser := newClient(t, newConfigDir(t).serve(""), nil)
	statusOf := func(r request) string {
		status, _, _ := strings.Cut(browser.send(r.method, r.path, r.headers...), " ")
		return status
	}

	for _, r := range accepted {
		check.Equal(t, fmt.Sprint(r), statusOf(r), "200")
	}
	for _, r := range refused {
		check.Equal(t, fmt.Sprint(r), statusOf(r), "403")
	}
}

func TestUsersAreKnownByTokenOrCertificate(t *testing.T) {
	s := newConfigDir(t)
	const chief = "{name: chief, role: admin, certificate: Chief.example.net}"
	a := s.serve("$TLS, users: [$READER, " + chief + "]")
	clientWith := func(certificates []tls.Certificate) client {
		roots := s.authority.Config("any").RootCAs
		return newClient(t, a, &tls.Config{RootCAs: roots, ServerName: "msfc.example.net", Certificates: certificates})
	}
	anonymous := clientWith(nil)
	admin := clientWith(s.authority.Config("chief.example.net").Certificates)
	unlisted := clientWith(s.authority.Config("other.example.net").Certificates)
	untrusted := clientWith(pki.NewAuthority().Config("chief.example.net").Certificates)
	withToken := []string{"Authorization", "bearer " + token}

	check.Equal(t, "the liveness probe", anonymous.get("/healthz"), "200 ok\n")
	check.Equal(t, "the readiness probe", anonymous.get("/readyz"), "503 not ready\n")
	check.Contains(t, anonymous.get("/metrics"), "401 ")

	check.Contains(t, anonymous.get("/readyz", withToken...), "503 a private reason")
	check.Contains(t, anonymous.get("/metrics", withToken...), "200 # HELP")
	check.Contains(t, anonymous.get("/read", append(withToken, "Host", "MSFC.example.net:9868")...), "200 by noc")
	check.Contains(t, anonymous.get("/change", withToken...), "403 ")

	badHeaders := []string{"Bearer", "Bearer " + token[1:], "Bearer " + token + "x", "Basic " + token, token}
	for _, header := range badHeaders {
		check.Contains(t, anonymous.get("/read", "Authorization", header), "401 ")
	}
	check.Contains(t, anonymous.get("/read?access_token="+token), "401 ")

	check.Contains(t, admin.get("/change", "Origin", "https://other-site.test"), "403 ")
	check.Contains(t, admin.get("/change", "Host", "other-site.test"), "403 ")
	check.Contains(t, unlisted.get("/read"), "401 ", "not that of any user")
	check.Contains(t, untrusted.get("/read"), "401 ", "not valid")
	check.Contains(t, admin.get("/change"), "200 by chief")

	// Settings for another listener must not open this one.
	for _, text := range []string{"", `listen: "127.0.0.2:1", $TLS`} {
		err := a.Update(check.Must(s.read(text)))
		check.Contains(t, fmt.Sprint(err), "needs a restart")
		check.Contains(t, anonymous.get("/read"), "401 ")
	}

	// A connection that is open loses its user when their authority is no longer trusted.
	s.files.CA = pki.NewAuthority().Write(s.dir, "other").CA
	newSettings := check.Must(s.read("$TLS, users: [" + chief + "]"))
	check.OK(t, a.Update(newSettings))
	check.Contains(t, admin.get("/change"), "401 ", "not valid")
	check.Contains(t, anonymous.get("/read", withToken...), "401 ")
}
