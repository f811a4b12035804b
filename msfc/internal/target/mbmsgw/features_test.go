package mbmsgw

import (
	"testing"
	"time"

	"github.com/msf-gateway/msf/internal/diameter"
	"github.com/msf-gateway/msf/msfc/internal/area"
	"github.com/msf-gateway/msf/msfc/internal/bearer"
	"github.com/msf-gateway/msf/msfc/internal/model"
	"github.com/msf-gateway/msf/test/check"
	"github.com/msf-gateway/msf/test/standin"
	"github.com/msf-gateway/msf/test/wire"
)

// Only what the answer to the start has agreed to is used (TS 29.061 clause 20.7). The stand-in refuses all else.
func TestOnlyAgreedFeaturesAreUsed(t *testing.T) {
	const cellList = "000000f11000000001"
	cases := map[string]struct {
		quirks     standin.MBMSQuirks
		cells      string
		heartbeats bool
	}{
		"both":          {cells: cellList, heartbeats: true},
		"no AVP":        {quirks: standin.MBMSQuirks{NoFeatures: true}},
		"no heartbeat":  {quirks: standin.MBMSQuirks{LacksFeatures: 0b01}, cells: cellList},
		"no cell lists": {quirks: standin.MBMSQuirks{LacksFeatures: 0b10}, heartbeats: true},
	}
	for name, c := range cases {
		t.Run(name, func(t *testing.T) {
			r := newRig(t)
			r.gw.SetQuirks(c.quirks)
			activation := bearer.Activation{QoS: voice, Area: area.Area{SAIs: []uint16{1}, Cells: oneCell}}
			first, _, err := r.start().Activate(t.Context(), as, activation)
			check.OK(t, err)
			_, _, err = r.Activate(t.Context(), as, activation)
			check.OK(t, err)

			// The agreement outlasts a restart of ours.
			r.start()
			urgent := model.QoS{ARP: model.ARP{Level: 1}}
			check.Must(r.Modify(t.Context(), as, bearer.Modification{ID: first.ID, QoS: urgent}))

			requests := r.expectRequests("start [1]", "start [1]", "update [1]")
			checkAVPs(t, requests[0], map[uint32]string{codeCellList: cellList}) // Its support is not known yet.
			checkAVPs(t, requests[1], map[uint32]string{codeCellList: c.cells})
			checkAVPs(t, requests[2], map[uint32]string{codeCellList: c.cells})
			asAgreed := func() bool { return (r.gw.Heartbeats() > 0) == c.heartbeats }
			check.Eventually(t, "heartbeats are as agreed", asAgreed)
		})
	}
}

func TestTheAnswerToAHeartbeatListsTheCommonFeatures(t *testing.T) {
	r := newRig(t).start()
	r.waitForPath(true)
	offer := wire.VendorAVP(codeSupportedFeatures, wire.Base(codeVendorID, wire.Number(wire.Vendor)),
		wire.VendorAVP(codeFeatureListID, wire.Number(1)), wire.VendorAVP(codeFeatureList, wire.Number(0b110)))

	answer := r.reAuthFromGateway(heartbeatAVP, offer)

	check.Equal(t, "the features", answer.Get(codeSupportedFeatures, codeFeatureList).Number(), 0b010)
	check.Equal(t, "without an offer", r.reAuthFromGateway(heartbeatAVP).Get(codeSupportedFeatures), nil)
}

// beatFast leaves a heartbeat little time for its answer.
func (r *rig) beatFast() {
	r.target().Timeout = 50 * time.Millisecond
	r.target().Heartbeat = 10 * time.Millisecond
	r.reload()
}

func (r *rig) waitForMoreHeartbeats(n int) {
	r.Helper()
	want := r.gw.Heartbeats() + n
	check.Eventually(r, "more heartbeats have come", func() bool { return r.gw.Heartbeats() >= want })
}

func TestAGatewayThatIgnoresHeartbeatsGetsItsSessions(t *testing.T) {
	r := newRig(t)
	r.gw.SetQuirks(standin.MBMSQuirks{IgnoresHeartbeats: true})
	r.start().activate(lteOnly)

	// With a stored session, a heartbeat is the first request on the connection.
	r.start().activate(2)
	r.beatFast()
	r.start().waitForMoreHeartbeats(3 * heartbeatTries)

	check.Equal(t, "the target is up", r.status().Up, true)
	check.Equal(t, "connections", r.gw.Connections(), 3)
	r.expectRequests("start [1]", "start [2]")
	r.waitForSessions(2)
}

func TestAGatewayThatRefusesHeartbeatsGetsItsSessions(t *testing.T) {
	r := newRig(t)
	r.gw.SetQuirks(refusing(standin.MBMSHeartbeat, diameter.CommandUnsupported))
	r.target().Heartbeat = 10 * time.Millisecond
	r.start().activate(lteOnly)
	r.waitForMoreHeartbeats(3 * heartbeatTries)

	r.activate(2)

	check.Equal(t, "connections", r.gw.Connections(), 1)
	r.waitForSessions(2)
}

func TestAGatewayThatBeginsToIgnoreHeartbeatsKeepsItsSessions(t *testing.T) {
	r := newRig(t).start()
	r.activate(lteOnly)
	r.waitForHeartbeatAnswer()

	r.gw.SetQuirks(standin.MBMSQuirks{IgnoresHeartbeats: true})
	r.beatFast()

	check.Eventually(t, "an update has been answered", func() bool { return len(r.gw.Requests()) > 1 && r.status().Up })
	r.waitForMoreHeartbeats(3 * heartbeatTries)
	check.Equal(t, "connections", r.gw.Connections(), 2)
	r.waitForSessions(1)
	r.expectNotices()
}
