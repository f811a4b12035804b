package core

import (
	"fmt"
	"net/http"
	"net/url"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"github.com/msf-gateway/msf/msfc/internal/sbi"
	"github.com/msf-gateway/msf/msfc/internal/target"
	"github.com/msf-gateway/msf/test/check"
	"github.com/msf-gateway/msf/test/standin"
)

// validity is longer than an answer of the stand-in NRF is valid, and than a failure is remembered.
const validity = 31 * time.Second

// startSpareCore starts a core that is no target, and returns it with its URL.
func (r *rig) startSpareCore(options standin.Options) (*standin.Core, *url.URL) {
	options.Observe = r.observe
	options.Dial = r.options.Dial
	core := standin.NewCore(options)
	at := r.newURL(core)
	r.Cleanup(func() {
		r.stop()
		check.OK(r, core.Close())
		check.Equal(r, "mistakes that the core saw", core.Mistakes(), nil)
	})
	return core, at
}

// useTwoInstances has an NRF list the rig's core with priority 20, and a preferred one with priority 10.
func (r *rig) useTwoInstances() (nrf, preferred *standin.Core) {
	nrf, nrfURL := r.startSpareCore(silent)
	preferred, _ = r.startSpareCore(silentWith(standin.Quirks{ForeignTMGIs: r.source == ""}))
	nrf.List(r.AsInstance(20), preferred.AsInstance(10))
	r.options.NRF = sbi.NRFOptions{URL: nrfURL, PLMN: plmn}
	r.target().Client = sbi.Options{}
	return nrf, preferred
}

// TS 29.510 clause 6.1.6.2.3, note 2.
func TestADeadInstanceComesFirst(t *testing.T) {
	inEachMode(t, silent, func(r *rig, _ mode) {
		_, preferred := r.useTwoInstances()
		preferred.SetDown(true)
		r.start()

		var activations sync.WaitGroup
		for range 5 {
			activations.Go(func() {
				if _, err := r.tryActivate(newTMGI, 1); err != nil {
					r.Error(err)
				}
			})
		}
		activations.Wait()
		r.waitForBearers(5)

		// We stay where our sessions are, also through a restart.
		preferred.SetDown(false)
		time.Sleep(validity)
		r.activate(newTMGI, 1)
		r.start().activate(newTMGI, 1)
		r.waitForBearers(7)
		r.expectNotices()

		r.releaseAll()
		r.waitUntilEmpty()
		r.activate(newTMGI, 1)
		check.Equal(r, "sessions at the preferred instance", len(preferred.Sessions()), 1)
	}, issuing, byTMGI, bySSM)
}

func TestTheIssuerOfTMGIsIsFoundAfterARestart(t *testing.T) {
	underSynctest(t, func(t *testing.T) {
		r := newRig(t, issuing, silent)
		_, preferred := r.useTwoInstances()
		preferred.SetDown(true)
		tmgi := r.start().allocate()

		// While the issuer does not answer, the other's "unknown TMGI" proves nothing.
		preferred.SetDown(false)
		r.SetDown(true)
		r.start()
		time.Sleep(validity)
		check.Contains(t, r.driver.targets[0].Status().DownReason, "may have our TMGIs")

		r.SetDown(false)
		time.Sleep(validity)
		r.activate(tmgi, 1)
		r.waitForBearers(1)
		r.expectNotices()
	})
}

func TestAnInstanceThatHasOurSessionsIsLeftOnlyWhenItIsDeadAndUnlisted(t *testing.T) {
	underSynctest(t, func(t *testing.T) {
		r := newRig(t, byTMGI, silent)
		nrf, preferred := r.useTwoInstances()
		r.start().activate(newTMGI, 1)

		preferred.SetDown(true)
		synctest.Wait() // Until the end of the connection is noticed, a request on it may have arrived.
		_, err := r.tryActivate(newTMGI, 1)
		check.Contains(t, fmt.Sprint(err), "our sessions or TMGIs are at instance")

		preferred.SetDown(false)
		nrf.List(r.AsInstance(20))
		time.Sleep(validity)
		r.activate(newTMGI, 1)
		check.Equal(t, "sessions at the unlisted instance", len(preferred.Sessions()), 2)
		check.Equal(t, "requests at the other", r.Calls(), map[string]int{})

		preferred.SetDown(true)
		r.waitForBearers(2)
		r.expectNotices()
	})
}

