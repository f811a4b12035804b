package e2e

import (
	"crypto/tls"
	"fmt"
	"net"
	"slices"
	"testing"

	"github.com/msf-gateway/msf/msfc/mb2"
	"github.com/msf-gateway/msf/test/check"
	"github.com/msf-gateway/msf/test/lab"
	"github.com/msf-gateway/msf/test/pki"
	"github.com/msf-gateway/msf/test/wire"
)

func TestWhoMaySpeakForWhom(t *testing.T) {
	const as3 = "as3.example.net"
	r := newRig(t)
	r.set("diameter.peers", peersWithAgents)
	r.start()
	direct := r.connectRaw(as1)
	agent := r.connectRaw(dra)

	// A direct AS speaks only for itself, and its routing AVPs do not count.
	direct.Expect(resultSuccess,
		wire.GAR(as1, destinationHost("old-bmsc.example.net"), routeRecord(as2), allocateOneTMGI))
	direct.Expect(resultAuthorizationRejected, wire.GAR(as2, allocateOneTMGI))

	// An agent speaks only for the servers that are behind it.
	agent.Expect(resultSuccess, wire.GAR("AS2.example.net",
		routeRecord(as2), routeRecord(dra2), destinationHost("MSFC.example.net"), allocateOneTMGI))
	for _, origin := range []string{as1, dra, as3, "unknown.example.net"} {
		agent.Expect(resultAuthorizationRejected, wire.GAR(origin, allocateOneTMGI))
	}
	agent.Expect(resultAuthorizationRejected, wire.GAR(as2, routeRecord(as2), routeRecord(as3), allocateOneTMGI))
	agent.Expect(resultLoopDetected, wire.GAR(as2, routeRecord(lab.GatewayHost), allocateOneTMGI))
	agent.Expect(resultUnableToDeliver, wire.GAR(as2, destinationHost("other.example.net"), allocateOneTMGI))

	notification := wire.GAR(as1)
	notification.Command = commandGCSNotification
	direct.Expect(resultCommandUnsupported, notification)
	r.expectUnknownPeer(as2)

	// The TMGI is the AS's, whichever agent it comes through.
	answer := r.connectRaw(dra2).Expect(resultSuccess, wire.GAR(as2, releaseAllTMGIs))
	secondTMGI := wire.AVPs{0x00, 0x01, 0x01, 0x00, 0xF1, 0x10}
	check.Equal(t, "released", answer.Get(avpDeallocationResponse, avpTMGI), secondTMGI)
	r.awaitTMGIsAndBearers(1, 0)
}

func TestARetransmissionGetsTheFirstAnswer(t *testing.T) {
	r := newRig(t)
	r.set("diameter.peers", peersWithAgents)
	r.set("pfcp.timeout", "5s")
	r.start()
	firstAgent := r.connectRaw(dra)
	secondAgent := r.connectRaw(dra2)

	// The first copy arrives while the original waits for msfu. The watchdog's answer shows that the original was read.
	check.OK(t, r.MSFU.Process.Pause())
	original := firstAgent.Send(wire.GAR(as2, allocateOneTMGI, activateVoice))
	firstAgent.Expect(resultSuccess, wire.DWR(dra))
	retransmission := original
	retransmission.Flags |= wire.Retransmitted
	retransmission.AVPs = slices.Concat(original.AVPs, routeRecord(as2))
	secondAgent.Send(retransmission)
	r.awaitMetric(r.MSFC, "msfc_mb2_duplicates_total", 1)

	check.OK(t, r.MSFU.Process.Resume())
	answer := firstAgent.Next()
	check.Equal(t, "the bearer's result", answer.Get(avpBearerResponse, avpBearerResult).Number(), 1)
	check.Equal(t, "the answer to a copy that came during the work", secondAgent.Next().AVPs, answer.AVPs)
	check.Equal(t, "the answer to a copy that came after it", secondAgent.Ask(retransmission).AVPs, answer.AVPs)
	r.awaitTMGIsAndBearers(2, 1)

	// Another request with the same End-to-End Identifier is no retransmission.
	another := wire.GAR(as2, allocateOneTMGI)
	another.EndToEnd = original.EndToEnd
	firstAgent.Expect(resultSuccess, another)
	r.awaitTMGIsAndBearers(3, 1)
}

