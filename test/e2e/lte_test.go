package e2e

import (
	"fmt"
	"strings"
	"testing"
	"time"

	"github.com/msf-gateway/msf/msfc/mb2"
	"github.com/msf-gateway/msf/test/check"
	"github.com/msf-gateway/msf/test/lab"
)

func TestAnAreaMovesBothWaysUnderACall(t *testing.T) {
	r := newRig(t)
	r.set("targets", "[]")
	r.set("pfcp.policing", "false") // The test talks ten times as fast as voice.
	core := check.Must(r.AddFiveG(acceptsLocalTMGIs))
	lte := check.Must(r.AddLTE(""))
	r.AddTarget(mbSMFTarget(core))
	r.SetNetworks("lte", "lte")
	bearer := r.startAndConnect().activate(1, 2)
	onLTE := listenToTunnel(t, lte.Site)
	on5G := r.listenOn5G(core)
	talker := r.KeepTalking(t.Context(), bearer.Address, 2*time.Millisecond)

	steps := []struct{ sai1, sai2, legs, lteSessions, coreAreas string }{
		{sai1: "5g", sai2: "lte", legs: "lte:2:up 5g:1:up", lteSessions: "[update [2]]", coreAreas: "[000001]"},
		{sai1: "lte", sai2: "5g", legs: "lte:1:up 5g:2:up", lteSessions: "[update [1]]", coreAreas: "[000002]"},
		{sai1: "5g", sai2: "5g", legs: "5g:1-2:up", lteSessions: "[]", coreAreas: "[000001 000002]"},
		{sai1: "lte", sai2: "lte", legs: "lte:1-2:up", lteSessions: "[start [1 2]]", coreAreas: ""},
	}
	for _, step := range steps {
		r.SetNetworks(step.sai1, step.sai2)
		r.reload(r.MSFC)
		r.awaitLegs(strings.Fields(step.legs)...)

		var coreAreas string
		for _, session := range core.Sessions() {
			coreAreas += fmt.Sprint(session.Area.Places())
		}
		check.Equal(t, "the sessions on LTE", fmt.Sprint(lte.Sessions()), step.lteSessions)
		check.Equal(t, "the areas of the sessions on 5G", coreAreas, step.coreAreas)
	}

	stopAndExpectAllHeard(t, talker, onLTE, on5G)
	check.OK(t, lte.ENB.Tally().Mistake)
	check.Equal(t, "the rules that the MBMS-GW saw broken", lte.Violations(), nil)
	check.Equal(t, "connections to the MBMS-GW", lte.Connections(), 1)
}

func TestLTEAndItsFailures(t *testing.T) {
	r := newRig(t)
	r.useOnlyTunnel()
	lte := check.Must(r.AddLTE(""))
	r.SetNetworks("both", "lte")
	bearer := r.startAndConnect().activate(1)
	r.expectVoiceOnLTE(lte, bearer.Address)

	// A kill inside a SYNC sequence would leave it open, and the eNB would drop the next PDU.
	closed := lte.ENB.Tally().Closing
	check.Eventually(t, "the last sequence is closed", func() bool { return lte.ENB.Tally().Closing > closed })
	r.restart(r.MSFU)
	r.awaitMetric(r.MSFU, "msfu_bearers", 1)
	r.expectVoiceOnLTE(lte, bearer.Address)

	r.restart(r.MSFC)
	r.awaitReady(r.MSFC)
	r.awaitMetric(r.MSFC, sgmbUp, 1)
	r.expectVoiceOnLTE(lte, bearer.Address)
	check.Equal(t, "the requests, after a kill of each program", fmt.Sprint(lte.Requests()), "[start [1]]")

	lte.Crash()
	r.awaitMetric(r.MSFC, sgmbUp, 0)
	r.awaitMSFCtl("targets", fmt.Sprintf("mbms-gw LTE tcp://%s down 0/1", lte.Site.At(lab.DiameterPort)))
	r.expectVoiceAtSiteA(bearer.Address)
	as := r.connect(as1)
	check.Equal(t, "a bearer that needs LTE", as.tryActivate(2), mb2.BearerSystemError)

	check.OK(t, lte.Reconnect())
	check.Eventually(t, "the session is back", func() bool { return fmt.Sprint(lte.Sessions()) == "[restart [1]]" })
	r.awaitLegs("5g:1:up", "lte:1:up")
	r.expectVoiceOnLTE(lte, bearer.Address)
	check.OK(t, lte.ENB.Tally().Mistake)

	// A failure of the path ends the bearer that has no other leg.
	as.activate(2)
	r.setList("targets", tunnelToSiteA, lab.MBMSGWTarget(lte.Site, ", path_failure: 100ms"))
	r.reload(r.MSFC)
	lte.Disconnect()
	as.expectTermination(mb2.DiagnosticPathFailure)
	r.expectVoiceAtSiteA(bearer.Address)
}

