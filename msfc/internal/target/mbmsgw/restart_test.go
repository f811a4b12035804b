package mbmsgw

import (
	"fmt"
	"testing"
	"time"

	"github.com/prometheus/client_golang/prometheus/testutil"

	"github.com/msf-gateway/msf/internal/diameter"
	"github.com/msf-gateway/msf/msfc/internal/area"
	"github.com/msf-gateway/msf/msfc/internal/bearer"
	"github.com/msf-gateway/msf/msfc/internal/model"
	"github.com/msf-gateway/msf/msfc/internal/store"
	"github.com/msf-gateway/msf/test/check"
	"github.com/msf-gateway/msf/test/standin"
)

func (r *rig) restartGateway() {
	r.gw.Crash()
	check.OK(r, r.gw.Reconnect())
}

// expectReestablishment checks a start against TS 23.007 clause 17A.1.
func (r *rig) expectReestablishment(original, again standin.MBMSRequest) {
	r.Helper()
	check.Equal(r, "the Session-Id is new", again.Session != original.Session, true)
	check.Equal(r, "MBMS-Flags", again.Get(codeMBMSFlags).Number(), 1)
	check.Equal(r, "MBMS-Data-Transfer-Start", again.Get(codeDataTransferStart), original.Get(codeDataTransferStart))
	r.waitForSessions(1)
	r.expectNotices()
}

func TestSessionsReturnAfterTheGatewayRestarts(t *testing.T) {
	whileWeAreDown := func(r *rig) {
		r.stop()
		r.restartGateway()
		r.start()
	}
	atATakeover := func(r *rig) {
		r.options.Origin.Host = "standby.example.net"
		whileWeAreDown(r)
	}
	onlyStateID := standin.MBMSQuirks{NoFeatures: true, NoCounter: true}
	onlyCEACounter := standin.MBMSQuirks{NoFeatures: true, NoStateID: true, CounterInCEA: true}
	onlyCounter := standin.MBMSQuirks{NoStateID: true}
	cases := map[string]struct {
		quirks  standin.MBMSQuirks
		restart func(*rig)
	}{
		"by Origin-State-Id":                    {onlyStateID, (*rig).restartGateway},
		"by Origin-State-Id, while we are down": {onlyStateID, whileWeAreDown},
		"by Origin-State-Id, at a takeover":     {onlyStateID, atATakeover},
		"by the CEA's counter":                  {onlyCEACounter, (*rig).restartGateway},
		"by the CEA's counter, at a takeover":   {onlyCEACounter, atATakeover},
		"by the first heartbeat":                {onlyCounter, (*rig).restartGateway},
		"by a heartbeat, while we are down":     {onlyCounter, whileWeAreDown},
		"by a later heartbeat": {onlyCounter, func(r *rig) {
			r.gw.Forget()
			r.target().Heartbeat = 10 * time.Millisecond
			r.reload()
		}},
		"by its heartbeat": {onlyCounter, func(r *rig) {
			r.gw.Forget()
			r.reAuthFromGateway(heartbeatAVP)
		}},
	}

	for name, c := range cases {
		t.Run(name, func(t *testing.T) {
			r := newRig(t)
			r.gw.SetQuirks(c.quirks)
			r.start().activate(lteOnly)
			original := r.expectRequests("start [1]")[0]

			c.restart(r)

			r.expectReestablishment(original, r.expectRequests("restart [1]")[0])
			check.Equal(t, "restarts", testutil.ToFloat64(r.driver.metrics.restarts), 1)
		})
	}
}

// TS 23.007 clause 17A.1 does not name the error for an unknown session.
func TestAGatewayThatDoesNotShowItsRestartIsAsked(t *testing.T) {
	for _, unknownSession := range []uint32{5002, 5012, 5122} {
		t.Run(fmt.Sprint(unknownSession), func(t *testing.T) {
			r := newRig(t)
			r.gw.SetQuirks(standin.MBMSQuirks{NoCounter: true, NoStateID: true, UnknownSession: unknownSession})
			r.start().activate(lteOnly)

			r.gw.Disconnect()
			check.OK(t, r.gw.Reconnect())
			update := r.expectRequests("start [1]", "update [1]")[1]
			r.waitForSessions(1)

			r.restartGateway()
			r.expectReestablishment(update, r.expectRequests("update [1]", "restart [1]")[1])
		})
	}
}