func TestOnlyWhatHadNoEffectGoesToAnotherInstance(t *testing.T) {
	cases := map[string]struct {
		fault   standin.Fault
		creates int
	}{
		"a lost answer": {fault: standin.Fault{Lose: true}},
		"a refusal":     {fault: standin.Fault{Status: http.StatusForbidden}},
		"no-retry": {fault: standin.Fault{
			Status: http.StatusServiceUnavailable,
			Header: http.Header{"3gpp-Sbi-Response-Info": {"no-retry=true"}},
		}},
		"overload": {
			fault:   standin.Fault{Status: http.StatusServiceUnavailable, Header: http.Header{"Retry-After": {"5"}}},
			creates: 1,
		},
	}
	for name, c := range cases {
		t.Run(name, func(t *testing.T) {
			underSynctest(t, func(t *testing.T) {
				r := newRig(t, byTMGI, silent)
				_, preferred := r.useTwoInstances()
				preferred.Inject(func(string) standin.Fault { return c.fault })

				_, err := r.start().tryActivate(newTMGI, 1)

				check.Equal(t, "it succeeds", err == nil, c.creates == 1)
				check.Equal(t, "creates at the other instance", r.Calls()["create"], c.creates)
			})
		})
	}
}

// TS 29.510 clauses 6.1.8 and 6.2.8, and TS 29.532 clause 6.2.9.
func TestTokensThatAreDemanded(t *testing.T) {
	underSynctest(t, func(t *testing.T) {
		r := newRig(t, issuing, standin.Options{Silent: true, Tokens: true, NRFTokens: true, ResourceScopes: true})
		r.options.NRF = sbi.NRFOptions{URL: r.newURL(r.Core), PLMN: plmn}
		r.options.Register = true
		r.target().Client = sbi.Options{}

		r.start().activate(newTMGI, 1)
		check.Eventually(t, "we are registered", func() bool { return len(r.Registered()) == 1 })
		check.Contains(t, fmt.Sprint(r.sent("POST /oauth2/token")),
			"scope=nnrf-disc&targetNfType=NRF",
			"scope=nnrf-nfm&targetNfType=NRF",
			"scope=nmbsmf-tmgi+nmbsmf-mbssession+nmbsmf-mbssession%3Ambs-sessions&targetNfType=MB_SMF")
		// TS 29.571 clause 5.9.4.7.
		check.Equal(t, "nfcInstanceId", r.onlySession().Subscription.Subscriber, r.Registered()[0].ID)

		r.RestartNRF()
		check.Eventually(t, "we register again", func() bool { return len(r.Registered()) == 1 })
	})
}

func TestTheReasonOfAnIdleCoreIsItsPresentOne(t *testing.T) {
	underSynctest(t, func(t *testing.T) {
		r := newRig(t, byTMGI, silent)
		nrf, _ := r.useTwoInstances()
		nrf.List()
		r.target().CheckInterval = 10 * time.Second
		_, _ = r.start().tryActivate(newTMGI, 1) // The status has its error.
		core := r.driver.targets[0]
		check.Contains(t, core.Status().DownReason, "the NRF lists no MB_SMF")

		nrf.List(r.AsInstance(20))
		r.SetDown(true)
		time.Sleep(validity)
		check.Contains(t, core.Status().DownReason, "not sent: 127.0.0.1:")

		r.SetDown(false)
		time.Sleep(validity)
		check.Equal(t, "the status", core.Status(), target.Status{Up: true})

		r.activate(newTMGI, 1)
		r.releaseAll()
		r.waitUntilEmpty()
		check.Equal(t, "the status", core.Status(), target.Status{Up: true})
		r.SetDown(true)
		time.Sleep(validity)
		check.Equal(t, "up after it has gone", core.Status().Up, false)
	})
}
