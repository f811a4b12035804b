package mbmsgw

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/prometheus/client_golang/prometheus/testutil"

	"github.com/msf-gateway/msf/internal/diameter"
	"github.com/msf-gateway/msf/msfc/internal/area"
	"github.com/msf-gateway/msf/msfc/internal/bearer"
	"github.com/msf-gateway/msf/msfc/internal/model"
	"github.com/msf-gateway/msf/test/check"
	"github.com/msf-gateway/msf/test/standin"
	"github.com/msf-gateway/msf/test/wire"
)

func refusing(action, code uint32) standin.MBMSQuirks {
	return standin.MBMSQuirks{Refuse: map[uint32]uint32{action: code}}
}

var heartbeatAVP = wire.VendorAVP(codeStartStop, wire.Number(standin.MBMSHeartbeat))

// requestFromGateway has the gateway send a request, and returns our answer.
func (r *rig) requestFromGateway(command uint32, avps ...wire.AVPs) wire.Message {
	answer := check.Must(r.gw.Ask(self, command, "gw;1", avps...))
	return <-answer
}

// reAuthFromGateway has the gateway send a Re-Auth-Request, and returns our answer.
func (r *rig) reAuthFromGateway(avps ...wire.AVPs) wire.Message {
	avps = append(avps, wire.Base(codeReAuthRequestType, wire.Number(0)))
	return r.requestFromGateway(diameter.ReAuth, avps...)
}

// terminateFromGateway has the gateway end a session, and returns our answer.
func (r *rig) terminateFromGateway(session standin.MBMSRequest, userPlaneFailure bool) wire.Message {
	answer := check.Must(r.gw.Terminate(session, userPlaneFailure))
	return <-answer
}

func TestOneOfTwoGatewaysFails(t *testing.T) {
	r := newRig(t)
	other := r.addGateway("other")
	b := r.start().activate(1)
	r.expectRequests("start [1]")
	kept := exitTo(other.Sessions()[0])

	r.gw.Crash()
	r.waitForPath(false)
	late := r.activate(2)
	check.Equal(t, "copies of a bearer that starts meanwhile", len(r.exits(late)), 1)

	check.OK(t, r.gw.Reconnect())
	check.Eventually(t, "both bearers go to both", func() bool {
		sessions := r.gw.Sessions()
		bothUp := len(sessions) == 2 && len(r.exits(late)) == 2
		return bothUp && slices.Equal(r.exits(b), []model.Exit{exitTo(sessions[0]), kept})
	})
	check.Equal(t, "what the other was asked", fmt.Sprint(other.Requests()), "[start [1] start [2]]")
	r.expectNotices()
}

func TestManySessionsReturn(t *testing.T) {
	const many = 500
	r := newRig(t).start()
	var group sync.WaitGroup
	for range many {
		group.Go(func() { check.Must(r.tryActivate(lteOnly)) })
	}
	group.Wait()

	r.gw.Crash()
	check.OK(t, r.gw.Reconnect())

	// To list the gateway's sessions is slow and holds it up, so the cheap count is waited for first.
	check.Eventually(t, "every session is started again", func() bool { return len(r.gw.Requests()) >= 2*many })
	r.waitForSessions(many)
	check.Equal(t, "requests", len(r.gw.Requests()), 2*many)
}

func TestAShortPathFailureChangesNothing(t *testing.T) {
	r := newRig(t).start()
	b := r.activate(lteOnly)
	stopped := r.activate(2)

	r.gw.Disconnect()
	r.waitForPath(false)
	check.Equal(t, "copies", len(r.exits(b)), 1)

	check.OK(t, r.Deactivate(t.Context(), as, stopped.ID))
	_, err := r.tryActivate(3)
	check.Contains(t, fmt.Sprint(err), "target lte: start: not sent: no path to the MBMS-GW")

	late := r.activate(shared)
	check.Equal(t, "the leg that waits", late.Legs[1].Fault, model.PathInterrupted)
	check.Equal(t, "where media goes meanwhile", r.exits(late), []model.Exit{tunnel})

	check.OK(t, r.gw.Reconnect())
	r.waitForSessions(2)
	check.Equal(t, "requests: three starts and a stop", len(r.gw.Requests()), 4)
	r.expectNotices()
}