func TestRequestRate(t *testing.T) {
	const requests = 100
	r := newRig(t)
	r.setList("diameter.peers", "{host: as1.example.net, from: [$AS], max_rate: 2}", directPeer(as2))
	r.start()
	limited := r.connectRaw(as1)

	for range requests {
		limited.Send(wire.GAR(as1, allocateOneTMGI))
	}
	results := map[uint32]int{}
	for range requests {
		results[limited.Next().Result()]++
	}
	served := results[resultSuccess]
	refused := results[resultTooBusy]
	if served < 2 || refused == 0 || served+refused != requests {
		t.Fatalf("results: %v", results)
	}

	r.connectRaw(as2).Expect(resultSuccess, wire.GAR(as2))
	r.awaitTMGIsAndBearers(served, 0)
}

// Nothing can finish while msfu is paused, so the queue fills.
func TestOverload(t *testing.T) {
	const (
		maxRunning = 1024
		maxWaiting = 8192
	)
	r := newRig(t)
	r.set("pfcp.timeout", "5s")
	r.start()
	as := r.connectRaw(as1)
	as.Expect(resultSuccess, wire.GAR(as1))
	sendActivations := func(count int) {
		for range count {
			as.Send(wire.GAR(as1, activateVoice))
		}
	}

	// These fill the queue exactly. The one with the lowest priority is the second to wait.
	check.OK(t, r.MSFU.Process.Pause())
	sendActivations(maxRunning + 1)
	unimportant := as.Send(wire.GAR(as1, drmp(15), activateVoice))
	sendActivations(maxWaiting - 2)

	as.Send(wire.GAR(as1, drmp(0), activateVoice))
	shed := as.Next()
	check.Equal(t, "the first request to be shed", shed.HopByHop, unimportant.HopByHop)
	check.Equal(t, "its result", shed.Result(), resultTooBusy)

	as.Send(wire.DWR(as1))
	for {
		answer := as.Next()
		if answer.Command == commandDeviceWatchdog {
			break
		}
		check.Equal(t, "a result before the watchdog's answer", answer.Result(), resultTooBusy)
	}
	check.OK(t, r.MSFU.Process.Resume())
}

func TestTLSAndAPeerThatIsDialled(t *testing.T) {
	r := newRig(t)
	authority := pki.NewAuthority()
	serverConfig := authority.Config(as2)
	serverConfig.ClientAuth = tls.RequireAndVerifyClientCert
	listener := tls.NewListener(listenTCP(t, r.AS, 5868), serverConfig)
	r.set("diameter.tls", authority.Write(t.TempDir(), lab.GatewayHost).YAML())
	r.set("diameter.listen", `["tls://$GATEWAY:3868"]`)
	r.setList("diameter.peers",
		"{host: as1.example.net, from: [$AS], tls: true}",
		`{host: as2.example.net, connect: "tls://$AS"}`)
	r.start()

	dialled := wire.NewPeer(t, check.Must(listener.Accept()))
	offerMB2 := wire.Base(avpAuthApplicationID, wire.Number(wire.MB2))
	dialled.Send(dialled.Next().Answer(as2, resultSuccess, offerMB2))
	answer := dialled.Expect(resultSuccess, wire.GAR(as2, activateVoice))
	check.Equal(t, "the bearer's result", answer.Get(avpBearerResponse, avpBearerResult).Number(), 1)

	// A peer's certificate must name that peer.
	asAS1 := mb2.ClientOptions{Host: as1, Realm: lab.Realm}
	_, err := mb2.NewClient(t.Context(), r.dialMB2WithTLS(authority, as2), asAS1)
	check.Contains(t, fmt.Sprint(err), fmt.Sprint(resultUnknownPeer))

	client, err := mb2.NewClient(t.Context(), r.dialMB2WithTLS(authority, as1), asAS1)
	check.OK(t, err)
	check.Close(t, client)
	bearer := check.Must(client.Activate(t.Context(), lab.VoiceBearer(1)))
	r.expectVoiceAtSiteA(bearer.Address)
}

// listenTCP listens on a host until the test ends.
func listenTCP(t *testing.T, host lab.Node, port uint16) net.Listener {
	var listener net.Listener
	err := host.Do(func() (err error) {
		listener, err = net.ListenTCP("tcp", net.TCPAddrFromAddrPort(host.At(port)))
		return err
	})
	check.OK(t, err)
	return check.Close(t, listener)
}
