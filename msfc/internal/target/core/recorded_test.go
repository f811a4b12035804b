package core

import (
	"cmp"
	"encoding/json"
	"fmt"
	"io"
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
	"github.com/msf-gateway/msf/test/check"
	"github.com/msf-gateway/msf/test/need"
	"github.com/msf-gateway/msf/test/standin"
	"github.com/msf-gateway/msf/tmgimap"
)

var firstLocalTMGI = check.Must(tmgimap.Parse("000A00-001-01"))

// recordedHost is where the real core was.
const recordedHost = "127.0.0.4:7777"

// exchange is a request to a real core, and its answer.
type exchange struct {
	Name, Method, Path, Body, RespBody string
	Status                             int
	RespHeaders                        map[string]string
	CurlError                          string
}

// matches reports whether a request is of the exchange's kind.
func (e exchange) matches(r *http.Request) bool {
	const serviceLength = len("/nmbsmf-t") // That is enough to tell the services apart.
	sameService := r.URL.Path[:serviceLength] == e.Path[:serviceLength]
	sameResource := strings.Contains(r.URL.Path, "/subscriptions") == strings.Contains(e.Path, "/subscriptions")
	return r.Method == e.Method && sameService && sameResource
}

// replay is a target whose core gives one recorded answer to one kind of request, and 204 to any other.
type replay struct {
	t        *testing.T
	exchange exchange
	core     *Target
	bearer   model.Bearer
	deletes  atomic.Int32
}

func newReplay(t *testing.T, e exchange) *replay {
	tmgi := firstLocalTMGI
	named := tmgisIn(e.RespBody)
	if len(named) > 0 {
		tmgi = named[0]
	}
	p := &replay{t: t, exchange: e}
	p.bearer = model.Bearer{ID: model.ID{TMGI: tmgi}, QoS: voice, Area: area.Area{SAIs: []uint16{1}}}

	server := httptest.NewUnstartedServer(p)
	server.Config.Protocols = new(http.Protocols)
	server.Config.Protocols.SetUnencryptedHTTP2(true)
	server.Start()
	t.Cleanup(server.Close)

	targetOptions := TargetOptions{Name: "core", Timeout: check.Timeout, BySSM: strings.Contains(e.Name, "ssm-id")}
	if !strings.Contains(e.Name, "ingress-tunnel") {
		targetOptions.Exit = model.Exit{Interface: "n6", Mapped: true}
	}
	var options Options
	if strings.HasPrefix(e.Path, "/nnrf") {
		options.NRF.URL = check.Must(url.Parse(server.URL))
	} else {
		targetOptions.Client.URL = check.Must(url.Parse(server.URL))
	}
	options.Targets = []TargetOptions{targetOptions}
	p.core = openDriver(t, options)
	return p
}

func (p *replay) ServeHTTP(w http.ResponseWriter, r *http.Request) {
	e := p.exchange
	if !e.matches(r) {
		if r.Method == http.MethodDelete {
			p.deletes.Add(1)
		}
		w.WriteHeader(http.StatusNoContent)
		return
	}

	w.Header().Set("Location", strings.Replace(e.RespHeaders["location"], recordedHost, r.Host, 1))
	w.WriteHeader(e.Status)
	// Only the day is changed, so that nothing has expired.
	laterDay := time.Now().UTC().AddDate(0, 0, 2).Format("2006-01-02T")
	_, _ = io.WriteString(w, strings.ReplaceAll(e.RespBody, "2026-12-21T", laterDay))
	if e.CurlError != "" {
		_ = http.NewResponseController(w).Flush()
		panic(http.ErrAbortHandler)
	}
}

// outcomeOf names an error by what the AS would be told.
func outcomeOf(err error) string {
	switch {
	case err == nil:
		return "ok"
	case reasonOf(err) == nil:
		return "system error"
	}
	return reasonOf(err).Error()
}

var serviceIDs = regexp.MustCompile(`"mbsServiceId":\s*"([0-9A-F]{6})"`)