func TestAModificationWhileTheGatewayIsAway(t *testing.T) {
	r := newRig(t).start()
	alone := r.activate(lteOnly)
	both := r.activate(shared)
	r.gw.Disconnect()
	r.waitForPath(false)

	urgent := model.QoS{ARP: model.ARP{Level: 1}}
	_, err := r.Modify(t.Context(), as, bearer.Modification{ID: alone.ID, QoS: urgent})
	check.Contains(t, fmt.Sprint(err), "no path to the MBMS-GW")
	_, err = r.Modify(t.Context(), as, bearer.Modification{ID: both.ID, QoS: urgent})
	check.OK(t, err)

	check.OK(t, r.gw.Reconnect())
	r.waitForSessions(2)
	sessions := r.gw.Sessions()
	check.Equal(t, "the priorities", []uint32{priorityOf(sessions[0]), priorityOf(sessions[1])}, []uint32{5, 1})
}

func TestALongPathFailure(t *testing.T) {
	r := newRig(t).start()
	r.activate(lteOnly)
	b := r.activate(shared)

	r.waitForHeartbeatAnswer()
	// It keeps its connection, and only the heartbeat shows that it is gone.
	r.gw.SetQuirks(standin.MBMSQuirks{Deaf: true})
	usual := *r.target()
	r.target().Timeout = 50 * time.Millisecond
	r.target().Heartbeat = 10 * time.Millisecond
	r.target().PathFailure = 100 * time.Millisecond
	r.reload()

	r.expectNotices("terminated path_lost")
	check.Eventually(t, "only the tunnel has media", func() bool { return len(r.exits(b)) == 1 })
	check.Contains(t, r.status().DownReason, "heartbeats had no answer")

	*r.target() = usual
	r.reload()
	r.gw.SetQuirks(standin.MBMSQuirks{})
	r.waitForSessions(1)
	check.Equal(t, "what is left", fmt.Sprint(r.gw.Sessions()), "[restart [9]]")
	check.Equal(t, "the Session-Id is new", r.gw.Sessions()[0].Session != r.gw.Requests()[1].Session, true)
}

func TestTheGatewayEndsASession(t *testing.T) {
	r := newRig(t).start()
	r.activate(lteOnly)
	b := r.activate(shared)
	sessions := r.expectRequests("start [1]", "start [9]")

	for _, s := range sessions {
		answer := r.terminateFromGateway(s, true)
		check.Equal(t, "the result", answer.Result(), diameter.Success)
		check.Equal(t, "our Restart-Counter", answer.Get(codeRestartCounter).Number(), ourEpoch)
		check.Equal(t, "Auth-Application-Ids", len(answer.All(codeAuthApplicationID)), 0)
		check.Equal(t, "Auth-Session-States", len(answer.All(codeAuthSessionState)), 0)
	}
	check.Equal(t, "where media goes by then", r.exits(b), []model.Exit{tunnel})
	r.expectNotices("terminated no_media")

	repeated := r.terminateFromGateway(sessions[1], true)
	check.Equal(t, "the answer to a repeat", repeated.Result(), diameter.UnknownSession)
	check.Equal(t, "terminations", testutil.ToFloat64(r.driver.metrics.terminations), 2)
}

