package alarm

import (
	"context"
	"crypto/tls"
	"errors"
	"fmt"
	"io"
	"log"
	"net/http"
	"net/http/httptest"
	"strconv"
	"strings"
	"testing"
	"time"

	"github.com/msf-gateway/msf/internal/api"
	"github.com/msf-gateway/msf/internal/certs"
	"github.com/msf-gateway/msf/test/check"
	"github.com/msf-gateway/msf/test/pki"
)

func exampleNotification() api.AlarmNotification {
	return api.AlarmNotification{
		State: api.AlarmRaised,
		Alarm: api.Alarm{
			ID:          "00000000000000a1",
			Kind:        "target",
			Severity:    api.SeverityMajor,
			Subject:     "upf-é",
			Cause:       "no_neighbour",
			Text:        "one\nline",
			Remedy:      "mend it",
			Since:       time.Date(2026, 3, 4, 5, 6, 7, 0, time.UTC),
			Occurrences: 2,
			Bearers:     50_000,
		},
		Host:     "msfc.example.net",
		Sequence: 1_800_000_000_000_000,
	}
}

func webhookFor(t *testing.T, value string) *webhook {
	settings, err := parseSettings(t, "webhook: "+value)
	check.OK(t, err)
	return settings.webhook
}

func TestAWebhookPostsJSONWithItsTokenAndCertificate(t *testing.T) {
	authority := pki.NewAuthority()
	requests := make(chan string, 1)
	server := httptest.NewUnstartedServer(http.HandlerFunc(func(_ http.ResponseWriter, r *http.Request) {
		requests <- fmt.Sprintln(r.Method, r.URL, r.Header["Content-Type"], r.Header["Authorization"],
			r.TLS.PeerCertificates[0].DNSNames, string(check.Must(io.ReadAll(r.Body))))
	}))
	server.TLS = certs.ForServer(authority.Config("noc.example.net"))
	server.Config.ErrorLog = log.New(t.Output(), "", 0)
	server.StartTLS()
	defer server.Close()

	err := webhookFor(t, server.URL).send(t.Context(), exampleNotification())
	_, isUntrusted := errors.AsType[*tls.CertificateVerificationError](err)
	check.Equal(t, "without the authority, the server is not trusted", isUntrusted, true)

	files := authority.Write(t.TempDir(), "msfc.example.net")
	section := strings.Replace(files.YAML(), "{", "{server_name: noc.example.net, ", 1)
	hook := webhookFor(t, fmt.Sprintf("{url: '%s/msf?a=b', token_file: password, tls: %s}", server.URL, section))
	check.OK(t, hook.send(t.Context(), exampleNotification()))
	check.Equal(t, "the request", <-requests, "POST /msf?a=b [application/json] [Bearer "+password+"] "+
		`[msfc.example.net] {"state":"raised","id":"00000000000000a1","kind":"target","severity":"major",`+
		`"subject":"upf-é","cause":"no_neighbour","text":"one\nline","remedy":"mend it",`+
		`"since":"2026-03-04T05:06:07Z","occurrences":2,"bearers":50000,`+
		`"host":"msfc.example.net","sequence":1800000000000000}`+"\n")
}

func TestAWebhookThatFailsIsExplainedWithoutItsSecrets(t *testing.T) {
	server := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		user, secret, _ := r.BasicAuth()
		check.Equal(t, "the request", user+":"+secret+r.URL.Path, "u:s3cret/s3cret")
		w.Header().Set("Location", "/elsewhere")
		w.WriteHeader(check.Must(strconv.Atoi(r.URL.RawQuery)))
	}))
	defer server.Close()
	outcome := func(ctx context.Context, status int) string {
		hook := webhookFor(t, fmt.Sprintf("http://u:s3cret@%s/s3cret?%d", server.Listener.Addr(), status))
		text := fmt.Sprint(hook, ": ", hook.send(ctx, exampleNotification()))
		return strings.TrimPrefix(text, "the webhook at "+server.URL+": ")
	}

	outcomes := map[int]string{
		204: "<nil>",
		307: "it answers 307 Temporary Redirect, and msfc follows no redirect; give the final URL",
		400: "it rejects the notification with 400 Bad Request",
		401: "it answers 401 Unauthorized",
		503: "it answers 503 Service Unavailable",
	}
	for status, want := range outcomes {
		check.Equal(t, "the outcome", outcome(t.Context(), status), want)
	}
	ended, cancel := context.WithCancel(t.Context())
	cancel()
	check.Equal(t, "an error of the client", outcome(ended, 200), "context canceled")
}
