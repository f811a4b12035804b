package e2e

import (
	"testing"
	"time"

	"github.com/msf-gateway/msf/msfc/mb2"
	"github.com/msf-gateway/msf/test/check"
	"github.com/msf-gateway/msf/test/lab"
	"github.com/msf-gateway/msf/test/wire"
	"github.com/msf-gateway/msf/tmgimap"
)

const pending = "msfc_pending_notifications"

func TestNotificationsWaitForTheAS(t *testing.T) {
	r := newRig(t).set("tmgi.lifetime", "3s").start()
	p := r.raw(as1)
	tmgi := p.Expect(2001, wire.GAR("AS1.example.net", oneVoice)).Get(3505, 900)
	check.OK(t, p.Close())
	r.awaitMetric(r.MSFC, pending, 2)
	r.restart(r.MSFC)
	r.holds(0, 0)

	p = r.raw(as1)
	first := p.Next()
	check.Equal(t, "the notification", []wire.AVPs{first.Get(293), first.Get(283), first.Get(3515, 900), first.Get(3503, 900), first.Get(3503, 3502)},
		[]wire.AVPs{wire.AVPs("AS1.example.net"), wire.AVPs(lab.Realm), tmgi, tmgi, wire.Number(1)})
	check.OK(t, p.Close())

	p = r.raw(as1)
	again := p.Next()
	check.Equal(t, "unanswered, it is retransmitted", [2]uint32{uint32(again.Flags), again.EndToEnd}, [2]uint32{0xD0, first.EndToEnd})
	p.Send(again.Answer(as1, 3004))
	anew := p.Next()
	check.Equal(t, "refused, it is asked anew", [2]bool{anew.Flags == 0xC0, anew.EndToEnd != first.EndToEnd}, [2]bool{true, true})
	p.Send(anew.Answer(as1, 2001))
	r.awaitMetric(r.MSFC, pending, 0)
}

func TestANotificationTriesTheOtherAgent(t *testing.T) {
	r := newRig(t).set("tmgi.lifetime", "1s", "diameter.peers", behindAgents).start()
	other := r.raw(dra)
	used := r.raw("dra2.example.net")
	tmgi := used.Expect(2001, wire.GAR(as2, oneTMGI)).Get(3510, 900)
	used.Send(used.Next().Answer("dra2.example.net", 3002))
	m := other.Next()
	check.Equal(t, "the notification", []wire.AVPs{m.Get(293), m.Get(3515, 900)}, []wire.AVPs{wire.AVPs(as2), tmgi})
	other.Send(m.Answer(as2, 2001))
	r.awaitMetric(r.MSFC, pending, 0)
}

func TestStartTimeForOldAndNewServers(t *testing.T) {
	r := newRig(t).set("diameter.peers", "[{host: as1.example.net, from: [$AS]}, {host: as2.example.net, from: [$AS], extended_events: false}]").start()
	s := r.connect(as1)
	old := r.connect(as2)
	request := lab.VoiceBearer(1)
	request.StartTime = time.Now().Add(30 * time.Minute)
	waiting := check.Must(s.Activate(t.Context(), request))
	check.OK(t, r.Talk(t.Context(), waiting.Address, 0, 5, 0))
	check.Eventually(t, "early media is dropped", func() bool {
		return r.metric(r.MSFU, `msfu_dropped_packets_total{path="xdp",reason="no_legs"}`)+r.metric(r.MSFU, `msfu_dropped_packets_total{path="socket",reason="no_legs"}`) == 5
	})

	request.StartTime = time.Now().Add(4 * time.Second)
	b := check.Must(s.Activate(t.Context(), request))
	plain := check.Must(old.Activate(t.Context(), request))
	check.Equal(t, "results", [2]mb2.BearerResult{b.Result, plain.Result}, [2]mb2.BearerResult{0x2001, 0x1})
	check.Equal(t, "events", s.notified().Events, []mb2.BearerEvent{{TMGI: b.TMGI, Flow: *b.Flow, Event: mb2.EventActivated}})
	r.carries(b.Address)
	r.awaitMetric(r.MSFC, `msfc_bearers{state="active"}`, 2)
	r.awaitMetric(r.MSFC, pending, 0)
	check.Equal(t, "notifications to the old server", len(old.news), 0)

	request.StartTime = time.Now().Add(4 * time.Second)
	b, plain = check.Must(s.Activate(t.Context(), request)), check.Must(old.Activate(t.Context(), request))
	check.OK(t, r.MSFU.Kill())
	check.Equal(t, "without a user plane", [2]mb2.Event{s.notified().Events[0].Event, old.notified().Events[0].Event}, [2]mb2.Event{mb2.EventActivationFailed, mb2.EventTerminated})
}

