package e2e

import (
	"fmt"
	"net/netip"
	"os"
	"path/filepath"
	"testing"
	"time"

	"github.com/msf-gateway/msf/internal/api"
	"github.com/msf-gateway/msf/msfc/mb2"
	"github.com/msf-gateway/msf/test/check"
	"github.com/msf-gateway/msf/test/lab"
	"github.com/msf-gateway/msf/test/need"
	"github.com/msf-gateway/msf/test/standin"
)

// ended waits for the event that ends a bearer.
func (s *server) ended(event mb2.Event, why mb2.Diagnostic) {
	s.Helper()
	got := s.notified().Events[0]
	check.Equal(s, "the event", got.Event, event)
	check.Equal(s, "its diagnostic", got.Diagnostic, &why)
}

// overLTE checks that voice sent to an address comes whole out of the eNB.
func (r *rig) overLTE(lte *lab.LTE, to netip.AddrPort) {
	r.Helper()
	const packets = 20
	handset := check.Must(lab.ListenTunnel(lte.Site, lab.Announced()))
	defer handset.Close()
	check.OK(r, r.Talk(r.Context(), to, 0, packets, 5*time.Millisecond))
	check.Equal(r, "at the handset on LTE", handset.Await(r.Context(), packets, check.Patience), lab.Tally{Received: packets, Intact: packets})
}

// runsOn waits until msfctl shows the only bearer on just these networks, and all its legs up.
func (r *rig) runsOn(want string) {
	r.Helper()
	check.Eventually(r, "msfctl shows the bearer on "+want, func() bool {
		bearers := check.Must(lab.CtlJSON[[]api.Bearer](r.Context(), r.MSFC, "bearers"))
		var legs []string
		for _, leg := range bearers[0].Legs {
			legs = append(legs, fmt.Sprint(leg.Network, ":", leg.SAIRanges, ":", leg.State))
		}
		return fmt.Sprint(legs) == want
	})
}

// allHeard ends a call, and waits until each of its packets has reached some receiver.
func allHeard(t *testing.T, talker *lab.Talker, receivers ...*lab.Receiver) {
	t.Helper()
	sent, err := talker.Stop()
	check.OK(t, err)
	check.Eventually(t, fmt.Sprint("all ", sent, " packets are heard"), func() bool { return sent > 0 && len(lab.HeardBy(receivers...)) == sent })
}

func TestTheMigrationDemo(t *testing.T) {
	t.Parallel()
	for _, run := range []*labRun{msflab(t, nil, "demo", "--scenario", "migration"), msflab(t, unprivileged(), "demo", "--scenario", "migration")} {
		run.ends(0, "sessions: 1 on LTE, 0 on 5G", "sessions: 1 on LTE, 1 on 5G", "sessions: 0 on LTE, 1 on 5G", "[start [1] stop]", "on some network; 0 lost")
	}
}

func TestAnAreaMovesBothWaysUnderACall(t *testing.T) {
	r := newRig(t).set("targets", "[]", "pfcp.policing", "false") // It talks ten times as fast as voice.
	g := check.Must(r.AddFiveG(standin.Options{Quirks: standin.Quirks{ForeignTMGIs: true}}))
	lte := check.Must(r.AddLTE(""))
	r.AddTarget(fmt.Sprintf("{name: core, type: mb-smf, url: %q}", g.URL))
	r.SetNetworks("lte", "lte")
	b := r.start().connect(as1).up(1, 2)
	onLTE := check.Close(t, check.Must(lab.ListenTunnel(lte.Site, lab.Announced())))
	onNR := check.Close(t, check.Must(g.Join(lab.Announced())))
	talker := r.KeepTalking(t.Context(), b.Address, 2*time.Millisecond)
	for _, step := range []struct{ one, two, legs, lte, nr string }{
		{"5g", "lte", "[lte:2:up 5g:1:up]", "[update [2]]", "[000001]"},
		{"lte", "5g", "[lte:1:up 5g:2:up]", "[update [1]]", "[000002]"},
		{"5g", "5g", "[5g:1-2:up]", "[]", "[000001 000002]"},
		{"lte", "lte", "[lte:1-2:up]", "[start [1 2]]", ""},
	} {
		r.SetNetworks(step.one, step.two)
		check.Must(r.MSFC.Reload(t.Context()))
		r.runsOn(step.legs)
		places := ""
		for _, s := range g.Sessions() {
			places += fmt.Sprint(s.Area.Places())
		}
		check.Equal(t, "what the networks have", []string{fmt.Sprint(lte.Sessions()), places}, []string{step.lte, step.nr})
	}
	allHeard(t, talker, onLTE, onNR)
	check.OK(t, lte.ENB.Tally().Mistake)
	check.Equal(t, "connections to the MBMS-GW", lte.Connections(), 1)
}

