package msfctl

import (
	"bytes"
	"crypto/sha256"
	"encoding/json"
	"fmt"
	"io"
	"net/http"
	"net/http/httptest"
	"os"
	"os/exec"
	"path/filepath"
	"strconv"
	"strings"
	"testing"

	"github.com/spf13/cobra"
	"github.com/spf13/pflag"

	"github.com/msf-gateway/msf/internal/api"
	"github.com/msf-gateway/msf/internal/daemon"
	"github.com/msf-gateway/msf/test/check"
	"github.com/msf-gateway/msf/test/need"
	"github.com/msf-gateway/msf/tmgimap"
)

// These are the exit statuses.
const (
	success  = 0
	failure  = 1
	badUsage = 2
)

// run runs msfctl, checks its exit status, and returns its standard output and then its errors.
func run(t *testing.T, status int, args ...string) string {
	t.Helper()
	var out, stderr bytes.Buffer
	root := Command()
	root.SetOut(&out)
	root.SetErr(&stderr)
	root.SetArgs(append([]string{}, args...))
	got := daemon.Main(root)
	if got != status {
		t.Fatalf("%q: exit status %d, want %d:\n%s%s", args, got, status, &out, &stderr)
	}
	return out.String() + stderr.String()
}

// serve starts a test server, and points the commands that follow at it alone, for the API and for MB2.
func serve(t *testing.T, handler http.HandlerFunc) *httptest.Server {
	s := httptest.NewServer(handler)
	t.Cleanup(s.Close)
	t.Setenv("MSFCTL_SERVER", s.URL)
	t.Setenv("MSFCTL_CONNECT", "tcp://"+s.Listener.Addr().String())
	return s
}

func TestMapGoesBothWays(t *testing.T) {
	const want = "TMGI  000100-001-01\n" +
		"Hex   00010000F110\n" +
		"IPv4  (10.0.241.16, 232.0.1.0)\n" +
		"IPv6  (fd6d:6273::f110, ff3e::8000:100)\n"
	spellings := [][]string{
		{"00010000F110"},
		{"00010000f110"},
		{" 000100-001-01\r\n"},
		{"10.0.241.16", "232.0.1.0"},
		{"(10.0.241.16,", "232.0.1.0)"},
		{"10.0.241.16,232.0.1.0"},
		{"fd6d:6273::f110", "ff3e::8000:100"},
	}

	for _, args := range spellings {
		out := run(t, success, append([]string{"map"}, args...)...)
		check.Equal(t, fmt.Sprint(args), out, want)
	}

	out := run(t, success, "map", "--source", "001-01=192.0.2.7", "192.0.2.7", "232.171.205.239")
	check.Contains(t, out, "ABCDEF-001-01")

	var forms tmgiForms
	out = run(t, success, "--output", "json", "map", "--ipv4-prefix", "11.0.0.0/8", "000100-310-410")
	check.OK(t, json.Unmarshal([]byte(out), &forms))
	check.Equal(t, "the hex form", forms.Hex, "000100130014")
	check.Equal(t, "the IPv4 channel", fmt.Sprint(forms.IPv4), "{11.19.0.20 232.0.1.0}")
}

func FuzzMap(f *testing.F) {
	f.Add("(10.0.241.16, 232.0.1.0)")
	f.Add("00010000F110")
	f.Fuzz(func(t *testing.T, text string) {
		var m tmgimap.Mapping
		if tmgi, err := parseTMGIOrChannel(m, text); err == nil {
			check.Equal(t, "there and back", check.Must(parseTMGIOrChannel(m, m.IPv6(tmgi).String())), tmgi)
		}
	})
}

