package core

import (
	"cmp"
	"encoding/json"
	"fmt"
	"io"
	"log/slog"
	"net/http"
	"net/http/httptest"
	"net/url"
	"regexp"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/msf-gateway/msf/msfc/internal/area"
	"github.com/msf-gateway/msf/msfc/internal/model"
	"github.com/msf-gateway/msf/msfc/internal/target"
	"github.com/msf-gateway/msf/test/check"
	"github.com/msf-gateway/msf/test/need"
	"github.com/msf-gateway/msf/test/standin"
	"github.com/msf-gateway/msf/tmgimap"
)

// exchange is a request to a real core, and its answer.
type exchange struct {
	Name, Method, Path, Body, RespBody string
	Status                             int
	RespHeaders                        map[string]string
	CurlError                          string
}

// player is a target whose core gives one answer to one kind of request.
type player struct {
	*Target
	deletes atomic.Int32
}

func play(tb testing.TB, e *exchange, o TargetOptions) *player {
	p := &player{}
	server := httptest.NewUnstartedServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		if r.Method != e.Method || strings.Contains(r.URL.Path, "/subscriptions") != strings.Contains(e.Path, "/subscriptions") || r.URL.Path[:9] != e.Path[:9] {
			if r.Method == http.MethodDelete {
				p.deletes.Add(1)
			}
			w.WriteHeader(http.StatusNoContent)
			return
		}
		w.Header().Set("Location", strings.Replace(e.RespHeaders["location"], "127.0.0.4:7777", r.Host, 1))
		w.WriteHeader(e.Status)
		// Only the day is changed, so that nothing has expired.
		_, _ = io.WriteString(w, strings.ReplaceAll(e.RespBody, "2026-12-21T", time.Now().UTC().AddDate(0, 0, 2).Format("2006-01-02T")))
		if e.CurlError != "" {
			_ = http.NewResponseController(w).Flush()
			panic(http.ErrAbortHandler)
		}
	}))
	server.Config.Protocols = new(http.Protocols)
	server.Config.Protocols.SetUnencryptedHTTP2(true)
	server.Start()
	tb.Cleanup(server.Close)
	options := Options{Endpoint: Endpoint{Off: true}, Areas: table(), Environment: target.Environment{Log: slog.New(slog.DiscardHandler)}}
	o.Name = "core"
	o.Timeout = check.Patience
	if strings.HasPrefix(e.Path, "/nnrf") {
		options.NRF.URL = check.Must(url.Parse(server.URL))
	} else {
		o.Client.URL = check.Must(url.Parse(server.URL))
	}
	options.Targets = []TargetOptions{o}
	cores := check.Must(Open(tb.Context(), options))
	tb.Cleanup(cores.Close)
	p.Target = cores.targets[0]
	return p
}

// outcomeOf names an error by what the AS would be told.
func outcomeOf(err error) string {
	if err == nil {
		return "ok"
	}
	return cmp.Or(strings.TrimSuffix(fmt.Sprint(reasonOf(err)), "<nil>"), "system error")
}

var serviceIDs = regexp.MustCompile(`"mbsServiceId":\s*"([0-9A-F]{6})"`)

func tmgisIn(text string) (tmgis []tmgimap.TMGI) {
	for _, match := range serviceIDs.FindAllStringSubmatch(text, -1) {
		tmgis = append(tmgis, check.Must(tmgimap.Parse(match[1]+"-001-01")))
	}
	return tmgis
}

// replay makes the call to which an answer belongs, and says what came of it.
func replay(t *testing.T, e exchange) string {
	tmgi := append(tmgisIn(e.RespBody), check.Must(tmgimap.Parse("000A00-001-01")))[0]
	b := model.Bearer{ID: model.ID{TMGI: tmgi}, QoS: voice, Area: area.Area{SAIs: []uint16{1}}}
	leg := model.Leg{}
	o := TargetOptions{Exit: model.Exit{Interface: "n6", Mapped: true}, BySSM: strings.Contains(e.Name, "ssm-id")}
	if strings.Contains(e.Name, "ingress-tunnel") {
		o.Exit = model.Exit{}
	}
	p := play(t, &e, o)
	onTMGI := strings.HasPrefix(e.Path, "/nmbsmf-tmgi")
	switch {
	case e.Method == http.MethodGet:
		_, err := p.Allocate(t.Context(), 1)
		check.Contains(t, err.Error(), "the NRF lists no MB_SMF")
		return outcomeOf(err)
	case onTMGI && e.Method == http.MethodDelete:
		p.Hold(tmgi)
		return outcomeOf(p.Release(t.Context(), tmgi))
	case onTMGI && strings.Contains(e.Name, "refresh"):
		p.Hold(tmgi)
		o := p.Refresh(t.Context(), []tmgimap.TMGI{tmgi})[0]
		check.Equal(t, "an expiry", o.Expires.After(time.Now()), o.Err == nil)
		return outcomeOf(o.Err)
	case onTMGI:
		granted, err := p.Allocate(t.Context(), max(len(tmgisIn(e.RespBody)), 1))
		var got []tmgimap.TMGI
		for _, o := range granted {
			got = append(got, o.TMGI)
		}
		check.Equal(t, "the TMGIs", got, tmgisIn(e.RespBody))
		return outcomeOf(err)
	case strings.Contains(e.Name, "create"):
		err := p.Open(t.Context(), b, leg)
		leg := p.Observe(b, leg)
		if err == nil {
			check.Contains(t, leg.Session, e.RespHeaders["location"][len("http://127.0.0.4:7777"):]+`"`)
			check.Equal(t, "a side TMGI", strings.Contains(leg.Session, `"side":"`+tmgi.String()), o.BySSM)
		}
		return outcomeOf(err) + strings.Repeat(", deleted", int(p.deletes.Load()))
	}
	l := p.lineOf(b.ID)
	at := p.o().Client.URL.String() + "/nmbsmf-mbssession/v1/mbs-sessions"
	l.Current = &session{Location: at + "/1", digests: p.plan(b).digests, line: l, seen: p.client.Era()}
	switch {
	case e.Method == http.MethodPatch:
		b.Area.SAIs = []uint16{2}
		err := p.Update(t.Context(), b, leg)
		return fmt.Sprint(outcomeOf(err), ", open ", p.Observe(b, leg).Open)
	case e.Method == http.MethodPost:
		p.mu.Lock()
		defer p.mu.Unlock()
		ctx, cancel := p.limit(t.Context())
		defer cancel()
		p.cores.callbacks = "http://127.0.0.1"
		_ = p.subscribe(ctx, l.Current, p.plan(b))
		return fmt.Sprint("muted ", p.mute.After(time.Now()))
	case strings.Contains(e.Path, "/subscriptions"):
		l.Current.Subscription = at + "/subscriptions/1"
	}
	err := p.Close(t.Context(), b, leg)
	return outcomeOf(err) + p.Observe(b, leg).Session
}

