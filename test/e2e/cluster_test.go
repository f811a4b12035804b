package e2e

import (
	"fmt"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"github.com/msf-gateway/msf/msfc/mb2"
	"github.com/msf-gateway/msf/test/check"
	"github.com/msf-gateway/msf/test/lab"
	"github.com/msf-gateway/msf/test/standin"
	"github.com/msf-gateway/msf/test/wire"
)

// The old leader is paused, and not killed, so that it can be seen to change nothing afterward.
func TestANewLeaderTakesOverEverything(t *testing.T) {
	c := newClusterRig(t, withStandby)
	core := check.Must(c.AddCore(withoutReports))
	c.Set("tmgi.source", "core")
	c.Set("diameter.peers", fmt.Sprintf("[{host: %s, from: [%s]}, {host: %s, from: [%[2]s]}]", as1, c.AS.Addr, as2))
	oldLeader := c.start()
	newLeader := c.awaitStandby(oldLeader)
	toOld := c.connectRaw(oldLeader, as2)
	toNew := c.connectRaw(newLeader, as2)

	redirect := toNew.Expect(resultRedirect, wire.GAR(as2, allocateOneTMGI))
	wantURI := "aaa://" + oldLeader.Host() + ":3868;transport=tcp"
	check.Equal(t, "Redirect-Host", string(redirect.Get(avpRedirectHost)), wantURI)

	// The old leader leaves behind an answer, two bearers, and a notification that is not answered.
	request := toOld.Send(wire.GAR(as2, allocateOneTMGI, activateVoice))
	firstAnswer := toOld.Next()
	check.Equal(t, "the Origin-State-Id", redirect.Get(avpOriginStateID), firstAnswer.Get(avpOriginStateID))
	bearer := c.activate(1)
	releasedTMGI := toOld.Expect(resultSuccess, wire.GAR(as2, allocateOneTMGI)).Get(avpAllocationResponse, avpTMGI)
	msfctl(t, oldLeader.Daemon, 0, fmt.Sprintf("release %X", []byte(releasedTMGI)))
	check.Equal(t, "the old leader's notification", toOld.Next().Get(avpTMGIExpiry, avpTMGI), releasedTMGI)

	check.OK(t, oldLeader.Process.Pause())
	lateRequest := toOld.Send(wire.GAR(as2, releaseAllTMGIs))
	notification := toNew.Next()
	check.Equal(t, "the new leader's notification", notification.Get(avpTMGIExpiry, avpTMGI), releasedTMGI)
	toNew.Send(notification.Answer(as2, resultSuccess))
	check.OK(t, newLeader.Await(t.Context(), "/readyz"))

	check.OK(t, oldLeader.Process.Resume())
	resultClass := awaitAnswer(toOld, lateRequest).Result() / 1000
	check.Equal(t, "the class of the old leader's answer to a release of all", resultClass, 3)
	c.awaitStandby(newLeader)

	request.Flags |= wire.Retransmitted
	expectSameAnswer(t, toNew.Expect(resultSuccess, request), firstAnswer)
	c.awaitBearers(2)
	c.expectVoiceAtSiteA(bearer.Address)

	awaitSubscriptionsOf(t, core, newLeader)
	sessions := core.Sessions()
	check.Equal(t, "sessions", len(sessions), 2)
	check.Equal(t, "the number of the last session to be created", sessions[1].Ref, 2)
	check.OK(t, core.Report(t.Context(), sessions[1], "STARTED"))
	activated := mb2.BearerEvent{TMGI: bearer.TMGI, Flow: *bearer.Flow, Event: mb2.EventActivated}
	check.Equal(t, "the event", c.nextEvent(), activated)
	check.Equal(t, "what the core found wrong", core.Mistakes(), nil)
}

// awaitAnswer skips all other messages.
func awaitAnswer(peer *wire.Peer, request wire.Message) wire.Message {
	for {
		message := peer.Next()
		isAnswer := message.Flags&wire.Request == 0
		if isAnswer && message.HopByHop == request.HopByHop {
			return message
		}
	}
}

