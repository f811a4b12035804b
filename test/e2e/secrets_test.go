package e2e

import (
	"encoding/base64"
	"encoding/hex"
	"encoding/json"
	"fmt"
	"io"
	"net"
	"net/http"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"strings"
	"sync"
	"testing"

	"go.etcd.io/bbolt"

	"github.com/msf-gateway/msf/msfc/mb2"
	"github.com/msf-gateway/msf/test/check"
	"github.com/msf-gateway/msf/test/lab"
	"github.com/msf-gateway/msf/test/pki"
	"github.com/msf-gateway/msf/test/standin"
	"github.com/msf-gateway/msf/tmgimap"
)

func lacks(t *testing.T, where, text string, secrets map[string]string) {
	t.Helper()
	for secret, what := range secrets {
		i := strings.Index(text, secret)
		if i >= 0 {
			t.Errorf("%s shows %s: %s", where, what, text[max(i-200, 0):i+len(secret)])
		}
	}
}

func TestCheckRepeatsNoSecret(t *testing.T) {
	t.Parallel()
	const secret = "hunter2Zq"
	files := pki.NewAuthority().Write(t.TempDir(), "a")
	key := string(check.Must(os.ReadFile(files.Key)))
	secrets := map[string]string{secret: "the password", strings.Split(key, "\n")[2][:24]: "the key"}
	core := func(keys string) string { return "targets: [{name: a, type: nef, " + keys + "}]" }
	for _, text := range []string{
		core("url: 'https://me:$S@core'"), core("url: 'ftp://me:$S@core'"), core("url: 'https://me:$S/x y@core'"), core("url: 'https://me:1/$S@core'"),
		core("url: 'me:$S@core'"), core("url: 'https://$S@core'"), core("oauth2: {url: 'https://core/token?key=$S'}"),
		core("oauth2: {client_secret: $S}"), core("oauth2: {client_secret:$S}"), core("oauth2: {client_secret_file: $S}"), core("oauth2: {client_secret_file:$S, client_secret_file:$S}"),
		core("oauth2: {client_secret: *$S}"), core("oauth2: {client_secret: @$S}"), core("oauth2: {client_secret: '$S}"), core(`oauth2: {client_secret: "\$S"}`), core("oauth2: {client_secret: !$S x}"),
		"nrf: {url: 'http://me:$S@nrf'}", "state: {etcd: {endpoints: 'https://me:$S@etcd'}}", "state: {etcd: {password: $S}}", "diameter: {peers: {connect: 'tcp://me:$S@as'}}",
		"admin: {users: [{token_file: $S}, {token: $S}]}", fmt.Sprintf("admin: {users: [{token_file: %q}]}", writeFile(t, "short", []byte(secret))),
		fmt.Sprintf("admin: {tls: {key: %q, cert: %[1]q, ca: %[1]q}}", key), fmt.Sprintf("admin: {tls: {key: %q, cert: %q, ca: %[2]q}}", files.Cert, files.Key),
		fmt.Sprintf("areas_file: %q", files.Key), key, secret,
	} {
		cmd := exec.CommandContext(t.Context(), filepath.Join(binDir, "msfc"), "check", "--config", writeFile(t, "c.yaml", []byte(strings.ReplaceAll(text, "$S", secret))))
		output, _ := cmd.CombinedOutput()
		check.Equal(t, "the exit status for "+text, cmd.ProcessState.ExitCode(), 2)
		lacks(t, "check", string(output), secrets)
	}
}

// gossip is a token server, and a core that refuses each request by quoting it.
type gossip struct {
	mu      sync.Mutex
	secrets map[string]string
	refuse  bool
}

var callbackSecret = regexp.MustCompile(`/msf-notify/v1/\w+/(\w+)`)

func (g *gossip) observe(r *http.Request, body []byte) (quoted string) {
	g.mu.Lock()
	defer g.mu.Unlock()
	for _, match := range callbackSecret.FindAllSubmatch(body, -1) {
		g.secrets[string(match[1])], quoted = "a callback", string(match[0])
	}
	return quoted + " " + r.Header.Get("Authorization")
}

func (g *gossip) ServeHTTP(w http.ResponseWriter, r *http.Request) {
	body, _ := io.ReadAll(r.Body) // What has come is enough.
	answer := map[string]string{"detail": "will not take " + g.observe(r, body)}
	status := http.StatusForbidden
	g.mu.Lock()
	defer g.mu.Unlock()
	_, password, _ := r.BasicAuth()
	if r.URL.Path == "/token" && g.refuse {
		answer = map[string]string{"error": "bad " + password, "error_description": r.Header.Get("Authorization")}
	} else if r.URL.Path == "/token" {
		answer = map[string]string{"access_token": "access.token-1", "token_type": "Bearer"}
		status = http.StatusOK
	}
	w.Header().Set("Content-Type", "application/json")
	w.WriteHeader(status)
	_ = json.NewEncoder(w).Encode(answer) // msfc may have gone.
}

