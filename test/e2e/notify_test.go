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

func TestNotificationsWaitForTheAS(t *testing.T) {
	const newRequest = wire.Request | wire.Proxiable
	r := newRig(t)
	r.set("tmgi.lifetime", "3s")
	r.start()
	as := r.connectRaw(as1)
	tmgi := as.Expect(resultSuccess, wire.GAR("AS1.example.net", activateVoice)).Get(avpBearerResponse, avpTMGI)
	check.OK(t, as.Close())
	r.awaitMetric(r.MSFC, pendingNotifications, 2)
	r.restart(r.MSFC)
	r.awaitTMGIsAndBearers(0, 0)

	as = r.connectRaw(as1)
	first := as.Next()
	check.Equal(t, "Destination-Host", string(first.Get(avpDestinationHost)), "AS1.example.net")
	check.Equal(t, "Destination-Realm", string(first.Get(avpDestinationRealm)), lab.Realm)
	check.Equal(t, "the expired TMGI", first.Get(avpTMGIExpiry, avpTMGI), tmgi)
	check.Equal(t, "the event's TMGI", first.Get(avpBearerEventNotification, avpTMGI), tmgi)
	check.Equal(t, "the event", first.Get(avpBearerEventNotification, avpBearerEvent), wire.Number(1))
	check.OK(t, as.Close())

	// A notification that was not answered is retransmitted.
	as = r.connectRaw(as1)
	retransmission := as.Next()
	check.Equal(t, "the retransmission's flags", retransmission.Flags, newRequest|wire.Retransmitted)
	check.Equal(t, "its End-to-End Identifier", retransmission.EndToEnd, first.EndToEnd)

	// One that was refused is sent as a new request.
	as.Send(retransmission.Answer(as1, resultTooBusy))
	retry := as.Next()
	check.Equal(t, "the retry's flags", retry.Flags, newRequest)
	check.Equal(t, "it has a new End-to-End Identifier", retry.EndToEnd != first.EndToEnd, true)
	as.Send(retry.Answer(as1, resultSuccess))
	r.awaitMetric(r.MSFC, pendingNotifications, 0)
}

func TestANotificationTriesTheOtherAgent(t *testing.T) {
	r := newRig(t)
	r.set("tmgi.lifetime", "1s")
	r.set("diameter.peers", peersWithAgents)
	r.start()
	otherAgent := r.connectRaw(dra)
	usedAgent := r.connectRaw(dra2)
	tmgi := usedAgent.Expect(resultSuccess, wire.GAR(as2, allocateOneTMGI)).Get(avpAllocationResponse, avpTMGI)

	usedAgent.Send(usedAgent.Next().Answer(dra2, resultUnableToDeliver))
	notification := otherAgent.Next()
	check.Equal(t, "Destination-Host", string(notification.Get(avpDestinationHost)), as2)
	check.Equal(t, "the expired TMGI", notification.Get(avpTMGIExpiry, avpTMGI), tmgi)
	otherAgent.Send(notification.Answer(as2, resultSuccess))
	r.awaitMetric(r.MSFC, pendingNotifications, 0)
}

// voiceStartingIn asks for a bearer in SAI 1 that starts later.
func voiceStartingIn(delay time.Duration) mb2.BearerRequest {
	request := lab.VoiceBearer(1)
	request.StartTime = time.Now().Add(delay)
	return request
}

func TestStartTimeForOldAndNewServers(t *testing.T) {
	r := newRig(t)
	r.setList("diameter.peers", directPeer(as1), "{host: as2.example.net, from: [$AS], extended_events: false}")
	newAS := r.startAndConnect()
	oldAS := r.connect(as2)

	waiting := newAS.activateWith(voiceStartingIn(30 * time.Minute))
	r.talk(waiting.Address, 5)
	poll(t, "early media is dropped", func() bool {
		inXDP := metric(t, r.MSFU, `msfu_dropped_packets_total{path="xdp",reason="no_legs"}`)
		inSockets := metric(t, r.MSFU, `msfu_dropped_packets_total{path="socket",reason="no_legs"}`)
		return inXDP+inSockets == 5
	})

	soon := voiceStartingIn(4 * time.Second)
	ofNewAS := newAS.activateWith(soon)
	ofOldAS := oldAS.activateWith(soon)
	// Only the new server gets the bit that says that the activation is still in progress.
	check.Equal(t, "the new server's result", ofNewAS.Result, 0x2001)
	check.Equal(t, "the old server's result", ofOldAS.Result, 0x1)
	newAS.expectOnlyEvent(ofNewAS, mb2.EventActivated)
	r.expectVoiceAtSiteA(ofNewAS.Address)
	r.awaitMetric(r.MSFC, activeBearers, 2)
	r.awaitMetric(r.MSFC, pendingNotifications, 0)
	check.Equal(t, "notifications to the old server", len(oldAS.notifications), 0)

	// Without a user plane, the start fails.
	soon = voiceStartingIn(4 * time.Second)
	newAS.activateWith(soon)
	oldAS.activateWith(soon)
	check.OK(t, r.MSFU.Kill())
	newAS.expectEvent(mb2.EventActivationFailed)
	oldAS.expectEvent(mb2.EventTerminated)
}

