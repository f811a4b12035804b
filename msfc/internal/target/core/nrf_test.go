package core

import (
	"net/url"
	"testing"

	"github.com/msf-gateway/msf/msfc/internal/sbi"
	"github.com/msf-gateway/msf/test/check"
	"github.com/msf-gateway/msf/test/pki"
	"github.com/msf-gateway/msf/test/standin"
)

func TestNRFTokensAndMutualTLS(t *testing.T) {
	authority := pki.NewAuthority()
	inEach(t, standin.Options{Tokens: true, TLS: authority.Config("127.0.0.1")}, func(r *rig, _ style) {
		own := authority.Config(r.options.Endpoint.Listen.Addr().String())
		r.options.NRF = sbi.NRFOptions{URL: check.Must(url.Parse(r.Serve(listen(r.T)))), TLS: own, PLMN: plmn}
		r.options.Register = true
		r.options.Endpoint.TLS, r.target().Client = own, sbi.Options{TLS: own, OAuth2: &sbi.OAuth2{}}
		b := r.start().up(none, 1)
		r.told("activated")
		check.OK(r, r.move(b, 2))
		check.Equal(r, "discoveries and tokens", []int{r.Calls()["discover"], r.Calls()["token"]}, []int{1, 1})
		check.Eventually(r, "we send heartbeats", func() bool { return r.Calls()["heartbeat"] > 0 })
		before := r.Registered()

		r.RestartNRF()
		check.OK(r, r.move(b, 1))
		check.Equal(r, "tokens", r.Calls()["token"], 2)
		check.Eventually(r, "we register again", func() bool { return len(r.Registered()) == 1 })
		r.start()
		check.Eventually(r, "we are back", func() bool { return len(r.Registered()) == 1 })
		check.Equal(r, "our profile after a restart", r.Registered(), before)

		// A caller without a certificate of that authority gets nowhere, even with the secret.
		stranger := pki.NewAuthority().Config("127.0.0.1")
		stranger.RootCAs = own.RootCAs
		other := standin.NewCore(standin.Options{TLS: stranger})
		check.Equal(r, "refused", other.Report(r.Context(), r.only(), "TERMINATED") != nil, true)
		r.agrees(1)
		r.told()
	}, issuing, issuingNEF)
}

func TestLeavingTheNRF(t *testing.T) {
	r := newRig(t, issuing, standin.Options{Quirks: standin.Quirks{Unlisted: true}})
	r.options.NRF = sbi.NRFOptions{URL: check.Must(url.Parse(r.Serve(listen(t)))), PLMN: plmn}
	r.options.Register = true
	r.start().up(none, 1)
	check.Equal(t, "discoveries, with a URL", r.Calls()["discover"], 0)
	check.Eventually(t, "we send heartbeats", func() bool { return r.Calls()["heartbeat"] > 0 })
	r.halt()
	check.Equal(t, "registered", r.Registered(), nil)
}
