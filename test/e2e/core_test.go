package e2e

import (
	"fmt"
	"net/http"
	"os"
	"sync"
	"testing"

	"github.com/msf-gateway/msf/msfc/mb2"
	"github.com/msf-gateway/msf/test/check"
	"github.com/msf-gateway/msf/test/lab"
	"github.com/msf-gateway/msf/test/standin"
	"github.com/msf-gateway/msf/tmgimap"
)

func TestABroadcastThroughAnMBSMF(t *testing.T) {
	r := newRig(t)
	r.set("tmgi.source", "core")
	core := r.useOnlyCore(standin.Options{}, "type: mb-smf")
	as := r.startAndConnect()
	bearer := as.activate(1, 2)
	check.Equal(t, "the TMGI", core.TMGIs(false), []string{bearer.TMGI.String()})
	as.expectEvent(mb2.EventActivated)
	r.awaitMetric(r.MSFC, confirmedCoreLegs, 1)
	r.expectVoiceOn5G(core, bearer.Address, lab.Announced())

	check.OK(t, core.MoveTunnel(t.Context(), 1))
	r.restart(r.MSFC)
	r.awaitReady(r.MSFC)
	r.expectVoiceOn5G(core, bearer.Address, lab.Announced())

	// A core that is down fails requests, and stops no media.
	as = r.connect(as1)
	core.SetDown(true)
	check.Equal(t, "an activation", as.tryActivate(1), mb2.BearerSystemError)
	r.expectVoiceOn5G(core, bearer.Address, lab.Announced())
	core.SetDown(false)

	core.Inject(func(operation string) standin.Fault {
		if operation != "create" {
			return standin.Fault{}
		}
		return standin.Fault{Status: http.StatusForbidden, Cause: "MBS_SERVICE_INFO_NOT_AUTHORIZED"}
	})
	check.Equal(t, "a refused QoS", as.tryActivate(1), mb2.BearerQoSNotAuthorized)
	check.Equal(t, "an area that the table lacks", as.tryActivate(lab.SAIs+1), mb2.BearerUnknownArea)

	core.Restart()
	notification := as.nextNotification()
	check.Equal(t, "expired by the core's restart", notification.Expired, []tmgimap.TMGI{bearer.TMGI})
	check.Equal(t, "the event", notification.Events[0].Event, mb2.EventTerminated)
	r.awaitTMGIsAndBearers(0, 0)
}

func TestASessionIsMadeAgainAfterARestart(t *testing.T) {
	r := newRig(t)
	core := r.useOnlyCore(standin.Options{}, "type: nef, session_id: ssm")
	bearer := r.startAndConnect().activate(1)

	core.Restart()
	check.Eventually(t, "there is a new session", func() bool { return len(core.Sessions()) == 1 })
	check.Eventually(t, "media reaches it", func() bool {
		r.talk(bearer.Address, 1)
		return core.Radio.Received.Load() > 0
	})
	r.awaitTMGIsAndBearers(1, 1)
}

func TestMulticastIntoACoreLikeOpen5GS(t *testing.T) {
	r := newNamespaceRig(t)
	r.set("tmgi.source", "core")
	likeOpen5GS := standin.Options{Quirks: standin.Open5GS()}
	core := r.useOnlyCore(likeOpen5GS, "type: mb-smf, delivery: multicast, interface: "+lab.CoreLink)
	as := r.startAndConnect()
	bearer := as.activate(1)

	channel := tmgimap.Mapping{}.IPv4(bearer.TMGI)
	ssm := core.Sessions()[0].SSM
	check.Equal(t, "the core's channel", fmt.Sprintf("(%s, %s)", ssm.Source, ssm.Group), channel.String())
	r.expectVoiceOn5G(core, bearer.Address, channel)

	// That core has 20 TMGIs in all.
	granted := as.ask(mb2.Request{Allocation: &mb2.Allocation{Number: 25}}).Allocation
	check.Equal(t, "TMGIs granted", len(granted.TMGIs), 19)
	check.Equal(t, "the result", granted.Result, mb2.AllocationSuccess|mb2.AllocationResourcesExceeded)
}

func TestWithoutAUserPlane(t *testing.T) {
	r := newRig(t)
	r.set("tmgi.source", "core")
	r.set("pfcp", "{}")
	core := r.useOnlyCore(standin.Options{}, "type: mb-smf, direct: true")
	hasNamespaces := r.Loopback == nil
	if hasNamespaces {
		check.OK(t, r.Gateway.Do(enableForwarding))
	}
	check.OK(t, r.MSFC.Start(t.Context()))

	bearer := r.connect(as1).activate(1)
	check.Equal(t, "the address", bearer.Address, core.Sessions()[0].Ingress)
	r.expectVoiceOn5G(core, bearer.Address, lab.Announced())
}

// enableForwarding acts on the network namespace of its thread.
func enableForwarding() error {
	return os.WriteFile("/proc/sys/net/ipv4/ip_forward", []byte("1"), 0)
}

func TestALateLegJoinsTheRunningCall(t *testing.T) {
	r := newRig(t)
	r.useOnlyTunnel()
	core := check.Must(r.AddFiveG(acceptsLocalTMGIs))
	r.AddTarget(fmt.Sprintf("{name: core, type: mb-smf, url: %q, timeout: 10s}", core.URL))
	mayAnswer := make(chan struct{})
	letCoreAnswer := sync.OnceFunc(func() { close(mayAnswer) })
	defer letCoreAnswer()
	core.Inject(func(string) standin.Fault {
		<-mayAnswer
		return standin.Fault{}
	})

	as := r.startAndConnect()
	bearer := as.activate(1)
	r.expectVoiceAtSiteA(bearer.Address)
	r.awaitLegs("5g:1:up", "5g:1:missing")

	letCoreAnswer()
	as.expectEvent(mb2.EventActivated)
	r.expectVoiceOn5G(core, bearer.Address, lab.Announced())
	check.Equal(t, "creates", core.Calls()["create"], 1)
}

// TS 29.571 clause 5.9.4.6, note 2, and clause 5.9.4.14.
func TestBothMBUPFsGetTheMedia(t *testing.T) {
	r := newRig(t)
	r.set("tmgi.source", "core")
	core := r.useOnlyCore(standin.Options{MoreUPFs: make([]*standin.UPF, 1)}, "type: mb-smf")
	bearer := r.startAndConnect().activate(1)
	expectAtBoth := func(packets int64) {
		t.Helper()
		r.talk(bearer.Address, samplePackets)
		check.Eventually(t, "the radio has both copies", func() bool { return core.Radio.Received.Load() >= 2*packets })
		check.Equal(t, "at the first MB-UPF", core.UPF.Forwarded.Load(), packets)
		check.Equal(t, "at the second", core.MoreUPFs[0].Forwarded.Load(), packets)
	}
	expectAtBoth(samplePackets)

	check.OK(t, core.MoveTunnel(t.Context(), 1))
	expectAtBoth(2 * samplePackets)
}

// TS 29.532 clause 5.3.2.2.1. The stand-in refuses a second part unless the first was marked too.
func TestASecondFlowInAnotherArea(t *testing.T) {
	r := newRig(t)
	r.set("tmgi.source", "core")
	core := r.useOnlyCore(standin.Options{Silent: true}, "type: mb-smf")
	as := r.startAndConnect()
	first := as.activate(1)

	request := lab.VoiceBearer(2)
	request.TMGI = first.TMGI
	second := as.activateWith(request)

	check.Equal(t, "sessions", len(core.Sessions()), 2)
	r.expectVoiceOn5G(core, second.Address, lab.Announced())
}