func TestHeartbeatsShowARestart(t *testing.T) {
	r := newRig(t)
	r.set("diameter.heartbeat", "1s")
	r.set("diameter.peers", peersWithAgents)
	r.start()
	agent := r.connectRaw(dra)
	answer := agent.Expect(resultSuccess, wire.GAR(as2, heartbeatFeature, restartCounter(5), activateVoice))

	// Neither the same counter nor a lower one is a restart.
	for _, counter := range []uint32{5, 4} {
		heartbeat := agent.Next()
		check.Equal(t, "the command", heartbeat.Command, commandGCSNotification)
		check.Equal(t, "our restart counter", heartbeat.Get(avpRestartCounter), answer.Get(avpRestartCounter))
		check.Equal(t, "expired TMGIs", heartbeat.Get(avpTMGIExpiry), nil)
		check.Equal(t, "events", heartbeat.Get(avpBearerEventNotification), nil)
		agent.Send(heartbeat.Answer(as2, resultSuccess, restartCounter(counter)))
	}
	heartbeat := agent.Next()
	r.awaitTMGIsAndBearers(1, 1)

	agent.Send(heartbeat.Answer(as2, resultSuccess, restartCounter(6)))
	r.awaitTMGIsAndBearers(0, 0)
}

func TestPathFailure(t *testing.T) {
	r := newRig(t)
	r.set("diameter.heartbeat", "1s")
	r.set("diameter.path_failure", "3s")
	r.set("diameter.peers", peersWithAgents)
	direct := r.startAndConnect()
	agent := r.connectRaw(dra)
	kept := direct.activate(1)
	agent.Expect(resultSuccess, wire.GAR(as2, heartbeatFeature, activateVoice))

	// The agent is there, and the AS behind it is not. That goes on until its TMGI is released.
	for {
		request := agent.Next()
		if request.Get(avpTMGIExpiry) != nil {
			break
		}
		agent.Send(request.Answer(dra, resultUnableToDeliver))
	}
	r.awaitTMGIsAndBearers(1, 1)
	r.expectVoiceAtSiteA(kept.Address)

	check.OK(t, direct.Close())
	r.awaitTMGIsAndBearers(0, 0)
	check.Equal(t, "expired, on its return", r.connect(as1).nextNotification().Expired[0], kept.TMGI)
}

func TestWhatFallsDueWhileMSFCIsDeadHappens(t *testing.T) {
	const dueIn = 4 * time.Second
	r := newRig(t)
	as := r.startAndConnect()
	longLived := as.allocateTMGI()
	r.set("tmgi.lifetime", dueIn.String())
	r.reload(r.MSFC)
	expiring := as.activate(1)
	request := voiceStartingIn(dueIn)
	request.TMGI = longLived
	starting := as.activateWith(request)

	check.OK(t, r.MSFC.Kill())
	time.Sleep(time.Until(request.StartTime))
	r.restart(r.MSFC)

	as = r.connect(as1)
	events := map[tmgimap.TMGI]mb2.Event{}
	for len(events) < 2 {
		for _, event := range as.nextNotification().Events {
			events[event.TMGI] = event.Event
		}
	}
	want := map[tmgimap.TMGI]mb2.Event{expiring.TMGI: mb2.EventTerminated, starting.TMGI: mb2.EventActivated}
	check.Equal(t, "events", events, want)
	r.awaitTMGIsAndBearers(1, 1)
	r.expectVoiceAtSiteA(starting.Address)
}
