package e2e

import (
	"bytes"
	"encoding/base64"
	"encoding/hex"
	"encoding/json"
	"fmt"
	"io"
	"net"
	"net/http"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"testing"

	"go.etcd.io/bbolt"

	"github.com/msf-gateway/msf/msfc/mb2"
	"github.com/msf-gateway/msf/test/check"
	"github.com/msf-gateway/msf/test/lab"
	"github.com/msf-gateway/msf/test/pki"
	"github.com/msf-gateway/msf/test/standin"
	"github.com/msf-gateway/msf/tmgimap"
)

// secrets maps each text that must not be shown to a description of it.
type secrets map[string]string

func expectNoSecret(t *testing.T, where, text string, all secrets) {
	t.Helper()
	for secret, description := range all {
		i := strings.Index(text, secret)
		if i >= 0 {
			t.Errorf("%s shows %s: %s", where, description, text[max(i-200, 0):i+len(secret)])
		}
	}
}

// partOfKey returns some characters from the body of a PEM file.
func partOfKey(path string) string {
	lines := strings.Split(readFile(path), "\n")
	return lines[2][:24]
}

func TestCheckRepeatsNoSecret(t *testing.T) {
	t.Parallel()
	const password = "hunter2Zq"
	files := pki.NewAuthority().Write(t.TempDir(), "a")
	key := readFile(files.Key)
	core := func(keys string) string { return "targets: [{name: a, type: nef, " + keys + "}]" }

	// Each file has a mistake, and a secret near it. $S stands for the password.
	configs := []string{
		core("url: 'https://me:$S@core'"),
		core("url: 'ftp://me:$S@core'"),
		core("url: 'https://me:$S/x y@core'"),
		core("url: 'https://me:1/$S@core'"),
		core("url: 'me:$S@core'"),
		core("url: 'https://$S@core'"),
		core("oauth2: {url: 'https://core/token?key=$S'}"),
		core("oauth2: {client_secret: $S}"),
		core("oauth2: {client_secret:$S}"),
		core("oauth2: {client_secret_file: $S}"),
		core("oauth2: {client_secret_file:$S, client_secret_file:$S}"),
		core("oauth2: {client_secret: *$S}"),
		core("oauth2: {client_secret: @$S}"),
		core("oauth2: {client_secret: '$S}"),
		core(`oauth2: {client_secret: "\$S"}`),
		core("oauth2: {client_secret: !$S x}"),
		"nrf: {url: 'http://me:$S@nrf'}",
		"state: {etcd: {endpoints: 'https://me:$S@etcd'}}",
		"state: {etcd: {password: $S}}",
		"diameter: {peers: {connect: 'tcp://me:$S@as'}}",
		"admin: {users: [{token_file: $S}, {token: $S}]}",
		fmt.Sprintf("admin: {users: [{token_file: %q}]}", writeTempFile(t, "short", password)),
		fmt.Sprintf("admin: {tls: {key: %q, cert: %[1]q, ca: %[1]q}}", key),
		fmt.Sprintf("admin: {tls: {key: %q, cert: %q, ca: %[2]q}}", files.Cert, files.Key),
		fmt.Sprintf("areas_file: %q", files.Key),
		key,
		password,
	}
	hidden := secrets{password: "the password", partOfKey(files.Key): "the key"}
	for _, config := range configs {
		t.Log(config)
		path := writeTempFile(t, "msfc.yaml", strings.ReplaceAll(config, "$S", password))
		expectNoSecret(t, "msfc check", expectUsageError(t, "msfc", "check", "--config", path), hidden)
	}
}

const accessToken = "access.token-1"

// quotingServer is an OAuth token server, and a core that refuses each request and quotes its secrets in the refusal.
type quotingServer struct {
	refusesTokens atomic.Bool

	mu sync.Mutex
	// callbackSecrets are the secret parts of the notification URIs that msfc has sent.
	callbackSecrets []string
}

var callbackPath = regexp.MustCompile(`/msf-notify/v1/\w+/(\w+)`)

// noteCallbacks records the secrets of the notification URIs in a request, and returns the path of the last.
func (s *quotingServer) noteCallbacks(body []byte) (path string) {
	s.mu.Lock()
	defer s.mu.Unlock()
	for _, match := range callbackPath.FindAllStringSubmatch(string(body), -1) {
		path = match[0]
		s.callbackSecrets = append(s.callbackSecrets, match[1])
	}
	return path
}

func (s *quotingServer) seenCallbackSecrets() []string {
	s.mu.Lock()
	defer s.mu.Unlock()
	return slices.Clone(s.callbackSecrets)
}

func (s *quotingServer) ServeHTTP(w http.ResponseWriter, request *http.Request) {
	body, _ := io.ReadAll(request.Body) // What has come is enough.
	callback := s.noteCallbacks(body)
	authorization := request.Header.Get("Authorization")

	status := http.StatusForbidden
	var answer map[string]string
	switch {
	case request.URL.Path != "/token":
		answer = map[string]string{"detail": "will not take " + callback + " " + authorization}
	case s.refusesTokens.Load():
		_, password, _ := request.BasicAuth()
		answer = map[string]string{"error": "bad " + password, "error_description": authorization}
	default:
		status = http.StatusOK
		answer = map[string]string{"access_token": accessToken, "token_type": "Bearer"}
	}
	w.Header().Set("Content-Type", "application/json")
	w.WriteHeader(status)
	_ = json.NewEncoder(w).Encode(answer) // msfc may have gone.
}

