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

var (
	oneTMGI  = wire.Own(3509, wire.Own(3516, wire.Number(1)))
	oneVoice = wire.Own(3504, wire.Own(902, wire.Number(0)), wire.Own(1016, wire.Own(1028, wire.Number(65))), wire.Own(903, wire.AVPs{0, 0, 1}))
)

const behindAgents = `
- {host: dra.example.net, from: [$AS], agent: true}
- {host: dra2.example.net, from: [$AS], agent: true}
- {host: as1.example.net, from: [$AS]}
- {host: as2.example.net, via: [DRA.example.net, dra2.example.net], media_from: [$AS]}
- {host: as3.example.net, via: [dra2.example.net], media_from: [$AS]}`

func TestWhoMaySpeakForWhom(t *testing.T) {
	r := newRig(t).set("diameter.peers", behindAgents).start()
	direct := r.raw(as1)
	agent := r.raw(dra)
	hop := func(host string) wire.AVPs { return wire.Base(282, wire.AVPs(host)) }
	to := func(host string) wire.AVPs { return wire.Base(293, wire.AVPs(host)) }
	direct.Expect(2001, wire.GAR(as1, to("old-bmsc.example.net"), hop(as2), oneTMGI))
	direct.Expect(5003, wire.GAR(as2, oneTMGI))
	agent.Expect(2001, wire.GAR("AS2.example.net", hop(as2), hop("dra2.example.net"), to("MSFC.example.net"), oneTMGI))
	for _, origin := range []string{as1, dra, "as3.example.net", "stranger.example.net"} {
		agent.Expect(5003, wire.GAR(origin, oneTMGI))
	}
	agent.Expect(5003, wire.GAR(as2, hop(as2), hop("as3.example.net"), oneTMGI))
	agent.Expect(3005, wire.GAR(as2, hop(lab.GatewayHost), oneTMGI))
	agent.Expect(3002, wire.GAR(as2, to("other.example.net"), oneTMGI))
	notification := wire.GAR(as1)
	notification.Command++
	direct.Expect(3001, notification)
	wire.NewPeer(t, check.Must(r.DialMB2(t.Context()))).Expect(3010, wire.CER(as2))

	// The TMGI is the AS's, whichever agent it comes through.
	released := r.raw("dra2.example.net").Expect(2001, wire.GAR(as2, wire.Own(3512))).All(3513)
	check.Equal(t, "released", []wire.AVPs{released[0].Get(900)}, []wire.AVPs{{0, 1, 1, 0, 0xF1, 0x10}})
	r.holds(1, 0)
}

func TestARetransmissionGetsTheFirstAnswer(t *testing.T) {
	r := newRig(t).set("diameter.peers", behindAgents, "pfcp.timeout", "5s").start()
	first := r.raw(dra)
	second := r.raw("dra2.example.net")
	// The first copies arrive while the original is still being worked on.
	check.OK(t, r.MSFU.Process.Pause())
	original := first.Send(wire.GAR(as2, oneTMGI, oneVoice))
	first.Expect(2001, wire.DWR(dra))
	again := original
	again.Flags, again.AVPs = again.Flags|wire.Retransmitted, slices.Concat(again.AVPs, wire.Base(282, wire.AVPs(as2)))
	second.Send(again)
	r.awaitMetric(r.MSFC, "msfc_mb2_duplicates_total", 1)
	check.OK(t, r.MSFU.Process.Resume())
	answer := first.Next()
	check.Equal(t, "the bearer", answer.Get(3505, 3506).Number(), 1)
	check.Equal(t, "during the work", second.Next().AVPs, answer.AVPs)
	check.Equal(t, "after it", second.Ask(again).AVPs, answer.AVPs)
	r.holds(2, 1)

	sloppy := wire.GAR(as2, oneTMGI)
	sloppy.EndToEnd = original.EndToEnd
	first.Expect(2001, sloppy)
	r.holds(3, 1)
}

func TestRequestRate(t *testing.T) {
	r := newRig(t).set("diameter.peers", "[{host: as1.example.net, from: [$AS], max_rate: 2}, {host: as2.example.net, from: [$AS]}]").start()
	p := r.raw(as1)
	results := map[uint32]int{}
	for range 100 {
		p.Send(wire.GAR(as1, oneTMGI))
	}
	for range 100 {
		results[p.Next().Result()]++
	}
	if results[2001] < 2 || results[3004] == 0 || results[2001]+results[3004] != 100 {
		t.Fatalf("results: %v", results)
	}
	r.raw(as2).Expect(2001, wire.GAR(as2))
	r.holds(results[2001], 0)
}

// Nothing can finish while MSF-U is paused, so the queue fills.
func TestOverload(t *testing.T) {
	r := newRig(t).set("pfcp.timeout", "5s").start()
	p := r.raw(as1)
	p.Expect(2001, wire.GAR(as1))
	check.OK(t, r.MSFU.Process.Pause())
	const running, waiting = 1024, 8192
	unimportant := p.Send(wire.GAR(as1, oneVoice))
	for i := range running + waiting - 1 {
		if i == running {
			unimportant = p.Send(wire.GAR(as1, wire.AVP(301, 0, wire.Number(15)), oneVoice))
		} else {
			p.Send(wire.GAR(as1, oneVoice))
		}
	}
	p.Send(wire.GAR(as1, wire.AVP(301, 0, wire.Number(0)), oneVoice))
	shed := p.Next()
	check.Equal(t, "the first to be shed", [2]uint32{shed.HopByHop, shed.Result()}, [2]uint32{unimportant.HopByHop, 3004})
	p.Send(wire.DWR(as1))
	for m := p.Next(); m.Command != 280; m = p.Next() {
		check.Equal(t, "before the watchdog's answer", m.Result(), 3004)
	}
	check.OK(t, r.MSFU.Process.Resume())
}

func TestTLSAndAPeerThatIsDialled(t *testing.T) {
	r := newRig(t)
	ca := pki.NewAuthority()
	var listener net.Listener
	check.OK(t, r.AS.Do(func() (err error) {
		config := ca.Config(as2)
		config.ClientAuth = tls.RequireAndVerifyClientCert
		listener, err = tls.Listen("tcp", r.AS.At(5868).String(), config)
		return err
	}))
	check.Close(t, listener)
	r.set("diameter.tls", ca.Write(t.TempDir(), lab.GatewayHost).YAML(), "diameter.listen", `["tls://$GATEWAY:3868"]`,
		"diameter.peers", `[{host: as1.example.net, from: [$AS], tls: true}, {host: as2.example.net, connect: "tls://$AS"}]`).start()

	dialled := wire.NewPeer(t, check.Must(listener.Accept()))
	dialled.Send(dialled.Next().Answer(as2, 2001, wire.Base(258, wire.Number(wire.MB2))))
	check.Equal(t, "a bearer", dialled.Expect(2001, wire.GAR(as2, oneVoice)).Get(3505, 3506).Number(), 1)

	connect := func(certificate string) (*mb2.Client, error) {
		config := ca.Config(certificate)
		config.ServerName = lab.GatewayHost
		return mb2.NewClient(t.Context(), tls.Client(check.Must(r.DialMB2(t.Context())), config), mb2.ClientOptions{Host: as1, Realm: lab.Realm})
	}
	_, err := connect(as2)
	check.Contains(t, fmt.Sprint(err), "3010")
	r.carries(check.Must(check.Close(t, check.Must(connect(as1))).Activate(t.Context(), lab.VoiceBearer(1))).Address)
}
