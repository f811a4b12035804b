package e2e

import (
	"fmt"
	"net/netip"
	"testing"

	"github.com/msf-gateway/msf/msfc/mb2"
	"github.com/msf-gateway/msf/test/check"
	"github.com/msf-gateway/msf/test/lab"
	"github.com/msf-gateway/msf/test/standin"
)

var localIngress = netip.MustParseAddrPort("192.0.2.7:7000")

// connectV2X connects as1 with the feature of a local user plane.
func (r *rig) connectV2X() *appServer {
	r.Helper()
	as := r.newAppServer()
	features := mb2.FeatureCellList | mb2.FeatureLocalUserPlane
	options := mb2.ClientOptions{Host: as1, Features: features, Notify: as.queueNotification}
	client, err := r.Connect(r.Context(), options)
	check.OK(r, err)
	as.Client = check.Close(r, client)
	return as
}

// v2xBearer offers a local user plane, to which no test sends anything.
func v2xBearer() mb2.BearerRequest {
	request := lab.VoiceBearer(8)
	request.LocalMB2U = &mb2.LocalMB2U{Addresses: []netip.Addr{localIngress.Addr()}, Port: localIngress.Port()}
	request.LocalM1 = &mb2.LocalM1{
		Group4:  netip.MustParseAddr("232.1.2.3"),
		Source4: netip.MustParseAddr("192.0.2.8"),
		TEID:    9,
	}
	return request
}

// TS 29.468 clause 5.3.2, and TS 29.061 clause 20.3.1.
func TestALocalUserPlaneOnLTE(t *testing.T) {
	const localM1Information = 3518
	r := newRig(t)
	r.set("targets", "[]")
	lte := check.Must(r.AddLTE(""))
	r.start()
	as := r.connectV2X()

	ours := as.activateWith(v2xBearer())
	check.Equal(t, "Local-M1-Information without the key", lte.Sessions()[0].Get(localM1Information), nil)
	r.expectVoiceOnLTE(lte, ours.Address)

	r.setList("targets", lab.MBMSGWTarget(lte.Site, ", local_user_plane: true"))
	r.reload(r.MSFC)
	local := as.activateWith(v2xBearer())
	check.Equal(t, "where the AS sends", local.Address, localIngress)
	check.Equal(t, "the common TEID", lte.Sessions()[1].Get(localM1Information, 3524).Number(), 9)
	r.awaitMetric(r.MSFU, "msfu_bearers", 1)

	// The session returns after both ends have restarted.
	lte.Crash()
	r.restart(r.MSFC)
	check.OK(t, lte.Reconnect())
	r.awaitMetric(r.MSFC, sgmbUp, 1)
	r.awaitMetric(r.MSFC, `msfc_sgmb_sessions{target="lte"}`, 2)
	check.Equal(t, "the sessions", fmt.Sprint(lte.Sessions()), "[restart [8] restart [8]]")
	check.Equal(t, "the common TEID again", lte.Sessions()[1].Get(localM1Information, 3524).Number(), 9)
}

// The AS gets "in progress" at once, and an event when an MME has answered (TS 29.468 clause 5.3.2).
func TestADelayedStartOnLTE(t *testing.T) {
	r := newRig(t)
	r.set("targets", "[]")
	lte := check.Must(r.AddLTE(", delayed_start: true"))
	lte.SetQuirks(standin.MBMSQuirks{DelaysStarts: true})
	as := r.startAndConnect()
	r.awaitMetric(r.MSFC, sgmbUp, 1)
	activate := func(sai uint16) mb2.BearerResponse {
		startsBefore := len(lte.Requests())
		bearer := as.activate(sai)
		check.Equal(t, "the result", bearer.Result, 0x2001)
		check.Eventually(t, "the start has come", func() bool { return len(lte.Requests()) > startsBefore })
		return bearer
	}

	started := activate(1)
	lte.AnswerDelayedStarts()
	as.expectOnlyEvent(started, mb2.EventActivated)
	r.expectVoiceOnLTE(lte, started.Address)

	refused := activate(2)
	const authorizationRejected = 5003
	lte.SetQuirks(standin.MBMSQuirks{Refuse: map[uint32]uint32{standin.MBMSStart: authorizationRejected}})
	lte.AnswerDelayedStarts()
	event := as.nextNotification().Events[0]
	check.Equal(t, "the TMGI", event.TMGI, refused.TMGI)
	check.Equal(t, "the event", event.Event, mb2.EventActivationFailed)
	check.Equal(t, "its diagnostic", event.Diagnostic, new(mb2.DiagnosticGatewayPermanentError))
	check.Equal(t, "the rules that the MBMS-GW saw broken", lte.Violations(), nil)
}
