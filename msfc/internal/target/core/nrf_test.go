package core

import (
	"net/url"
	"testing"

	"github.com/msf-gateway/msf/msfc/internal/sbi"
	"github.com/msf-gateway/msf/test/check"
	"github.com/msf-gateway/msf/test/pki"
	"github.com/msf-gateway/msf/test/standin"
)

// useNRFWithTLS has the rig find its core at an NRF, fetch tokens there, and use an authority's certificates.
func (r *rig) useNRFWithTLS(nrf *url.URL, authority *pki.Authority) {
	own := authority.Config(r.options.Endpoint.Listen.Addr().String())
	r.options.NRF = sbi.NRFOptions{URL: nrf, TLS: own, PLMN: plmn}
	r.options.Register = true
	r.options.Endpoint.TLS = own
	r.target().Client = sbi.Options{TLS: own, OAuth2: &sbi.OAuth2{}}
}

func TestNRFTokensAndMutualTLS(t *testing.T) {
	t.Parallel()
	for _, m := range []mode{issuing, issuingNEF} {
		t.Run(m.name, func(t *testing.T) { testNRFTokensAndMutualTLS(t, m) })
	}
}

func testNRFTokensAndMutualTLS(t *testing.T, m mode) {
	authority := pki.NewAuthority()
	r := newLoopbackRig(t, m, standin.Options{Tokens: true, TLS: authority.Config("127.0.0.1")})
	r.useNRFWithTLS(r.newURL(r.Core), authority)

	b := r.start().activate(newTMGI, 1)
	r.expectNotices("activated")
	check.OK(t, r.setArea(b, 2))
	check.Equal(t, "discoveries", r.Calls()["discover"], 1)
	check.Equal(t, "tokens", r.Calls()["token"], 1)
	check.Eventually(t, "we send heartbeats", func() bool { return r.Calls()["heartbeat"] > 0 })
	before := r.Registered()

	r.RestartNRF()
	check.OK(t, r.setArea(b, 1))
	check.Equal(t, "tokens", r.Calls()["token"], 2)
	check.Eventually(t, "we register again", func() bool { return len(r.Registered()) == 1 })

	r.start()
	check.Eventually(t, "we are back", func() bool { return len(r.Registered()) == 1 })
	check.Equal(t, "our profile after a restart", r.Registered(), before)

	// A caller without a certificate of that authority gets nowhere, even with the secret.
	untrusted := pki.NewAuthority().Config("127.0.0.1")
	untrusted.RootCAs = r.options.Endpoint.TLS.RootCAs
	other := standin.NewCore(standin.Options{TLS: untrusted})
	check.Equal(t, "refused", other.Report(t.Context(), r.onlySession(), "TERMINATED") != nil, true)
	r.waitForBearers(1)
	r.expectNotices()
}

func TestLeavingTheNRF(t *testing.T) {
	r := newLoopbackRig(t, issuing, standin.Options{Quirks: standin.Quirks{Unlisted: true}})
	r.options.NRF = sbi.NRFOptions{URL: r.newURL(r.Core), PLMN: plmn}
	r.options.Register = true

	r.start().activate(newTMGI, 1)
	check.Equal(t, "discoveries, with a URL", r.Calls()["discover"], 0)
	check.Eventually(t, "we send heartbeats", func() bool { return r.Calls()["heartbeat"] > 0 })

	r.stop()
	check.Equal(t, "registered", r.Registered(), nil)
}
