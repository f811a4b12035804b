package e2e

import (
	"fmt"
	"net/netip"
	"os"
	"sync"
	"testing"

	"github.com/msf-gateway/msf/msfc/mb2"
	"github.com/msf-gateway/msf/test/check"
	"github.com/msf-gateway/msf/test/lab"
	"github.com/msf-gateway/msf/test/standin"
	"github.com/msf-gateway/msf/tmgimap"
)

// withCore makes a stand-in core the only target, with some more keys.
func (r *rig) withCore(o standin.Options, keys string) *lab.FiveG {
	r.Helper()
	g, err := r.AddFiveG(o)
	check.OK(r, err)
	r.set("targets", fmt.Sprintf(`[{name: core, url: %q, %s}]`, g.URL, keys))
	r.Cleanup(func() { check.Equal(r, "mistakes that the core saw", g.Mistakes(), nil) })
	return g
}

// heard checks that voice sent to an address reaches the handset on a channel.
func (r *rig) heard(g *lab.FiveG, to netip.AddrPort, channel tmgimap.Channel) {
	r.Helper()
	const packets = 20
	handset := check.Must(g.Join(channel))
	defer handset.Close()
	check.OK(r, r.Talk(r.Context(), to, 0, packets, 0))
	check.Equal(r, "at the handset", handset.Await(r.Context(), packets, check.Patience), lab.Tally{Received: packets, Intact: packets})
}

func (s *server) event() mb2.Event {
	s.Helper()
	return s.notified().Events[0].Event
}

func TestABroadcastThroughAnMBSMF(t *testing.T) {
	r := newRig(t).set("tmgi.source", "core")
	g := r.withCore(standin.Options{}, "type: mb-smf")
	as := r.start().connect(as1)
	b := as.up(1, 2)
	check.Equal(t, "the TMGI", g.TMGIs(false), []string{b.TMGI.String()})
	check.Equal(t, "the event", as.event(), mb2.EventActivated)
	r.awaitMetric(r.MSFC, `msfc_legs{confirmed="true",state="up",target="core"}`, 1)
	r.heard(g, b.Address, lab.Announced())

	check.OK(t, g.MoveTunnel(t.Context(), 1))
	r.restart(r.MSFC)
	check.OK(t, r.MSFC.Await(t.Context(), "/readyz"))
	r.heard(g, b.Address, lab.Announced())

	// A core that is away fails requests, and stops no media.
	as = r.connect(as1)
	g.SetDown(true)
	check.Equal(t, "an activation", as.result(lab.VoiceBearer(1)), mb2.BearerSystemError)
	r.heard(g, b.Address, lab.Announced())
	g.SetDown(false)
	g.Inject(func(operation string) standin.Fault {
		return map[string]standin.Fault{"create": {Status: 403, Cause: "MBS_SERVICE_INFO_NOT_AUTHORIZED"}}[operation]
	})
	check.Equal(t, "a refused QoS", as.result(lab.VoiceBearer(1)), mb2.BearerQoSNotAuthorized)
	check.Equal(t, "an area that the table lacks", as.result(lab.VoiceBearer(lab.SAIs+1)), mb2.BearerUnknownArea)

	g.Restart()
	news := as.notified()
	check.Equal(t, "after a restart", fmt.Sprint(news.Expired, news.Events[0].Event), fmt.Sprint([]tmgimap.TMGI{b.TMGI}, mb2.EventTerminated))
	r.holds(0, 0)
}

func TestASessionIsMadeAgainAfterARestart(t *testing.T) {
	r := newRig(t)
	g := r.withCore(standin.Options{}, "type: nef, session_id: ssm")
	b := r.start().connect(as1).up(1)
	g.Restart()
	check.Eventually(t, "there is a new session", func() bool { return len(g.Sessions()) == 1 })
	check.Eventually(t, "media reaches it", func() bool {
		check.OK(t, r.Talk(t.Context(), b.Address, 0, 1, 0))
		return g.Radio.Received.Load() > 0
	})
	r.holds(1, 1)
}

func TestMulticastIntoACoreLikeOpen5GS(t *testing.T) {
	r := newRig(t).needHosts().set("tmgi.source", "core")
	g := r.withCore(standin.Options{Quirks: standin.Open5GS()}, "type: mb-smf, delivery: multicast, interface: "+lab.CoreLink)
	as := r.start().connect(as1)
	b := as.up(1)
	channel := tmgimap.Mapping{}.IPv4(b.TMGI)
	named := g.Sessions()[0].SSM
	check.Equal(t, "the channel that the core was given", fmt.Sprintf("(%s, %s)", named.Source, named.Group), channel.String())
	r.heard(g, b.Address, channel)
	granted := as.do(mb2.Request{Allocation: &mb2.Allocation{Number: 25}}).Allocation
	check.Equal(t, "more than the pool", fmt.Sprint(len(granted.TMGIs), granted.Result), fmt.Sprint(19, mb2.AllocationSuccess|mb2.AllocationResourcesExceeded))
}

func TestWithoutAUserPlane(t *testing.T) {
	r := newRig(t).set("tmgi.source", "core", "pfcp", "{}")
	g := r.withCore(standin.Options{}, "type: mb-smf, direct: true")
	if r.Loopback == nil {
		check.OK(t, r.Gateway.Do(enableForwarding))
	}
	check.OK(t, r.MSFC.Start(t.Context()))
	b := r.connect(as1).up(1)
	check.Equal(t, "the address", b.Address, g.Sessions()[0].Ingress)
	r.heard(g, b.Address, lab.Announced())
}

// enableForwarding acts on the network namespace of its thread.
func enableForwarding() error { return os.WriteFile("/proc/sys/net/ipv4/ip_forward", []byte("1"), 0) }

func TestALateLegJoinsTheRunningCall(t *testing.T) {
	r := newRig(t).tunnelOnly()
	g := check.Must(r.AddFiveG(standin.Options{Quirks: standin.Quirks{ForeignTMGIs: true}}))
	r.AddTarget(fmt.Sprintf("{name: core, type: mb-smf, url: %q, timeout: 10s}", g.URL))
	gate := make(chan struct{})
	resume := sync.OnceFunc(func() { close(gate) })
	defer resume()
	g.Inject(func(string) standin.Fault {
		<-gate
		return standin.Fault{}
	})
	s := r.start().connect(as1)
	b := s.up(1)
	r.carries(b.Address)
	r.runsOn("[5g:1:up 5g:1:missing]")

	resume()
	check.Equal(t, "the event", s.event(), mb2.EventActivated)
	r.heard(g, b.Address, lab.Announced())
	check.Equal(t, "creates", g.Calls()["create"], 1)
}