// expectSameAnswer compares two answers to a request for a TMGI and a bearer.
func expectSameAnswer(t *testing.T, again, first wire.Message) {
	t.Helper()
	paths := [][]uint32{
		{avpRestartCounter},
		{avpAllocationResponse, avpTMGI},
		{avpBearerResponse, avpTMGI},
		{avpBearerResponse, avpFlowIdentifier},
		{avpBearerResponse, avpBMSCAddress},
		{avpBearerResponse, avpBMSCPort},
	}
	for _, path := range paths {
		want := first.Get(path...)
		check.Equal(t, fmt.Sprint("there is an AVP ", path), len(want) > 0, true)
		check.Equal(t, fmt.Sprint("in the answer to a retransmission, AVP ", path), again.Get(path...), want)
	}
}

// awaitSubscriptionsOf waits until the core would report on each session to one msfc.
func awaitSubscriptionsOf(t *testing.T, core *lab.FiveG, msfc *lab.Machine) {
	t.Helper()
	reportsElsewhere := func(session standin.Session) bool {
		return !strings.Contains(session.Subscription.URI, msfc.Node.Addr.String())
	}
	check.Eventually(t, "the core reports to "+msfc.Name, func() bool {
		return !slices.ContainsFunc(core.Sessions(), reportsElsewhere)
	})
}

func TestFreeDiameterFollowsARedirect(t *testing.T) {
	c := newClusterRig(t, withStandby)
	const peers = "[{host: %s, from: [%s], agent: true}, {host: %s, via: [%[1]s], media_from: [%[2]s]}]"
	c.Set("diameter.peers", fmt.Sprintf(peers, dra, c.AS.Addr, as2))
	leader := check.Must(c.Start(t.Context()))
	standby := c.awaitStandby(leader)

	config := `LoadExtension = "rt_redirect.fdx";`
	for _, msfc := range c.Controls {
		config += freeDiameterPeer(msfc.Host(), msfc.Node.Addr)
	}
	startFreeDiameter(t, c.Lab, config)
	for _, msfc := range c.Controls {
		check.OK(t, msfc.AwaitMetric(t.Context(), agentConnected, 1))
	}

	options := mb2.ClientOptions{Host: as2, Realm: lab.Realm, DestinationHost: standby.Host()}
	as, err := mb2.NewClient(t.Context(), c.dialDiameter(c.AS), options)
	check.OK(t, err)
	check.Close(t, as)
	bearer, err := as.Activate(t.Context(), lab.VoiceBearer(1))
	check.OK(t, err)
	check.Equal(t, "redirects", metric(t, standby.Daemon, `msfc_mb2_requests_total{code="3006"}`), 1)
	c.expectVoiceAtSiteA(bearer.Address)
}

func TestTheStateMovesWhileMediaRuns(t *testing.T) {
	c := newClusterRig(t, oneOfEach)
	msfc := c.Controls[0]
	backup := filepath.Join(t.TempDir(), "backup")
	counter := func() uint32 { return *c.ask(mb2.Request{}).RestartCounter }
	runMSFC := func(args ...string) string {
		output, _ := runCommand(t, msfc.Node, msfc.Daemon, c.Binaries.MSFC, args...) // The output tells how it ended.
		return output
	}

	msfc.Set("state.etcd", "null")
	c.start()
	bearer := c.activate(1)
	firstCounter := counter()
	check.OK(t, msfc.Stop())

	// From the file to etcd.
	msfc.Set("state.etcd", c.Etcd.YAML())
	check.Contains(t, runMSFC(), "run msfc migrate")
	check.Contains(t, runMSFC("migrate"), "moved 1 TMGIs and 1 bearers")
	check.Contains(t, runMSFC("migrate"), "moved already")
	c.start()
	check.Equal(t, "the counter in etcd", counter(), firstCounter)
	c.activate(1)
	msfctl(t, msfc.Daemon, 0, "backup "+backup)
	afterBackup := c.activate(1)
	check.OK(t, msfc.Stop())

	// Back to the file, by way of the backup.
	msfc.Set("state.etcd", "null")
	check.Contains(t, runMSFC(), "the state has moved")
	check.Contains(t, runMSFC("restore", backup), "give --replace")
	check.Contains(t, runMSFC("restore", "--replace", backup), "restored 2 TMGIs and 2 bearers")
	c.start()
	check.Equal(t, "the counter after the restore", counter(), firstCounter)
	c.awaitBearers(2)
	c.expectVoiceAtSiteA(bearer.Address)
	if c.activate(1).TMGI == afterBackup.TMGI {
		t.Fatal("a TMGI from after the backup was given out again")
	}
}