func TestBadUsageIsExplainedAndSendsNothing(t *testing.T) {
	serve(t, func(_ http.ResponseWriter, r *http.Request) { t.Errorf("%s was asked for", r.URL) })
	dir := t.TempDir()
	short := filepath.Join(dir, "short")
	check.OK(t, os.WriteFile(short, []byte("secret"), 0o600))
	mistakes := map[string]string{
		"":                                        "give a command",
		"stats":                                   "did you mean status?",
		"mb2 activat":                             "did you mean activate",
		"status now":                              `unexpected argument "now"`,
		"status -o yaml":                          "table, json",
		"status --server ftp://127.0.0.1":         "want a URL",
		"status --server u:secret@127.0.0.1":      "without a user name",
		"status --token-file " + short:            "20 to 1024",
		"status --token-file " + dir + "/secret":  "no such file",
		"status --ca " + short:                    "no PEM certificate",
		"status --cert " + short:                  "must be given together",
		"status --server ,":                       "want a URL",
		"reload --server 127.0.0.1:1,127.0.0.1:2": "one at a time",
		"bearers --health sick":                   "up, degraded",
		"bearers 123":                             "TMGI: ",
		"end 00010000F110":                        "FLOW is missing",
		"end 00010000F110 65536":                  "FLOW: ",
		"end 00010000F110/65536":                  "FLOW: ",
		"backup " + short:                         "is not a backup",
		"backup " + dir:                           "not a regular file",
		"map":                                     "give one TMGI",
		"map 232.0.1.0":                           "a source and a group",
		"map 10.0.241.16 239.0.1.0":               "239.0.1.0",
		"map 00010000F110 --source 1":             "PLMN=ADDRESS",
		"mb2 allocate":                            "--origin-host is missing",
		"mb2 allocate 4097":                       "4096",
		"mb2 allocate --origin-host as":           "--origin-realm",
		"mb2 release":                             "either TMGIs or --all",
		"mb2 release --all 00010000F110":          "either TMGIs or --all",
		"mb2 activate":                            "[sai cell]",
		"mb2 activate --cell A1":                  "a PLMN",
		"mb2 activate --start soon":               "want a time",
		"mb2 activate --bitrate 5Gbit/s":          "at most",
		"mb2 modify 00010000F110 1 --sai 1 --protected": "need --priority",
		"mb2 send 127.0.0.1":                            "ADDRESS: ",
	}

	for line, want := range mistakes {
		out := run(t, badUsage, strings.Fields(line)...)
		check.Contains(t, out, want)
		if strings.Contains(out, "secret") {
			t.Errorf("%s shows a secret: %s", line, out)
		}
	}
}

func TestATokenGoesOnlyWhereItIsSafe(t *testing.T) {
	const token = "0123456789abcdefghijklmn"
	file := filepath.Join(t.TempDir(), "token")
	check.OK(t, os.WriteFile(file, []byte("\ufeff"+token+"\r\n"), 0o600))
	serve(t, func(w http.ResponseWriter, r *http.Request) {
		if r.URL.Path != api.Root+"/status" || r.Header.Get("Authorization") != "Bearer "+token {
			t.Errorf("%s was asked for, with %q", r.URL, r.Header)
		}
		http.Redirect(w, r, "/elsewhere", http.StatusTemporaryRedirect)
	})
	check.Contains(t, run(t, failure, "status", "--token-file", file), "status 307")

	// Building the clients sends nothing.
	overHTTP := &tool{server: "127.0.0.1:1,http://msfc.example.net", tokenFile: file}
	_, err := overHTTP.newCluster()
	check.Contains(t, fmt.Sprint(err), "only over https")
}

func TestListsReadAllPagesAndEscapeControls(t *testing.T) {
	const total = 2500
	serve(t, func(w http.ResponseWriter, r *http.Request) {
		after, _ := strconv.Atoi(r.FormValue("after"))
		page := api.Page[api.Peer]{Total: total}
		end := min(after+check.Must(strconv.Atoi(r.FormValue("limit"))), total)
		for i := after; i < end; i++ {
			page.Items = append(page.Items, api.Peer{
				Host:    fmt.Sprint("as", i),
				State:   r.FormValue("state"),
				Address: "\x1b[2J\t\n\u009b\u202eé",
			})
		}
		if end < total {
			page.Next = fmt.Sprint(end)
		}
		_ = json.NewEncoder(w).Encode(page)
	})

	var peers []api.Peer
	out := run(t, success, "peers", "-o", "json", "--state", "Connected")
	check.OK(t, json.Unmarshal([]byte(out), &peers))
	check.Equal(t, "the number of peers", len(peers), total)
	check.Equal(t, "the last host", peers[total-1].Host, "as2499")
	check.Equal(t, "the filter on the last page", peers[total-1].State, "connected")

	out = run(t, success, "peers", "--limit", "1200")
	check.Contains(t, out, `\x1b[2J\t\n\u009b\u202eé`, "1200 of 2500 are shown")
	check.Equal(t, "lines", strings.Count(out, "\n"), 1+1200+1)
	check.Contains(t, run(t, success, cobra.ShellCompRequestCmd, "bearers", "--peer", "as"), "as0\nas1\n")
}