func TestFECAndROHCInsideSYNC(t *testing.T) {
	r := newRig(t)
	r.set("targets", "[]")
	lte := check.Must(r.AddLTE(""))
	handset := lab.Handset{ROHC: true, FEC: true, Loss: 0.1}
	check.Close(t, check.Must(handset.Listen(lte.Site, lab.TunnelPort)))
	request := lab.VoiceBearer(1)
	request.ROHC = lab.ROHCRequests()
	request.FEC = fecRequest
	bearer := r.startAndConnect().activateWith(request)

	talker := r.KeepTalking(t.Context(), bearer.Address, 15*time.Millisecond)
	check.Eventually(t, "the handset has recovered some packets", func() bool {
		return handset.Reception().Recovered >= 5
	})
	check.Must(talker.Stop())

	got := handset.Reception()
	isCompressed := got.HeaderBytes < 20*got.Sources
	if got.Wrong > 0 || got.Heard <= got.Sources || !isCompressed {
		t.Fatalf("wrong, or not compressed: %+v", got)
	}
	check.OK(t, lte.ENB.Tally().Mistake)
}

func TestASessionOutlastsItsLeader(t *testing.T) {
	c := newClusterRig(t, withStandby)
	lte := check.Must(c.StartLTE(c.SiteA))
	c.Set("targets", lab.MBMSGWTarget(c.SiteA, ""))
	oldLeader := c.start()
	bearer := c.activate(1)
	before := lte.Sessions()[0]
	handset := listenToTunnel(t, c.SiteA)
	talker := c.KeepTalking(t.Context(), bearer.Address, 15*time.Millisecond)

	check.OK(t, oldLeader.Kill())
	newLeader := c.awaitLeader(c.Users...)
	check.Eventually(t, "the new leader has taken the session over", func() bool {
		return lte.Sessions()[0].Origin == newLeader.Host()
	})
	stopAndExpectAllHeard(t, talker, handset)

	after := lte.Sessions()[0]
	check.Equal(t, "the requests", fmt.Sprint(lte.Requests()), "[start [1] update [1]]")
	check.Equal(t, "the Session-Id", after.Session, before.Session)
	check.Equal(t, "the session's address", after.Ingress, before.Ingress)
	check.Equal(t, "our restart counter", after.Get(avpRestartCounter).Number(), before.Get(avpRestartCounter).Number())

	answer := <-check.Must(lte.Terminate(after, false))
	check.Equal(t, "the answer to the session's termination", answer.Result(), resultSuccess)
	c.activate(2) // The AS finds the new leader.
	check.Equal(t, "the diagnostic", *c.nextEvent().Diagnostic, mb2.DiagnosticGatewayPermanentError)
}

func TestAMoveWaitsForALinkToItsNewTarget(t *testing.T) {
	r := newNamespaceRig(t)
	r.setList("targets", "{name: n6mb, type: multicast, interface: n6}")
	r.set("overlap", "off")
	lte := check.Must(r.AddLTE(""))
	r.SetNetworks("lte")
	bearer := r.startAndConnect().activate(1)

	check.OK(t, r.Gateway.SetUp("n6", false))
	r.SetNetworks("5g")
	r.reload(r.MSFC)
	awaitLog(t, r.MSFC, "stays on its old legs: target n6mb cannot be sent to")
	r.expectVoiceOnLTE(lte, bearer.Address)

	check.OK(t, r.Gateway.SetUp("n6", true))
	r.awaitLegs("5g:1:up")
}
