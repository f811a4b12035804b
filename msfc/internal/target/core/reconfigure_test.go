package core

import (
	"context"
	"errors"
	"maps"
	"net/url"
	"sync/atomic"
	"testing"

	"github.com/msf-gateway/msf/msfc/internal/area"
	"github.com/msf-gateway/msf/msfc/internal/sbi"
	"github.com/msf-gateway/msf/test/check"
	"github.com/msf-gateway/msf/test/pki"
	"github.com/msf-gateway/msf/test/standin"
)

// reload applies r.options, and returns how many bearers that changes.
func (r *rig) reload() int {
	r.Helper()
	check.OK(r, r.cores.Reconfigure(r.Context(), r.options))
	return r.Reconfigure(r.Context(), r.settings(r.cores)).Changed
}

// work counts the requests that are no signs of life.
func (r *rig) work() map[string]int {
	calls := maps.Clone(r.Calls())
	delete(calls, "heartbeat")
	delete(calls, "refresh")
	return calls
}

func TestNewCertificatesCostACoreNoRequest(t *testing.T) {
	authority := pki.NewAuthority()
	inEach(t, standin.Options{Tokens: true, TLS: authority.Config("127.0.0.1")}, func(r *rig, _ style) {
		nrf := r.Serve(listen(r.T))
		configure := func(by *pki.Authority) {
			own := by.Config(r.options.Endpoint.Listen.Addr().String())
			r.options.NRF = sbi.NRFOptions{URL: check.Must(url.Parse(nrf)), TLS: own, PLMN: plmn}
			r.options.Register = true
			r.options.Endpoint.TLS, r.target().Client = own, sbi.Options{TLS: own, OAuth2: &sbi.OAuth2{}}
		}
		configure(authority)
		b := r.start().up(none, 1)
		r.told("activated")
		check.Eventually(r, "we are registered", func() bool { return len(r.Registered()) == 1 })
		want := r.work()
		era := r.cores.targets[0].client.Era()

		// The core does not trust these, so only the old connection can carry the update.
		configure(pki.NewAuthority())
		check.Equal(r, "bearers changed", r.reload(), 0)
		check.OK(r, r.move(b, 2))
		want["update"]++
		check.Equal(r, "requests", r.work(), want)
		check.Equal(r, "the era", r.cores.targets[0].client.Era(), era)

		r.Disconnect()
		check.Equal(r, "a new connection is refused", r.move(b, 3) != nil, true)
		check.Equal(r, "a notification is refused", r.Report(r.Context(), r.only(), "STARTED") != nil, true)
		configure(authority)
		r.reload()
		check.OK(r, r.move(b, 3))
		check.OK(r, r.Report(r.Context(), r.only(), "STARTED"))
	}, issuing)
}

func TestSessionsFollowAReload(t *testing.T) {
	inEach(t, standin.Options{}, func(r *rig, _ style) {
		r.start().up(none, 1)
		r.up(none, 2)
		want := r.work()
		r.options.Areas = area.NewTable([]area.Row{{SAI: 1, TAIs: []area.TAI{{PLMN: plmn, TAC: 1}}}, {SAI: 2, TAIs: []area.TAI{{PLMN: plmn, TAC: 0x77}}}})
		check.Equal(r, "bearers changed", r.reload(), 1)
		r.agrees(2)
		want["update"]++
		check.Equal(r, "requests", r.work(), want)
		check.Contains(r, r.sent("PATCH")[0], `"000077"`)

		r.target().DNN = "other"
		check.Equal(r, "bearers changed", r.reload(), 2)
		r.agrees(2)
		check.Equal(r, "sessions made again", r.Calls()["delete"], 2)

		before := r.Sessions()
		r.target().Client.URL = check.Must(url.Parse(r.Serve(listen(r.T))))
		r.reload()
		r.agrees(2)
		check.Equal(r, "the sessions at the core's new address", r.Sessions(), before)
		r.releaseAll()
		r.empties()
	})
}

func TestARemovedCoreIsLeftEmpty(t *testing.T) {
	r := newRig(t, issuing, standin.Options{})
	b := r.start().up(none, 1)
	r.told("activated")
	next := r.addCore("next", byTMGI, standin.Options{})
	r.options.Targets = r.options.Targets[1:]
	r.source = ""
	r.failing(1, "delete", standin.Fault{Status: 500})
	r.reload()
	check.Eventually(t, "the session has moved", func() bool { legs, _ := r.Use("core"); return legs == 0 })
	check.Equal(t, "sessions", [2]int{len(r.Sessions()), len(next.Sessions())}, [2]int{0, 1})
	check.Equal(t, "media", r.exits(b)[0].Tunnel, next.Sessions()[0].Ingress)
	check.Equal(t, "forgotten while it has a TMGI", r.Forget("core"), false)
	check.Equal(t, "the TMGI can be refreshed", r.Refresh(t.Context(), as, r.Held(as))[0].Err == nil, false)
	r.releaseAll()
	check.Eventually(t, "it is forgotten", func() bool { return r.Forget("core") })
	r.cores.Forget("core")
	check.Equal(t, "TMGIs in the core, and targets", [2]int{len(r.TMGIs(true)), len(r.cores.list())}, [2]int{0, 1})
}

func TestTheRegistrationFollowsAReload(t *testing.T) {
	r := newRig(t, issuing, standin.Options{})
	other := check.Close(t, standin.NewCore(standin.Options{}))
	registered := func(here, there int) {
		t.Helper()
		r.reload()
		check.Eventually(t, "the NRFs agree", func() bool { return len(r.Registered()) == here && len(other.Registered()) == there })
	}
	r.start()
	r.options.NRF = sbi.NRFOptions{URL: r.target().Client.URL, PLMN: plmn}
	r.options.Register = true
	registered(1, 0)
	r.options.NRF.URL = check.Must(url.Parse(other.Serve(listen(t))))
	registered(0, 1)
	r.options.Register = false
	registered(0, 0)
	r.options.Register = true
	registered(0, 1)
	r.options.NRF = sbi.NRFOptions{}
	registered(0, 0)
}

func TestNoRequestLeavesUnconfirmed(t *testing.T) {
	r := newRig(t, byTMGI, standin.Options{Tokens: true})
	deposed := errors.New("deposed")
	leads := atomic.Bool{}
	r.options.NRF, r.options.Register, r.target().Client.OAuth2 = sbi.NRFOptions{URL: r.target().Client.URL, PLMN: plmn}, true, &sbi.OAuth2{}
	r.options.Confirm = func(context.Context) error { return map[bool]error{false: deposed}[leads.Load()] }
	_, err := r.start().try(none, 1)
	check.Is(t, "an activation", err, deposed)
	check.Equal(t, "requests", len(r.Calls()), 0)
	leads.Store(true)
	b := r.up(none, 1)
	leads.Store(false)
	check.Is(t, "with a token", r.move(b, 2), deposed)
	check.Equal(t, "updates", r.Calls()["update"], 0)
}
