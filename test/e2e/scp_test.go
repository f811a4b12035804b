package e2e

import (
	"fmt"
	"net/http"
	"testing"

	"github.com/msf-gateway/msf/msfc/mb2"
	"github.com/msf-gateway/msf/test/check"
	"github.com/msf-gateway/msf/test/lab"
	"github.com/msf-gateway/msf/test/standin"
	"github.com/msf-gateway/msf/tmgimap"
)

// TS 29.500 clause 6.10.2. The stand-in refuses each request that has not passed the SCP.
func TestABroadcastThroughAnSCP(t *testing.T) {
	r := newRig(t)
	r.set("tmgi.source", "core")
	core := r.useOnlyCore(standin.Options{BehindSCP: true, Tokens: true, NRFTokens: true}, "type: mb-smf")
	scp := check.Must(r.AddSCP(core))
	r.set("nrf", fmt.Sprintf("{url: %q, scp: %q}", core.NRF, scp.URL))
	r.setList("targets", fmt.Sprintf("{name: core, type: mb-smf, scp: %q, check_interval: 200ms}", scp.URL))
	as := r.startAndConnect()

	bearer := as.activate(1)
	as.expectEvent(mb2.EventActivated)
	r.expectVoiceOn5G(core, bearer.Address, lab.Announced())
	check.Eventually(t, "msfc is registered", func() bool { return len(core.Registered()) == 1 })

	// The connection to the SCP outlasts this.
	core.Restart()
	check.Equal(t, "expired by the core's restart", as.nextNotification().Expired, []tmgimap.TMGI{bearer.TMGI})
}

func TestAReloadAddsAndRemovesAnSCP(t *testing.T) {
	r := newRig(t)
	r.set("tmgi.source", "core")
	core := r.useOnlyCore(standin.Options{Silent: true}, "type: mb-smf")
	scp := check.Must(r.AddSCP(core))
	as := r.startAndConnect()
	first := as.activate(1)

	r.setList("targets", fmt.Sprintf("{name: core, type: mb-smf, url: %q, scp: %q}", core.URL, scp.URL))
	r.reload(r.MSFC)
	as.activate(1)
	// The refusals of the SCP are no verdict on the running calls.
	scp.Refusal.Store(http.StatusNotFound)
	check.Equal(t, "an activation that the SCP refuses", as.tryActivate(1), mb2.BearerSystemError)

	r.setList("targets", mbSMFTarget(core))
	r.reload(r.MSFC)
	as.activate(1)
	r.awaitTMGIsAndBearers(3, 3)
	check.Equal(t, "sessions", len(core.Sessions()), 3)
	r.expectVoiceOn5G(core, first.Address, lab.Announced())
}