var heartbeatFeature = wire.AVP(628, 0x80, wire.Base(266, wire.Number(wire.Vendor)), wire.AVP(629, 0x80, wire.Number(1)), wire.AVP(630, 0x80, wire.Number(1)))

func restartCounter(n uint32) wire.AVPs { return wire.AVP(932, 0x80, wire.Number(n)) }

func TestHeartbeatsShowARestart(t *testing.T) {
	r := newRig(t).set("diameter.heartbeat", "1s", "diameter.peers", behindAgents).start()
	agent := r.raw(dra)
	ours := agent.Expect(2001, wire.GAR(as2, heartbeatFeature, restartCounter(5), oneVoice)).Get(932)
	for _, counter := range []uint32{5, 4} {
		beat := agent.Next()
		check.Equal(t, "the heartbeat", []wire.AVPs{wire.Number(beat.Command), beat.Get(932), beat.Get(3515), beat.Get(3503)}, []wire.AVPs{wire.Number(8388663), ours, nil, nil})
		agent.Send(beat.Answer(as2, 2001, restartCounter(counter)))
	}
	beat := agent.Next()
	r.holds(1, 1)
	agent.Send(beat.Answer(as2, 2001, restartCounter(6)))
	r.holds(0, 0)
}

func TestPathFailure(t *testing.T) {
	r := newRig(t).set("diameter.heartbeat", "1s", "diameter.path_failure", "3s", "diameter.peers", behindAgents).start()
	direct := r.connect(as1)
	agent := r.raw(dra)
	kept := direct.up(1)
	agent.Expect(2001, wire.GAR(as2, heartbeatFeature, oneVoice))
	// The agent is there, and the AS behind it is not.
	m := agent.Next()
	for ; m.Get(3515) == nil; m = agent.Next() {
		agent.Send(m.Answer(dra, 3002))
	}
	r.holds(1, 1)
	r.carries(kept.Address)
	check.OK(t, direct.Close())
	r.holds(0, 0)
	check.Equal(t, "on its return", r.connect(as1).notified().Expired[0], kept.TMGI)
}

func TestWhatFallsDueWhileMSFCIsDeadHappens(t *testing.T) {
	r := newRig(t).start()
	s := r.connect(as1)
	long := check.Must(s.Allocate(t.Context(), 1)).TMGIs[0]
	check.Must(r.set("tmgi.lifetime", "4s").MSFC.Reload(t.Context()))
	expiring := s.up(1)
	request := lab.VoiceBearer(1)
	request.TMGI, request.StartTime = long, time.Now().Add(4*time.Second)
	starting := check.Must(s.Activate(t.Context(), request))
	check.OK(t, r.MSFC.Kill())
	time.Sleep(time.Until(request.StartTime))
	r.restart(r.MSFC)

	s = r.connect(as1)
	events := map[tmgimap.TMGI]mb2.Event{}
	for len(events) < 2 {
		for _, e := range s.notified().Events {
			events[e.TMGI] = e.Event
		}
	}
	check.Equal(t, "events", events, map[tmgimap.TMGI]mb2.Event{expiring.TMGI: mb2.EventTerminated, starting.TMGI: mb2.EventActivated})
	r.holds(1, 1)
	r.carries(starting.Address)
}