func TestEveryAnswerOfARealCore(t *testing.T) {
	t.Parallel()
	var exchanges []exchange
	check.OK(t, json.Unmarshal(need.Shared(t, "vectors/mb-smf/exchanges.json"), &exchanges))
	check.Equal(t, "exchanges", len(exchanges), 62)
	want := map[string]string{}
	for outcome, numbers := range map[string]string{
		"system error":            "01 02 03 10 11 16 25 26 27 28 44",
		"unknown TMGI":            "08 09 24 53",
		"out of resources":        "12",
		"system error, deleted":   "20 62",
		"system error, open true": "32 42",
		"muted true":              "33",
	} {
		for number := range strings.FieldsSeq(numbers) {
			want[number] = outcome
		}
	}
	for _, e := range exchanges {
		t.Run(e.Name, func(t *testing.T) { check.Equal(t, "the outcome", replay(t, e), cmp.Or(want[e.Name[:2]], "ok")) })
	}
}

func TestWithAllOfThatCoresQuirks(t *testing.T) {
	r := newRig(t, issuing, standin.Options{Quirks: standin.Open5GS()})
	_, err := r.start().try(none, 1)
	check.Contains(t, fmt.Sprint(err), "set delivery: multicast")
	r.target().Exit = model.Exit{Interface: "n6", Mapped: true}
	kept := r.start().up(none, 1)
	r.refused("update", r.move(kept, 2), nil)
	tmgi := r.lease()
	for range 18 {
		check.OK(t, r.Deactivate(t.Context(), as, r.up(tmgi, 1).ID))
	}
	_, err = r.try(tmgi, 1)
	r.refused("the create that kills it", err, nil)
	check.Eventually(t, "the AS is told of both TMGIs and the bearer", func() bool { return r.Census().Notices == 3 })
	r.up(none, 1)
}

// Whatever a core answers, a leg is up only with somewhere to send, and its record can be read back.
func FuzzCreateAnswer(f *testing.F) {
	f.Add(`{"mbsSession":{"tmgi":{"mbsServiceId":"000A00",` + plmnJSON + `},"expirationTime":"2999-01-01T00:00:00Z","ingressTunAddr":[{"ipv4Addr":"192.0.2.1","portNumber":1}]},` +
		`"eventList":{"eventReportList":[{"eventType":"INGRESS_TUNNEL_ADD_CHANGE","ingressTunAddrInfo":{"ingressTunAddr":[{"ipv6Addr":"2001:db8::1","portNumber":2}]}}]}}`)
	f.Fuzz(func(t *testing.T, body string) {
		quiet := target.Environment{Log: slog.New(slog.DiscardHandler)}
		cores := check.Must(Open(t.Context(), Options{Endpoint: Endpoint{Off: true}, Environment: quiet, Targets: []TargetOptions{{}}}))
		defer cores.Close()
		target := cores.targets[0]
		answer := sessionAnswer{}
		_ = json.Unmarshal([]byte(body), &answer) // What was read of a bad one is used too.
		target.mu.Lock()
		defer target.mu.Unlock()
		l := target.lineOf(model.ID{TMGI: check.Must(tmgimap.Parse("000A00-001-01"))})
		l.Current = &session{Location: "http://core/mbs-sessions/1", line: l}
		err := target.accept(l.Current, plan{sessionJSON: sessionJSON{WantTunnel: true, WantTMGI: len(body)%2 == 0}}, answer)
		to := target.exit(l.Current).Tunnel
		again := line{}
		check.Equal(t, "a usable tunnel", err != nil || to.Port() != 0 && !to.Addr().IsMulticast() && !to.Addr().IsUnspecified(), true)
		check.OK(t, json.Unmarshal([]byte(l.record()), &again))
		check.Equal(t, "the stored tunnel", again.Current.Tunnel, to)
	})
}