func TestRefusals(t *testing.T) {
	r := newRig(t).start()
	reasonByResult := map[uint32]error{
		diameter.AuthorizationRejected: model.ErrNotAuthorized,
		resultResourcesExceeded:        model.ErrResources,
		diameter.TooBusy:               model.ErrResources,
		resultOutOfSpace:               model.ErrResources,
		4121:                           model.ErrResources,
		5123:                           model.ErrUnknownArea,
		diameter.UnableToComply:        nil,
	}

	for code, want := range reasonByResult {
		r.gw.SetQuirks(refusing(standin.MBMSStart, code))
		_, err := r.tryActivate(lteOnly)
		check.Contains(t, fmt.Sprint(err), fmt.Sprint("Diameter result ", code))
		if want != nil {
			check.Is(t, "the reason", err, want)
		}
		r.expectRequests("start [1]")
	}

	r.gw.SetQuirks(standin.MBMSQuirks{NoPort: true})
	_, err := r.tryActivate(lteOnly)
	check.Contains(t, fmt.Sprint(err), "no MBMS-GW-UDP-Port")
	r.expectRequests("start [1]", "stop")
	r.waitForSessions(0)

	r.gw.SetQuirks(refusing(standin.MBMSUpdate, diameter.UnableToComply))
	b := r.activate(lteOnly)
	_, err = r.Modify(t.Context(), as, bearer.Modification{ID: b.ID, Area: area.Area{SAIs: []uint16{2}}})
	check.Contains(t, fmt.Sprint(err), "update: Diameter result 5012")

	r.waitForSessions(1)
	r.gw.SetQuirks(refusing(standin.MBMSStop, diameter.UnableToComply))
	check.Equal(t, "the area", r.gw.Sessions()[0].SAIs(), []uint16{1})
	r.seen = len(r.gw.Requests())
	check.OK(t, r.Deactivate(t.Context(), as, b.ID))
	r.expectRequests("stop", "stop", "stop")
	r.waitForLegs(model.Dropped, 0)
}

func TestAStartWhoseAnswerIsLost(t *testing.T) {
	cases := map[string]struct {
		afterwards standin.MBMSQuirks
		want       []string
	}{
		"is repeated": {want: []string{"restart [9]"}},
		"is stopped first": {
			afterwards: standin.MBMSQuirks{NoRestart: true},
			want:       []string{"restart [9]", "stop", "start [9]"},
		},
	}

	for name, c := range cases {
		t.Run(name, func(t *testing.T) {
			r := newRig(t).start()
			r.waitForPath(true)
			r.gw.SetQuirks(standin.MBMSQuirks{Mute: true})

			var caller sync.WaitGroup
			caller.Go(func() { check.Must(r.tryActivate(shared)) })
			r.expectRequests("start [9]")
			r.gw.Disconnect()
			caller.Wait()

			r.gw.SetQuirks(c.afterwards)
			check.OK(t, r.gw.Reconnect())
			r.expectRequests(c.want...)
			r.waitForSessions(1)
		})
	}
}

func TestRequestsOfTheGateway(t *testing.T) {
	r := newRig(t).start()
	r.waitForPath(true)

	answer := r.reAuthFromGateway(heartbeatAVP)
	check.Equal(t, "a heartbeat", answer.Result(), diameter.Success)
	check.Equal(t, "the action in its answer", answer.Get(codeStartStop).Number(), standin.MBMSHeartbeat)
	check.Equal(t, "our Restart-Counter", answer.Get(codeRestartCounter).Number(), ourEpoch)

	start := wire.VendorAVP(codeStartStop, wire.Number(standin.MBMSStart))
	check.Equal(t, "a start", r.reAuthFromGateway(start).Result(), diameter.InvalidAVPValue)
	check.Equal(t, "no action", r.reAuthFromGateway().Result(), diameter.MissingAVP)
	answer = r.reAuthFromGateway(heartbeatAVP, wire.VendorAVP(codeUnknown))
	check.Equal(t, "an unknown AVP", answer.Result(), diameter.AVPUnsupported)
	answer = r.requestFromGateway(diameter.SessionTermination)
	check.Equal(t, "an end without its cause", answer.Result(), diameter.MissingAVP)
	check.Equal(t, "another command", r.requestFromGateway(commandAA).Result(), diameter.CommandUnsupported)

	check.Equal(t, "connections", r.gw.Connections(), 1)
}

func TestAnotherNodeAtTheAddress(t *testing.T) {
	r := newRig(t)
	r.target().Peer.Host = "other.example.net"

	r.start().waitForPath(false)
	check.Contains(t, r.status().DownReason, "is lte.example.net, and not other.example.net")
}

func TestADeposedNodeSendsNothing(t *testing.T) {
	r := newRig(t)
	var deposed atomic.Bool
	r.options.Confirm = func(context.Context) error {
		if deposed.Load() {
			return errors.New("deposed")
		}
		return nil
	}
	r.start().activate(lteOnly)

	deposed.Store(true)
	_, err := r.tryActivate(2)

	check.Contains(t, fmt.Sprint(err), "not sent: deposed")
	r.expectRequests("start [1]")
}