func TestNoSecretIsLoggedOrServed(t *testing.T) {
	r := newRig(t)
	const password = "client-password-1"
	g := &gossip{secrets: map[string]string{password: "the OAuth secret", base64.StdEncoding.EncodeToString([]byte("msf:" + password)): "its header", "access.token-1": "the token"}}
	core := check.Must(r.AddFiveG(standin.Options{Observe: func(r *http.Request, body []byte) { g.observe(r, body) }}))
	server := &http.Server{Handler: g, Protocols: new(http.Protocols)}
	server.Protocols.SetHTTP1(true)
	server.Protocols.SetUnencryptedHTTP2(true)
	var serving sync.WaitGroup
	check.OK(t, core.CoreHost.Do(func() error {
		listener, err := net.ListenTCP("tcp", net.TCPAddrFromAddrPort(core.CoreHost.At(7000)))
		serving.Go(func() { _ = server.Serve(listener) }) // It ends with an error.
		return err
	}))
	t.Cleanup(func() { check.OK(t, server.Close()); serving.Wait() })
	files := pki.NewAuthority().Write(t.TempDir(), lab.GatewayHost)
	g.secrets[strings.Split(string(check.Must(os.ReadFile(files.Key))), "\n")[2][:24]] = "the key"
	targets := func(scope string) string {
		return fmt.Sprintf(`[{name: core, type: nef, url: %q, sais: 1},
			{name: gossip, type: mb-smf, url: "http://%s", oauth2: {url: "http://%[2]s/token", scope: %s, client_id: msf, client_secret_file: %q}}]`,
			core.URL, core.CoreHost.At(7000), scope, writeFile(t, "secret", []byte(password+"\r\n")))
	}
	r.MSFC.Flags = []string{"--log-level", "debug", "--log-format", "json"}
	as := r.set("targets", targets("one"), "tmgi.source", "core", "diameter.tls", files.YAML()).start().connect(as1)
	b := as.up(1)
	check.Equal(t, "a bearer that only the gossip serves", as.result(lab.VoiceBearer(2)) == mb2.BearerSuccess, false)
	shown := r.pages(b.TMGI)
	g.mu.Lock()
	g.refuse = true
	g.mu.Unlock()
	r.reloaded("targets", targets("two"))
	as.result(lab.VoiceBearer(2))
	r.refused("nrf.url", "'http://me:"+password+"@nrf'")
	shown += r.pages(b.TMGI)
	check.OK(t, r.MSFC.Stop())

	state := check.Close(t, check.Must(bbolt.Open(filepath.Join(r.MSFC.StateDir(), "state.db"), 0, &bbolt.Options{ReadOnly: true})))
	g.mu.Lock()
	defer g.mu.Unlock()
	check.OK(t, state.View(func(tx *bbolt.Tx) error {
		seed := tx.Bucket([]byte("meta")).Get([]byte("seed"))
		g.secrets[string(seed)], g.secrets[hex.EncodeToString(seed)] = "the seed", "the seed"
		return nil
	}))
	check.Contains(t, fmt.Sprint(g.secrets), "a callback")
	log := r.MSFC.Log()
	check.Contains(t, log, "will not take /msf-notify/v1/sessions/… Bearer …", `bad …`, `"peer":"as1.example.net","tmgi":"`+b.TMGI.String()+`","flow":1`)
	for line := range strings.Lines(log) {
		check.Equal(t, "JSON: "+line, json.Valid([]byte(line)), true)
	}
	lacks(t, "the log", log+r.MSFU.Log(), g.secrets)
	check.Contains(t, shown, "will not take", "cannot hold a user name or password")
	lacks(t, "the API", shown, g.secrets)
}

// pages returns all that a reader of the API is shown.
func (r *rig) pages(tmgi tmgimap.TMGI) (all string) {
	r.Helper()
	for _, path := range []string{"status", "peers", "tmgis", "bearers", "targets", "user-planes", "events", "tmgis/$T", "tmgis/$T/diagnosis", "bearers/$T/1"} {
		page, err := r.MSFC.Get(r.Context(), "/api/v1/"+strings.ReplaceAll(path, "$T", tmgi.String()))
		check.OK(r, err)
		all += page
	}
	report, err := r.MSFC.Ctl(r.Context(), "reload")
	return fmt.Sprint(all, check.Must(r.MSFC.Get(r.Context(), "/metrics")), report, err)
}