func tmgisIn(text string) (tmgis []tmgimap.TMGI) {
	for _, match := range serviceIDs.FindAllStringSubmatch(text, -1) {
		tmgis = append(tmgis, check.Must(tmgimap.Parse(match[1]+"-001-01")))
	}
	return tmgis
}

// run makes the call to which the answer belongs, and says what came of it.
func (p *replay) run() string {
	switch {
	case p.exchange.Method == http.MethodGet:
		_, err := p.core.Allocate(p.t.Context(), 1)
		check.Contains(p.t, err.Error(), "the NRF lists no MB_SMF")
		return outcomeOf(err)
	case strings.HasPrefix(p.exchange.Path, "/nmbsmf-tmgi"):
		return p.runOnTMGI()
	case strings.Contains(p.exchange.Name, "create"):
		return p.runCreate()
	}
	return p.runOnSession()
}

func (p *replay) runOnTMGI() string {
	ctx := p.t.Context()
	tmgi := p.bearer.TMGI
	switch {
	case p.exchange.Method == http.MethodDelete:
		p.core.Hold(tmgi)
		return outcomeOf(p.core.Release(ctx, tmgi))
	case strings.Contains(p.exchange.Name, "refresh"):
		p.core.Hold(tmgi)
		refreshed := p.core.Refresh(ctx, []tmgimap.TMGI{tmgi})[0]
		check.Equal(p.t, "an expiry", refreshed.Expires.After(time.Now()), refreshed.Err == nil)
		return outcomeOf(refreshed.Err)
	}

	want := tmgisIn(p.exchange.RespBody)
	granted, err := p.core.Allocate(ctx, max(len(want), 1))
	var got []tmgimap.TMGI
	for _, outcome := range granted {
		got = append(got, outcome.TMGI)
	}
	check.Equal(p.t, "the TMGIs", got, want)
	return outcomeOf(err)
}

func (p *replay) runCreate() string {
	err := p.core.Open(p.t.Context(), p.bearer, model.Leg{})
	if err == nil {
		stored := p.core.Observe(p.bearer, model.Leg{}).Session
		path := strings.TrimPrefix(p.exchange.RespHeaders["location"], "http://"+recordedHost)
		check.Contains(p.t, stored, path+`"`)
		isAssigned := strings.Contains(stored, `"side":"`+p.bearer.TMGI.String())
		check.Equal(p.t, "an assigned TMGI", isAssigned, p.core.settings().BySSM)
	}
	return outcomeOf(err) + strings.Repeat(", deleted", int(p.deletes.Load()))
}

// runOnSession makes up a session, and then updates it, subscribes to it or closes it.
func (p *replay) runOnSession() string {
	core := p.core
	b := p.bearer
	want := core.desiredSession(b)
	sessions := core.apiRoot() + "/nmbsmf-mbssession/v1/mbs-sessions"
	leg := core.ensureLeg(b.ID)
	leg.Current = &session{
		Location:   sessions + "/1",
		digests:    want.digests,
		leg:        leg,
		verifiedIn: core.client.Generation(),
	}

	switch {
	case p.exchange.Method == http.MethodPatch:
		b.Area.SAIs = []uint16{2}
		err := core.Update(p.t.Context(), b, model.Leg{})
		return fmt.Sprint(outcomeOf(err), ", open ", core.Observe(b, model.Leg{}).Open)
	case p.exchange.Method == http.MethodPost:
		core.mu.Lock()
		defer core.mu.Unlock()
		ctx, cancel := core.withTimeout(p.t.Context())
		defer cancel()
		core.driver.callbacks = "http://127.0.0.1"
		_ = core.subscribe(ctx, leg.Current, want)
		return fmt.Sprint("subscriptions paused ", core.noSubscribeUntil.After(time.Now()))
	case strings.Contains(p.exchange.Path, "/subscriptions"):
		leg.Current.Subscription = sessions + "/subscriptions/1"
	}
	err := core.Close(p.t.Context(), b, model.Leg{})
	return outcomeOf(err) + core.Observe(b, model.Leg{}).Session
}