func TestATypoInAFilterIsAnError(t *testing.T) {
	serve(t, func(w http.ResponseWriter, r *http.Request) {
		items := map[string]string{
			"/peers":       `{"host": "as1"}`,
			"/targets":     `{"name": "upf-a"}`,
			"/user-planes": `{"name": "127.0.0.2:8805"}`,
		}
		_, _ = fmt.Fprintf(w, `{"items": [%s]}`, items[strings.TrimPrefix(r.URL.Path, api.Root)])
	})

	knownNames := []string{"--peer=AS1", "--target=upf-a", "--user-plane=127.0.0.2", "--user-plane=127.0.0.2:8805"}
	for _, known := range knownNames {
		check.Equal(t, known, run(t, success, "bearers", "-o", "json", known), "[]\n")
	}

	typos := map[string]string{"peer": "as9", "target": "upf", "user-plane": "127.0.0.3"}
	for flag, typo := range typos {
		out := run(t, failure, "bearers", "--"+flag, typo)
		check.Contains(t, out, fmt.Sprintf("there is no %q; see msfctl %ss", typo, flag))
	}
}

func TestAServerThatFailsIsNamed(t *testing.T) {
	s := serve(t, func(w http.ResponseWriter, r *http.Request) {
		switch r.URL.Path {
		case api.Root + "/status":
			<-r.Context().Done()
		case api.Root + "/peers":
			_, _ = io.WriteString(w, `{"items": [`)
		case api.Root + "/targets":
			_, _ = io.WriteString(w, `{"next": "again"}`)
		case api.Root + "/events/stream":
			_, _ = io.WriteString(w, ":\n\nid: 1\ndata: {\"kind\": \"notice\", \"text\": \"hello\"}\n\n")
		default:
			http.NotFound(w, r)
		}
	})

	check.Contains(t, run(t, failure, "status", "--timeout", "50ms"), "no answer within 50ms")
	check.Contains(t, run(t, failure, "peers"), "unreadable answer")
	check.Contains(t, run(t, failure, "targets"), "the same page again")
	check.Contains(t, run(t, failure, "tmgis"), "status 404, which is not from msfc's API")
	check.Contains(t, run(t, failure, "events", "-f"), "hello", "the stream has ended")

	s.Close()
	check.Contains(t, run(t, failure, "status"), "is msfc running")
}

func TestOfSeveralServersTheLeaderIsUsed(t *testing.T) {
	s := serve(t, func(w http.ResponseWriter, r *http.Request) {
		name, route, _ := strings.Cut(r.URL.Path[1:], api.Root)
		switch {
		case name == "hung":
			<-r.Context().Done()
		case name == "broken":
			http.NotFound(w, r)
		case route == "/status":
			_, _ = fmt.Fprintf(w, `{"host": "%s.example.net", "role": %[1]q}`, name)
		case name == api.Standby:
			daemon.Refuse(w, http.StatusServiceUnavailable, "none leads")
		default:
			_, _ = io.WriteString(w, `{"items": [{"host": "as1"}]}`)
		}
	})
	servers := func(names ...string) string { return "--server=" + s.URL + "/" + strings.Join(names, ", "+s.URL+"/") }

	// The test would time out if the one that hangs were waited for.
	out := run(t, success, "peers", "--timeout=1h", servers("hung", "broken", "standby", "leader"))
	check.Contains(t, out, "as1")
	out = run(t, success, cobra.ShellCompRequestCmd, servers("standby", "leader"), "bearers", "--peer", "")
	check.Contains(t, out, "as1\n")

	out = run(t, success, "status", servers("broken", "standby"))
	check.Contains(t, out, "standby.example.net", "none is known")
	out = run(t, failure, "peers", servers("broken", "standby"))
	check.Contains(t, out, "none leads")

	out = run(t, failure, "peers", "--timeout=1s", servers("broken", "hung"))
	check.Contains(t, out, "/broken: ", "/hung: no answer")
}