// serve runs the server until the test ends.
func (s *quotingServer) serve(t *testing.T, listener net.Listener) {
	server := &http.Server{Handler: s, Protocols: new(http.Protocols)}
	server.Protocols.SetHTTP1(true)
	server.Protocols.SetUnencryptedHTTP2(true)
	var serving sync.WaitGroup
	serving.Go(func() { _ = server.Serve(listener) }) // It always ends with an error.
	t.Cleanup(serving.Wait)
	check.Close(t, server)
}

func TestNoSecretIsLoggedOrServed(t *testing.T) {
	const password = "client-password-1"
	r := newRig(t)
	quoting := &quotingServer{}
	observe := func(_ *http.Request, body []byte) { quoting.noteCallbacks(body) }
	core := check.Must(r.AddFiveG(standin.Options{Observe: observe}))
	listener := listenTCP(t, core.CoreHost, 7000)
	quoting.serve(t, listener)
	files := pki.NewAuthority().Write(t.TempDir(), lab.GatewayHost)
	passwordFile := writeTempFile(t, "secret", password+"\r\n")
	// A new scope makes msfc ask for a new token.
	setTargets := func(scope string) {
		oauth2 := fmt.Sprintf(`{url: "http://%s/token", scope: %s, client_id: msf, client_secret_file: %q}`,
			listener.Addr(), scope, passwordFile)
		r.setList("targets",
			fmt.Sprintf("{name: core, type: nef, url: %q, sais: 1}", core.URL),
			fmt.Sprintf(`{name: quoting, type: mb-smf, url: "http://%s", oauth2: %s}`, listener.Addr(), oauth2))
	}
	setTargets("one")
	r.set("tmgi.source", "core")
	r.set("diameter.tls", files.YAML())
	r.MSFC.Flags = []string{"--log-level", "debug", "--log-format", "json"}

	as := r.startAndConnect()
	bearer := as.activate(1)
	if as.tryActivate(2) == mb2.BearerSuccess {
		t.Fatal("a bearer that only the quoting server serves was activated")
	}
	served := r.readEveryPage(bearer.TMGI)

	quoting.refusesTokens.Store(true)
	setTargets("two")
	r.reload(r.MSFC)
	as.tryActivate(2)
	r.set("nrf.url", "'http://me:"+password+"@nrf'")
	r.expectReloadRefused()
	served += r.readEveryPage(bearer.TMGI)
	check.OK(t, r.MSFC.Stop())

	seed := r.readStoredSeed()
	basicAuth := base64.StdEncoding.EncodeToString([]byte("msf:" + password))
	hidden := secrets{
		password:                 "the OAuth secret",
		basicAuth:                "the OAuth secret's header",
		accessToken:              "the token",
		partOfKey(files.Key):     "the key",
		string(seed):             "the seed",
		hex.EncodeToString(seed): "the seed",
	}
	callbackSecrets := quoting.seenCallbackSecrets()
	check.Equal(t, "msfc has sent notification URIs", len(callbackSecrets) > 0, true)
	for _, secret := range callbackSecrets {
		hidden[secret] = "a notification URI"
	}

	log := r.MSFC.Log()
	check.Contains(t, log, "will not take /msf-notify/v1/sessions/… Bearer …", "bad …",
		fmt.Sprintf(`"peer":"as1.example.net","tmgi":"%s","flow":1`, bearer.TMGI))
	for line := range strings.Lines(log) {
		check.Equal(t, "JSON: "+line, json.Valid([]byte(line)), true)
	}
	expectNoSecret(t, "the log", log+r.MSFU.Log(), hidden)
	check.Contains(t, served, "will not take", "cannot hold a user name or password")
	expectNoSecret(t, "the API", served, hidden)
}

// readStoredSeed returns the secret from which msfc derives its notification URIs. msfc must have stopped.
func (r *rig) readStoredSeed() []byte {
	path := filepath.Join(r.MSFC.StateDir(), "state.db")
	state := check.Must(bbolt.Open(path, 0, &bbolt.Options{ReadOnly: true}))
	defer state.Close()
	var seed []byte
	err := state.View(func(tx *bbolt.Tx) error {
		seed = bytes.Clone(tx.Bucket([]byte("meta")).Get([]byte("seed")))
		return nil
	})
	check.OK(r, err)
	return seed
}

// readEveryPage returns all that a user of the API is shown, with the report of a reload.
func (r *rig) readEveryPage(tmgi tmgimap.TMGI) string {
	r.Helper()
	paths := []string{
		"status", "peers", "tmgis", "bearers", "targets", "user-planes", "events",
		fmt.Sprintf("tmgis/%s", tmgi), fmt.Sprintf("tmgis/%s/diagnosis", tmgi), fmt.Sprintf("bearers/%s/1", tmgi),
	}
	var pages string
	for _, path := range paths {
		page, err := r.MSFC.Get(r.Context(), "/api/v1/"+path)
		check.OK(r, err)
		pages += page
	}
	report, refusal := r.MSFC.Ctl(r.Context(), "reload")
	metrics := check.Must(r.MSFC.Get(r.Context(), "/metrics"))
	return fmt.Sprint(pages, metrics, report, refusal)
}
