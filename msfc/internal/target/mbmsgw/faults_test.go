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

func beatFrom(r *rig, avps ...wire.AVPs) wire.Message {
	return <-check.Must(r.gw.Ask(self, 258, "gw;1", append(avps, wire.Base(285, wire.Number(0)))...))
}

func TestSessionsReturnAfterTheGatewayRestarts(t *testing.T) {
	reconnect := func(r *rig) { check.OK(r, r.gw.Reconnect()) }
	for name, restart := range map[string]func(*rig){
		"with its connection": func(r *rig) { r.gw.Crash(); reconnect(r) },
		"while we are down":   func(r *rig) { r.halt(); r.gw.Crash(); reconnect(r); r.start() },
		"by our heartbeat":    func(r *rig) { r.gw.Forget(); r.target().Heartbeat = 10 * time.Millisecond; r.reload() },
		"by its heartbeat":    func(r *rig) { r.gw.Forget(); beatFrom(r, wire.Own(902, wire.Number(3))) },
	} {
		t.Run(name, func(t *testing.T) {
			r := newRig(t).start()
			r.up(lteOnly)
			id := r.asked("start [1]")[0].Session
			restart(r)
			check.Equal(t, "the Session-Id", r.asked("restart [1]")[0].Session, id)
			r.settled(1)
			r.told()
			check.Equal(t, "restarts", testutil.ToFloat64(r.gateways.metrics.restarts), 1)
			g := r.gateway()
			g.mu.Lock()
			defer g.mu.Unlock()
			check.Equal(t, "its counter", *g.counter, 2)
		})
	}
}

func TestOneOfTwoGatewaysFails(t *testing.T) {
	r := newRig(t)
	other := r.addGateway("other")
	b := r.start().up(1)
	r.asked("start [1]")
	kept := model.Exit{Tunnel: other.Sessions()[0].Ingress, SYNC: framed.SYNC}
	r.gw.Crash()
	r.awaitPath(false)
	late := r.up(2)
	check.Equal(t, "copies of a bearer that starts meanwhile", len(r.exits(late)), 1)
	check.OK(t, r.gw.Reconnect())
	check.Eventually(t, "both bearers go to both", func() bool {
		sessions := r.gw.Sessions()
		return len(sessions) == 2 && len(r.exits(late)) == 2 && slices.Equal(r.exits(b), []model.Exit{{Tunnel: sessions[0].Ingress, SYNC: framed.SYNC}, kept})
	})
	check.Equal(t, "what the other was asked", fmt.Sprint(other.Requests()), "[start [1] start [2]]")
	r.told()
}

func TestManySessionsReturn(t *testing.T) {
	const many = 500
	r := newRig(t).start()
	var group sync.WaitGroup
	for range many {
		group.Go(func() { check.Must(r.try(lteOnly)) })
	}
	group.Wait()
	r.gw.Crash()
	check.OK(t, r.gw.Reconnect())
	r.settled(many)
	check.Equal(t, "requests", len(r.gw.Requests()), 2*many)
}

func TestAGatewayWithoutACounterIsAsked(t *testing.T) {
	r := newRig(t)
	r.gw.Behave(standin.MBMSQuirks{NoCounter: true, Refuse: map[uint32]uint32{standin.MBMSHeartbeat: 5004}})
	r.start().up(lteOnly)
	r.gw.Disconnect()
	check.OK(t, r.gw.Reconnect())
	r.asked("start [1]", "update [1]")
	r.settled(1)
	r.gw.Crash()
	check.OK(t, r.gw.Reconnect())
	r.asked("update [1]", "restart [1]")
	r.settled(1)
}

func TestAShortPathFailureChangesNothing(t *testing.T) {
	r := newRig(t).start()
	b := r.up(lteOnly)
	stopped := r.up(2)
	r.gw.Disconnect()
	r.awaitPath(false)
	check.Equal(t, "copies", len(r.exits(b)), 1)
	check.OK(t, r.Deactivate(t.Context(), as, stopped.ID))
	_, err := r.try(3)
	check.Contains(t, fmt.Sprint(err), "target lte: start: not sent: no path to the MBMS-GW")
	late := r.up(shared)
	check.Equal(t, "the leg that waits", late.Legs[1].Fault, model.PathInterrupted)
	check.Equal(t, "where media goes meanwhile", r.exits(late), []model.Exit{tunnel})

	check.OK(t, r.gw.Reconnect())
	r.settled(2)
	check.Equal(t, "requests: three starts and a stop", len(r.gw.Requests()), 4)
	r.told()
}