func TestABackupIsWrittenWholeOrNotAtAll(t *testing.T) {
	content := strings.Repeat("state", 100_000)
	dir := t.TempDir()
	file := filepath.Join(dir, "backup")
	sum := sha256.Sum256([]byte(content))
	check.OK(t, os.WriteFile(file, []byte(backupPrefix+"old"), 0o644))
	serve(t, func(w http.ResponseWriter, r *http.Request) {
		w.Header().Set(api.DigestHeader, api.Digest(sum[:]))
		fault, _, _ := strings.Cut(r.URL.Path[1:], "/")
		if fault == "cut" {
			w.Header().Set("Content-Length", fmt.Sprint(len(content)))
		}
		_, _ = io.WriteString(w, content[:400_000])
		switch fault {
		case "stalled":
			<-r.Context().Done()
		case "api": // The URL has no prefix, so there is no fault.
			_, _ = io.WriteString(w, content[400_000:])
		}
	})

	faults := map[string]string{
		"cut":     "cut off after 400000 bytes",
		"short":   "do not match the server's digest",
		"stalled": "no answer within",
	}
	for fault, want := range faults {
		timeout := "1m"
		if fault == "stalled" {
			timeout = "100ms"
		}
		server := os.Getenv("MSFCTL_SERVER") + "/" + fault
		out := run(t, failure, "backup", file, "--timeout", timeout, "--server", server)

		check.Contains(t, out, "was not written", want)
		check.Equal(t, "the files that are left", len(check.Must(os.ReadDir(dir))), 1)
		check.Equal(t, "the earlier backup", string(check.Must(os.ReadFile(file))), backupPrefix+"old")
	}

	check.Contains(t, run(t, success, "backup", file, "-o", "json"), fmt.Sprintf("%x", sum))
	check.Equal(t, "the file", string(check.Must(os.ReadFile(file))) == content, true)
	check.Equal(t, "its mode", check.Must(os.Stat(file)).Mode(), 0o600)
}

func TestCompletionIsAScriptThatBashReads(t *testing.T) {
	bash := exec.CommandContext(t.Context(), need.Program(t, "bash"))
	bash.Stdin = strings.NewReader(run(t, success, "completion", "bash") + "complete -p msfctl\n")
	check.Contains(t, string(check.Must(bash.Output())), "__start_msfctl")
	check.Contains(t, run(t, success, cobra.ShellCompRequestCmd, "mb2", "de"), "deactivate")
	check.Contains(t, run(t, success, cobra.ShellCompRequestCmd, "bearers", "--network", ""), "lte\n5g\nboth\n")
}

func TestTheManualHasEveryCommandAndFlag(t *testing.T) {
	path := filepath.Join(need.Root(), "docs", "reference", "msfctl.md")
	manual := string(check.Must(os.ReadFile(path)))

	var walk func(*cobra.Command)
	walk = func(cmd *cobra.Command) {
		cmd.LocalFlags().VisitAll(func(f *pflag.Flag) { check.Contains(t, manual, "--"+f.Name) })
		for _, sub := range cmd.Commands() {
			check.Contains(t, manual, "`"+strings.TrimPrefix(sub.CommandPath(), "msfctl "))
			walk(sub)
		}
	}
	walk(Command())
}

func TestARedirectBecomesAConnectAddress(t *testing.T) {
	addressByURI := map[string]string{
		"aaa://b.example.net:3868;transport=tcp": "tcp://b.example.net:3868",
		"aaa://b:1;transport=sctp":               "sctp://b:1",
		"aaas://b:5868;transport=tcp":            "tls://b:5868",
	}
	for uri, want := range addressByURI {
		check.Equal(t, uri, connectAddress(uri), want)
	}
}