func TestEveryAnswerOfARealCore(t *testing.T) {
	t.Parallel()
	var exchanges []exchange
	check.OK(t, json.Unmarshal(need.Shared(t, "vectors/mb-smf/exchanges.json"), &exchanges))
	check.Equal(t, "exchanges", len(exchanges), 62)

	// The name of an exchange starts with its number. Those that are not listed succeed.
	numbersByOutcome := map[string]string{
		"system error":              "01 02 03 10 11 16 25 26 27 28 44",
		"unknown TMGI":              "08 09 24 53",
		"out of resources":          "12",
		"system error, deleted":     "20 62",
		"system error, open true":   "32 42",
		"subscriptions paused true": "33",
	}
	want := map[string]string{}
	for outcome, numbers := range numbersByOutcome {
		for number := range strings.FieldsSeq(numbers) {
			want[number] = outcome
		}
	}

	for _, e := range exchanges {
		t.Run(e.Name, func(t *testing.T) {
			number := e.Name[:2]
			outcome := newReplay(t, e).run()
			check.Equal(t, "the outcome", outcome, cmp.Or(want[number], "ok"))
		})
	}
}

func TestWithAllTheQuirksOfTheRealCore(t *testing.T) {
	underSynctest(t, func(t *testing.T) {
		r := newRig(t, issuing, standin.Options{Quirks: standin.Open5GS()})
		_, err := r.start().tryActivate(newTMGI, 1)
		check.Contains(t, fmt.Sprint(err), "set delivery: multicast")

		r.target().Exit = model.Exit{Interface: "n6", Mapped: true}
		kept := r.start().activate(newTMGI, 1)
		r.expectRefusal("update", r.setArea(kept, 2), nil)

		// That core crashes after 20 creates.
		tmgi := r.allocate()
		for range 18 {
			b := r.activate(tmgi, 1)
			check.OK(t, r.Deactivate(t.Context(), as, b.ID))
		}
		_, err = r.tryActivate(tmgi, 1)
		r.expectRefusal("the create that crashes it", err, nil)
		check.Eventually(t, "the AS is told of both TMGIs and the bearer", func() bool {
			return r.Counts().Notices == 3
		})
		r.activate(newTMGI, 1)
	})
}

// Whatever a core answers, a leg is up only with somewhere to send, and its record can be read back.
func FuzzCreateAnswer(f *testing.F) {
	f.Add(`{"mbsSession":{"tmgi":{"mbsServiceId":"000A00",` + plmnJSON + `},"expirationTime":"2999-01-01T00:00:00Z",` +
		`"ingressTunAddr":[{"ipv4Addr":"192.0.2.1","portNumber":1}]},` +
		`"eventList":{"eventReportList":[{"eventType":"INGRESS_TUNNEL_ADD_CHANGE",` +
		`"ingressTunAddrInfo":{"ingressTunAddr":[{"ipv6Addr":"2001:db8::1","portNumber":2}]}}]}}`)
	f.Fuzz(func(t *testing.T, body string) {
		core := openDriver(t, Options{Targets: []TargetOptions{{}}})
		var answer sessionAnswer
		_ = json.Unmarshal([]byte(body), &answer) // What was read of a bad answer is used too.
		core.mu.Lock()
		defer core.mu.Unlock()
		leg := core.ensureLeg(model.ID{TMGI: firstLocalTMGI})
		leg.Current = &session{Location: "http://core/mbs-sessions/1", leg: leg}
		want := desiredSession{sessionJSON: sessionJSON{WantTunnel: true, WantTMGI: len(body)%2 == 0}}

		err := core.acceptCreated(leg.Current, want, answer)
		tunnel := core.exitOf(leg.Current).Tunnel
		usable := tunnel.Port() != 0 && !tunnel.Addr().IsMulticast() && !tunnel.Addr().IsUnspecified()
		check.Equal(t, "an error or a usable tunnel", err != nil || usable, true)

		var reread legSessions
		check.OK(t, json.Unmarshal([]byte(leg.marshal()), &reread))
		check.Equal(t, "the stored tunnel", reread.Current.Tunnel, tunnel)
	})
}