func TestAModificationWhileTheGatewayIsAway(t *testing.T) {
	r := newRig(t).start()
	alone := r.up(lteOnly)
	both := r.up(shared)
	r.gw.Disconnect()
	r.awaitPath(false)
	urgent := model.QoS{ARP: model.ARP{Level: 1}}
	_, err := r.Modify(t.Context(), as, bearer.Modification{ID: alone.ID, QoS: urgent})
	check.Contains(t, fmt.Sprint(err), "no path to the MBMS-GW")
	_, err = r.Modify(t.Context(), as, bearer.Modification{ID: both.ID, QoS: urgent})
	check.OK(t, err)

	check.OK(t, r.gw.Reconnect())
	r.settled(2)
	sessions := r.gw.Sessions()
	check.Equal(t, "the priorities", []uint32{sessions[0].Get(1016, 1034, 1046).Number(), sessions[1].Get(1016, 1034, 1046).Number()}, []uint32{5, 1})
}

func TestALongPathFailure(t *testing.T) {
	r := newRig(t).start()
	r.up(lteOnly)
	b := r.up(shared)
	// It keeps its connection, and only the heartbeat shows that it is gone.
	r.gw.Behave(standin.MBMSQuirks{Deaf: true})
	usual := *r.target()
	r.target().Timeout, r.target().Heartbeat, r.target().PathFailure = 50*time.Millisecond, 10*time.Millisecond, 100*time.Millisecond
	r.reload()
	r.told("terminated path_lost")
	check.Eventually(t, "only the tunnel has media", func() bool { return len(r.exits(b)) == 1 })
	check.Contains(t, r.status().Why, "heartbeats had no answer")

	*r.target() = usual
	r.reload()
	r.gw.Behave(standin.MBMSQuirks{})
	r.settled(1)
	check.Equal(t, "what is left", fmt.Sprint(r.gw.Sessions()), "[restart [9]]")
}

func TestTheGatewayEndsASession(t *testing.T) {
	r := newRig(t).start()
	r.up(lteOnly)
	b := r.up(shared)
	sessions := r.asked("start [1]", "start [9]")
	for _, s := range sessions {
		answer := <-check.Must(r.gw.Terminate(s, true))
		check.Equal(t, "the answer", fmt.Sprint(answer.Result(), answer.Get(932).Number(), len(answer.All(258)), len(answer.All(277))), "2001 7 0 0")
	}
	check.Equal(t, "where media goes by then", r.exits(b), []model.Exit{tunnel})
	r.told("terminated no_media")
	check.Equal(t, "the answer to a repeat", (<-check.Must(r.gw.Terminate(sessions[1], true))).Result(), 5002)
	if r.asked("start [9]")[0].Session == sessions[1].Session {
		t.Fatal("the Session-Id of a session that has ended was used again")
	}
	r.settled(1)
	check.Equal(t, "terminations", testutil.ToFloat64(r.gateways.metrics.terminations), 2)
}

func TestRefusals(t *testing.T) {
	r := newRig(t).start()
	for code, want := range map[uint32]error{5003: model.ErrNotAuthorized, 5006: model.ErrResources, 3004: model.ErrResources, 4002: model.ErrResources, 5012: nil} {
		r.gw.Behave(refusing(standin.MBMSStart, code))
		_, err := r.try(lteOnly)
		check.Contains(t, fmt.Sprint(err), fmt.Sprint("Diameter result ", code))
		if want != nil {
			check.Is(t, "the reason", err, want)
		}
		r.asked("start [1]")
	}
	r.gw.Behave(standin.MBMSQuirks{NoPort: true})
	_, err := r.try(lteOnly)
	check.Contains(t, fmt.Sprint(err), "no MBMS-GW-UDP-Port")
	r.asked("start [1]", "stop")
	r.settled(0)

	r.gw.Behave(refusing(standin.MBMSUpdate, 5012))
	b := r.up(lteOnly)
	_, err = r.Modify(t.Context(), as, bearer.Modification{ID: b.ID, Area: area.Area{SAIs: []uint16{2}}})
	check.Contains(t, fmt.Sprint(err), "update: Diameter result 5012")
	r.gw.Behave(refusing(standin.MBMSStop, 5012))
	r.settled(1)
	check.Equal(t, "the area", r.gw.Sessions()[0].SAIs(), []uint16{1})
	r.seen = len(r.gw.Requests())
	check.OK(t, r.Deactivate(t.Context(), as, b.ID))
	r.asked("stop", "stop", "stop")
	r.legs(model.Dropped, 0)
}

