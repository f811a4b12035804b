package core

import (
	"context"
	"errors"
	"maps"
	"net/http"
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
	check.OK(r, r.driver.Reconfigure(r.Context(), r.options))
	return r.Reconfigure(r.Context(), r.settings()).Changed
}

// countRequests counts the requests to the core by operation, without the periodic ones.
func (r *rig) countRequests() map[string]int {
	calls := maps.Clone(r.Calls())
	delete(calls, "heartbeat")
	delete(calls, "refresh")
	return calls
}

func TestNewCertificatesCostACoreNoRequest(t *testing.T) {
	authority := pki.NewAuthority()
	r := newLoopbackRig(t, issuing, standin.Options{Tokens: true, TLS: authority.Config("127.0.0.1")})
	nrf := r.newURL(r.Core)
	r.useNRFWithTLS(nrf, authority)
	b := r.start().activate(newTMGI, 1)
	r.expectNotices("activated")
	check.Eventually(r, "we are registered", func() bool { return len(r.Registered()) == 1 })
	want := r.countRequests()
	generation := r.driver.targets[0].client.Generation()

	// The core does not trust these, so only the old connection can carry the update.
	r.useNRFWithTLS(nrf, pki.NewAuthority())
	check.Equal(r, "bearers changed", r.reload(), 0)
	check.OK(r, r.setArea(b, 2))
	want["update"]++
	check.Equal(r, "requests", r.countRequests(), want)
	check.Equal(r, "the generation", r.driver.targets[0].client.Generation(), generation)

	r.Disconnect()
	check.Equal(r, "a new connection is refused", r.setArea(b, 3) != nil, true)
	check.Equal(r, "a notification is refused", r.Report(r.Context(), r.onlySession(), "STARTED") != nil, true)

	r.useNRFWithTLS(nrf, authority)
	r.reload()
	check.OK(r, r.setArea(b, 3))
	check.OK(r, r.Report(r.Context(), r.onlySession(), "STARTED"))
}

func TestSessionsFollowAReload(t *testing.T) {
	inEachMode(t, standin.Options{}, func(r *rig, _ mode) {
		r.start().activate(newTMGI, 1)
		r.activate(newTMGI, 2)
		want := r.countRequests()

		r.options.Areas = area.NewTable([]area.Row{
			{SAI: 1, TAIs: []area.TAI{{PLMN: plmn, TAC: 1}}},
			{SAI: 2, TAIs: []area.TAI{{PLMN: plmn, TAC: 0x77}}},
		})
		check.Equal(r, "bearers changed", r.reload(), 1)
		r.waitForBearers(2)
		want["update"]++
		check.Equal(r, "requests", r.countRequests(), want)
		check.Contains(r, r.sent("PATCH")[0], `"000077"`)

		r.target().DNN = "other"
		check.Equal(r, "bearers changed", r.reload(), 2)
		r.waitForBearers(2)
		check.Equal(r, "sessions made again", r.Calls()["delete"], 2)

		before := r.Sessions()
		r.target().Client.URL = r.newURL(r.Core)
		r.reload()
		r.waitForBearers(2)
		check.Equal(r, "the sessions at the core's new address", r.Sessions(), before)
		r.releaseAll()
		r.waitUntilEmpty()
	})
}

func TestARemovedCoreIsLeftEmpty(t *testing.T) {
	underSynctest(t, func(t *testing.T) {
		r := newRig(t, issuing, standin.Options{})
		b := r.start().activate(newTMGI, 1)
		r.expectNotices("activated")

		next := r.addCore("next", byTMGI, standin.Options{})
		r.options.Targets = r.options.Targets[1:]
		r.source = ""
		r.injectFault(1, "delete", standin.Fault{Status: http.StatusInternalServerError})
		r.reload()
		check.Eventually(t, "the session has moved", func() bool {
			legs, _ := r.TargetUsage("core")
			return legs == 0
		})
		check.Equal(t, "sessions in the removed core", len(r.Sessions()), 0)
		check.Equal(t, "sessions in the next core", len(next.Sessions()), 1)
		check.Equal(t, "media", r.exits(b)[0].Tunnel, next.Sessions()[0].Ingress)
		check.Equal(t, "forgotten while it has a TMGI", r.RemoveRetiredTarget("core"), false)
		check.Equal(t, "the TMGI can be refreshed", r.Refresh(t.Context(), as, r.Held(as))[0].Err == nil, false)

		r.releaseAll()
		check.Eventually(t, "it is forgotten", func() bool { return r.RemoveRetiredTarget("core") })
		r.driver.Forget("core")
		check.Equal(t, "TMGIs in the core", len(r.TMGIs(true)), 0)
		check.Equal(t, "targets", len(r.driver.allTargets()), 1)
	})
}

func TestTheRegistrationFollowsAReload(t *testing.T) {
	r := newLoopbackRig(t, issuing, standin.Options{})
	other := check.Close(t, standin.NewCore(standin.Options{}))
	reloadAndExpect := func(atFirst, atOther int) {
		t.Helper()
		r.reload()
		check.Eventually(t, "the NRFs agree", func() bool {
			return len(r.Registered()) == atFirst && len(other.Registered()) == atOther
		})
	}
	r.start()

	r.options.NRF = sbi.NRFOptions{URL: r.target().Client.URL, PLMN: plmn}
	r.options.Register = true
	reloadAndExpect(1, 0)

	r.options.NRF.URL = r.newURL(other)
	reloadAndExpect(0, 1)

	r.options.Register = false
	reloadAndExpect(0, 0)

	r.options.Register = true
	reloadAndExpect(0, 1)

	r.options.NRF = sbi.NRFOptions{}
	reloadAndExpect(0, 0)
}

func TestNoRequestLeavesUnconfirmed(t *testing.T) {
	r := newLoopbackRig(t, byTMGI, standin.Options{Tokens: true})
	deposed := errors.New("deposed")
	var leads atomic.Bool
	r.options.NRF = sbi.NRFOptions{URL: r.target().Client.URL, PLMN: plmn}
	r.options.Register = true
	r.target().Client.OAuth2 = &sbi.OAuth2{}
	r.options.Confirm = func(context.Context) error {
		if !leads.Load() {
			return deposed
		}
		return nil
	}

	_, err := r.start().tryActivate(newTMGI, 1)
	check.Is(t, "an activation", err, deposed)
	check.Equal(t, "requests", len(r.Calls()), 0)

	leads.Store(true)
	b := r.activate(newTMGI, 1)
	leads.Store(false)
	check.Is(t, "with a token", r.setArea(b, 2), deposed)
	check.Equal(t, "updates", r.Calls()["update"], 0)
}