func TestLTEAndItsFailures(t *testing.T) {
	r := newRig(t).tunnelOnly()
	lte := check.Must(r.AddLTE(""))
	r.SetNetworks("both", "lte")
	s := r.start().connect(as1)
	b := s.up(1)
	r.overLTE(lte, b.Address)

	// A kill inside a sequence would leave it open, and the eNB would drop the next PDU.
	closed := lte.ENB.Tally().Closing
	check.Eventually(t, "the last sequence is closed", func() bool { return lte.ENB.Tally().Closing > closed })
	r.restart(r.MSFU)
	r.awaitMetric(r.MSFU, "msfu_bearers", 1)
	r.overLTE(lte, b.Address)
	r.restart(r.MSFC)
	check.OK(t, r.MSFC.Await(t.Context(), "/readyz"))
	r.awaitMetric(r.MSFC, `msfc_sgmb_up{target="lte"}`, 1)
	r.overLTE(lte, b.Address)
	check.Equal(t, "the requests, after a kill of each program", fmt.Sprint(lte.Requests()), "[start [1]]")

	lte.Crash()
	r.awaitMetric(r.MSFC, `msfc_sgmb_up{target="lte"}`, 0)
	check.Contains(t, check.Must(r.MSFC.Ctl(t.Context(), "targets")), "mbms-gw", "degraded")
	r.carries(b.Address)
	s = r.connect(as1)
	check.Equal(t, "a bearer that needs LTE", s.result(lab.VoiceBearer(2)), mb2.BearerSystemError)
	check.OK(t, lte.Reconnect())
	check.Eventually(t, "the session is back", func() bool { return fmt.Sprint(lte.Sessions()) == "[restart [1]]" })
	r.runsOn("[5g:1:up lte:1:up]")
	r.overLTE(lte, b.Address)
	check.OK(t, lte.ENB.Tally().Mistake)

	s.up(2)
	r.set("targets", `[{name: a, type: tunnel, address: "$TUNNEL"}]`).AddTarget(lab.MBMSGWTarget(lte.Site, ", path_failure: 100ms"))
	check.Must(r.MSFC.Reload(t.Context()))
	lte.Disconnect()
	s.ended(mb2.EventTerminated, mb2.DiagnosticPathFailure)
	r.carries(b.Address)
}

func TestFECAndROHCInsideSYNC(t *testing.T) {
	r := newRig(t).set("targets", "[]")
	lte := check.Must(r.AddLTE(""))
	handset := lab.Handset{ROHC: true, FEC: true, Loss: 0.1}
	check.Close(t, check.Must(handset.Listen(lte.Site, lab.TunnelPort)))
	request := lab.VoiceBearer(1)
	request.ROHC, request.FEC = lab.ROHCRequests(), lab.FECRequest(100*time.Millisecond)
	b := check.Must(r.start().connect(as1).Activate(t.Context(), request))
	talker := r.KeepTalking(t.Context(), b.Address, 15*time.Millisecond)
	check.Eventually(t, "the handset has mended some losses", func() bool { return handset.Reception().Recovered >= 5 })
	check.Must(talker.Stop())
	got := handset.Reception()
	if got.Wrong > 0 || got.Heard <= got.Sources || got.HeaderBytes >= 20*got.Sources {
		t.Fatalf("wrong, or not compressed: %+v", got)
	}
	check.OK(t, lte.ENB.Tally().Mistake)
}

func TestTheExampleWithLTE(t *testing.T) {
	r := newRig(t).needHosts()
	lte := check.Must(r.AddLTE(""))
	read := func(name string) []byte { return check.Must(os.ReadFile(filepath.Join(need.Root(), "deploy", name))) }
	r.runAsWritten(read("msfc-lte.yaml"), read("msfu.yaml"))
	b := r.connect(as1).up(1, 2)
	check.Equal(t, "the TMGI and its frequency", fmt.Sprint(b.TMGI, b.RadioFrequencies), "800000-001-01 [5330]")
	r.overLTE(lte, b.Address)
}

func TestASessionOutlastsItsLeader(t *testing.T) {
	s := newSite(t, lab.ClusterOptions{Controls: 2, Users: 1})
	lte := check.Must(s.StartLTE(s.SiteA))
	s.Set("targets", lab.MBMSGWTarget(s.SiteA, ""))
	leader := s.start()
	b := s.up(1)
	before := lte.Sessions()[0]
	handset := check.Close(t, check.Must(lab.ListenTunnel(s.SiteA, lab.Announced())))
	talker := s.KeepTalking(t.Context(), b.Address, 15*time.Millisecond)
	check.OK(t, leader.Kill())
	next := s.leader(s.Users...)
	check.Eventually(t, "the new leader speaks for the session", func() bool { return lte.Sessions()[0].Origin == next.Host() })
	allHeard(t, talker, handset)
	after := lte.Sessions()[0]
	check.Equal(t, "the requests", fmt.Sprint(lte.Requests()), "[start [1] update [1]]")
	check.Equal(t, "its name, its port and our counter", fmt.Sprint(after.Session, after.Ingress, after.Get(932).Number()), fmt.Sprint(before.Session, before.Ingress, before.Get(932).Number()))
	check.Equal(t, "the answer to its end", (<-check.Must(lte.Terminate(after, false))).Result(), 2001)
	s.up(2) // The AS finds the new leader.
	check.Equal(t, "the diagnostic", *s.event().Diagnostic, mb2.DiagnosticGatewayPermanentError)
}

func TestAMoveWaitsForALinkToItsNewTarget(t *testing.T) {
	r := newRig(t).needHosts().set("targets", "[{name: n6mb, type: multicast, interface: n6}]", "overlap", "off")
	lte := check.Must(r.AddLTE(""))
	r.SetNetworks("lte")
	b := r.start().connect(lab.ASHost).up(1)
	check.OK(t, r.Gateway.SetUp("n6", false))
	r.SetNetworks("5g")
	r.reloaded()
	logs(t, r.MSFC, "stays on its old legs: target n6mb cannot be sent to")
	r.overLTE(lte, b.Address)
	check.OK(t, r.Gateway.SetUp("n6", true))
	r.runsOn("[5g:1:up]")
}