func TestAStartWhoseAnswerIsLost(t *testing.T) {
	for name, c := range map[string]struct {
		then standin.MBMSQuirks
		want []string
	}{
		"is repeated":      {standin.MBMSQuirks{}, []string{"restart [9]"}},
		"is stopped first": {standin.MBMSQuirks{NoRestart: true}, []string{"restart [9]", "stop", "start [9]"}},
	} {
		t.Run(name, func(t *testing.T) {
			r := newRig(t).start()
			r.awaitPath(true)
			r.gw.Behave(standin.MBMSQuirks{Mute: true})
			var caller sync.WaitGroup
			caller.Go(func() { check.Must(r.try(shared)) })
			r.asked("start [9]")
			r.gw.Disconnect()
			caller.Wait()
			r.gw.Behave(c.then)
			check.OK(t, r.gw.Reconnect())
			r.asked(c.want...)
			r.settled(1)
		})
	}
}

func TestWhyAScheduledBearerFailed(t *testing.T) {
	for fault, cause := range map[model.Fault]func(*rig){
		model.Unreachable:     func(r *rig) { r.gw.Crash(); r.start() },
		model.PathInterrupted: func(r *rig) { r.start().awaitPath(true); r.gw.Crash(); r.awaitPath(false) },
		model.Busy:            func(r *rig) { r.gw.Behave(refusing(standin.MBMSStart, 3004)); r.start() },
		model.Rejected:        func(r *rig) { r.gw.Behave(refusing(standin.MBMSStart, 5012)); r.start() },
	} {
		t.Run(string(fault), func(t *testing.T) {
			r := newRig(t)
			cause(r)
			_, _, err := r.Activate(t.Context(), as, bearer.Activation{QoS: voice, Area: area.Area{SAIs: []uint16{lteOnly}}, Start: time.Now().Add(time.Second)})
			check.OK(t, err)
			r.told("activation_failed " + string(fault))
		})
	}
}

func TestRequestsOfTheGateway(t *testing.T) {
	r := newRig(t).start()
	r.awaitPath(true)
	beat := beatFrom(r, wire.Own(902, wire.Number(3)))
	check.Equal(t, "the answer to a heartbeat", []uint32{beat.Result(), beat.Get(902).Number(), beat.Get(932).Number()}, []uint32{2001, 3, 7})
	check.Equal(t, "a start", beatFrom(r, wire.Own(902, wire.Number(0))).Result(), 5004)
	check.Equal(t, "no action", beatFrom(r).Result(), 5005)
	check.Equal(t, "an unknown AVP", beatFrom(r, wire.Own(902, wire.Number(3)), wire.Own(9999)).Result(), 5001)
	check.Equal(t, "an end without its cause", (<-check.Must(r.gw.Ask(self, 275, "gw;1"))).Result(), 5005)
	check.Equal(t, "another command", (<-check.Must(r.gw.Ask(self, 265, "gw;1"))).Result(), 3001)
	check.Equal(t, "connections", r.gw.Connections(), 1)
}

func TestAnotherNodeAtTheAddress(t *testing.T) {
	r := newRig(t)
	r.target().Peer.Host = "other.example.net"
	r.start().awaitPath(false)
	check.Contains(t, r.status().Why, "is lte.example.net, and not other.example.net")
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
	r.start().up(lteOnly)
	deposed.Store(true)
	_, err := r.try(2)
	check.Contains(t, fmt.Sprint(err), "not sent: deposed")
	r.asked("start [1]")
}
