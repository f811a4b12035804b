package e2e

import (
	"testing"
	"time"

	"github.com/msf-gateway/msf/msfc/mb2"
	"github.com/msf-gateway/msf/test/check"
	"github.com/msf-gateway/msf/test/lab"
)

// erlangMBMSGW is testdata/mbmsgw.escript, which has the checks of each request.
type erlangMBMSGW struct{ *erlangScript }

// startErlangMBMSGW returns once the gateway listens.
func startErlangMBMSGW(t *testing.T, site lab.Node, scenario string) erlangMBMSGW {
	script := startErlangScript(t, site, "mbmsgw.escript", "testdata/sgmb.dia", site.Addr.String(), scenario)
	script.expectLine("listening")
	return erlangMBMSGW{erlangScript: script}
}

func (g erlangMBMSGW) goOn() { g.writeLine("go on") }

func voiceWithOnlyCells() mb2.BearerRequest {
	request := lab.VoiceBearer()
	request.Cells = compressedVoiceInACell().Cells
	return request
}

// The steps are those of the script's scenario "procedures".
func TestErlangAcceptsOurSGmb(t *testing.T) {
	r := newRig(t)
	site := check.Must(r.WireLTE())
	const onlySAI9 = `{name: a, type: tunnel, address: "$TUNNEL", sais: 9}`
	r.setList("targets", lab.MBMSGWTarget(site, ", timeout: 10s, local_user_plane: true"), onlySAI9)
	gateway := startErlangMBMSGW(t, site, "procedures")
	r.start()
	as := r.connectV2X()
	r.awaitMetric(r.MSFC, sgmbUp, 1)
	awaitStarts := func(n int) {
		t.Helper()
		gateway.expectLine("the session is back")
		r.awaitMetric(r.MSFC, `msfc_sgmb_requests_total{operation="start",result="success",target="lte"}`, n)
		r.awaitMetric(r.MSFC, `msfc_sgmb_sessions{target="lte"}`, 1)
	}

	bearer := as.activateWith(compressedVoiceInACell())
	as.modify(bearer, mb2.BearerRequest{SAIs: []uint16{3}})
	as.ask(refreshRequest(bearer.TMGI))

	later := lab.VoiceBearer(4)
	later.TMGI = bearer.TMGI
	later.StartTime = time.Now().Add(30 * time.Minute)
	scheduled := as.activateWith(later)
	as.modify(scheduled, mb2.BearerRequest{SAIs: []uint16{5}})
	as.deactivate(scheduled)
	gateway.expectLine("the scheduled bearer is stopped")

	as.modify(bearer, mb2.BearerRequest{FEC: fecRequest})

	onlyCells := voiceWithOnlyCells()
	as.deactivate(as.activateWith(onlyCells))
	gateway.expectLine("the bearer in a cell is stopped")
	check.Equal(t, "the result for 5123", as.tryActivate(7), 0x100)
	check.Equal(t, "the result for 4121", as.tryActivate(7), 0x4)

	as.deactivate(as.activateWith(v2xBearer()))

	awaitStarts(6)
	gateway.goOn()
	awaitStarts(7)
	check.Equal(t, "the result for only cells, without cell lists", as.resultOf(onlyCells), 0x100)
	as.modify(bearer, mb2.BearerRequest{SAIs: []uint16{4}, Cells: onlyCells.Cells})
	gateway.goOn()
	awaitStarts(8)

	as.activate(9)
	r.awaitMetric(r.MSFC, `msfc_sgmb_sessions{target="lte"}`, 2)
	gateway.goOn()
	as.expectTermination(mb2.DiagnosticUserPlaneFailure)
	gateway.expectLine("all procedures passed")
	check.OK(t, gateway.process.Wait())
}

// The steps are those of the script's scenario "delayed".
func TestErlangDelaysItsStartsAndRestarts(t *testing.T) {
	r := newRig(t)
	site := check.Must(r.WireLTE())
	r.setList("targets", lab.MBMSGWTarget(site, ", timeout: 10s, delayed_start: true, sais: [0]"))
	gateway := startErlangMBMSGW(t, site, "delayed")
	as := r.startAndConnect()
	r.awaitMetric(r.MSFC, sgmbUp, 1)
	awaitStarts := func(n int) {
		t.Helper()
		r.awaitMetric(r.MSFC, `msfc_sgmb_requests_total{operation="start",result="success",target="lte"}`, n)
		r.awaitLegs("lte:0:up")
	}

	// TS 29.468 clause 5.3.2.
	bearer := as.activateWith(voiceWithOnlyCells())
	check.Equal(t, "the result", bearer.Result, 0x2001)
	gateway.expectLine("the first start has come")
	check.Equal(t, "the second result", as.tryActivate(7), 0x2001)
	r.awaitMSFCtl("bearers --legs", "the network has yet to answer")
	gateway.goOn()
	failure := as.nextNotification().Events[0]
	check.Equal(t, "the event", failure.Event, mb2.EventActivationFailed)
	check.Equal(t, "its diagnostic", failure.Diagnostic, new(mb2.DiagnosticGatewayTransientError))
	gateway.goOn()
	as.expectOnlyEvent(bearer, mb2.EventActivated)

	// The gateway restarts while msfc is down.
	check.OK(t, r.MSFC.Stop())
	gateway.goOn()
	gateway.expectLine("listening")
	check.OK(t, r.MSFC.Start(t.Context()))
	awaitStarts(1)
	r.connect(as1).modify(bearer, mb2.BearerRequest{ROHC: lab.ROHCRequests()})
	awaitStarts(2)

	gateway.goOn()
	gateway.expectLine("the session is stopped")
	r.awaitMSFCtl("targets", "The MBMS-GW takes no cell lists")
	r.set("areas", `[{sai: 5, ecgis: ["001A201"]}]`)
	r.reload(r.MSFC)
	r.awaitLegs("lte:5:up")

	gateway.goOn()
	gateway.expectLine("all procedures passed")
	r.awaitMSFCtl("targets", "connection refused")
}