func TestARefusedModificationShowsALostSession(t *testing.T) {
	r := newRig(t)
	r.gw.SetQuirks(standin.MBMSQuirks{UnknownSession: diameter.UnableToComply})
	b := r.start().activate(lteOnly)
	r.gw.DropSessions()

	_, err := r.Modify(t.Context(), as, bearer.Modification{ID: b.ID, Area: area.Area{SAIs: []uint16{2}}})

	check.Contains(t, fmt.Sprint(err), "update: Diameter result 5012")
	requests := r.expectRequests("start [1]", "update [2]", "update [1]", "restart [1]")
	r.expectReestablishment(requests[0], requests[3])
}

func TestASessionThatWasOnlyPresumedLostIsStopped(t *testing.T) {
	r := newRig(t)
	quirks := refusing(standin.MBMSUpdate, diameter.UnableToComply)
	quirks.NoCounter = true
	quirks.NoStateID = true
	quirks.NoRestart = true
	r.gw.SetQuirks(quirks)
	r.start().activate(lteOnly)

	r.start()

	requests := r.expectRequests("start [1]", "update [1]", "restart [1]", "stop", "start [1]")
	check.Equal(t, "the session that is stopped", requests[3].Session, requests[0].Session)
	r.waitForSessions(1)
}

// 5121 says that there is no session to stop (TS 29.061 clause 17.8.2).
func TestTheStopOfASessionThatIsGone(t *testing.T) {
	r := newRig(t).start()
	b := r.activate(lteOnly)
	r.gw.DropSessions()

	check.OK(t, r.Deactivate(t.Context(), as, b.ID))

	r.waitForSessions(0)
	r.expectRequests("start [1]", "stop")
}

// storeAsFirstRelease gives the only bearer an area, and its leg the record that the first release would have stored.
func (r *rig) storeAsFirstRelease(session standin.MBMSRequest, where area.Area, share area.Share) {
	r.stop()
	state := check.Must(store.Open(r.dir))
	b := check.Must(state.Load()).Bearers[0]
	b.Area = where
	b.Legs[0].Share = share
	const format = `{"sgmb":1,"id":%q,"host":"lte.example.net","counter":1,"origin":%q,"digest":"Zmlyc3QgcmVs"}`
	b.Legs[0].Session = fmt.Sprintf(format, session.Session, self)
	check.OK(r, state.Commit(model.Change{Bearers: []model.Bearer{b}}))
	check.OK(r, state.Close())
}

func TestASessionOfTheFirstReleaseGoesOn(t *testing.T) {
	cases := map[string]struct {
		where area.Area
		share area.Share
		sais  string
	}{
		"with its SAI":    {area.Area{SAIs: []uint16{1}, Cells: oneCell}, "1", "[1]"},
		"with only cells": {area.Area{Cells: oneCell}, area.Whole, "[0]"},
	}
	for name, c := range cases {
		t.Run(name, func(t *testing.T) {
			r := newRig(t).start()
			b := r.activate(lteOnly)
			r.expectRequests("start [1]")
			session := r.gw.Sessions()[0]
			r.storeAsFirstRelease(session, c.where, c.share)

			r.start()
			update := r.expectRequests("update " + c.sais)[0]
			checkAVPs(t, update, map[uint32]string{codeSessionDuration: "000000", codeCellList: "000000f11000000001"})
			r.waitForSessions(1)
			check.Equal(t, "where media goes", r.exits(b), []model.Exit{exitTo(session)})

			r.start().waitForHeartbeatAnswer()
			r.expectRequests()

			// The gateway keeps to the duration of the start.
			check.Equal(t, "the answer", (<-check.Must(r.gw.TimeOut(update))).Result(), diameter.Success)
			r.expectRequests("start " + c.sais)
			r.waitForSessions(1)
			r.expectNotices()
		})
	}
}
