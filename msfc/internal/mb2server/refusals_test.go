package mb2server

import (
	"fmt"
	"testing"

	"github.com/msf-gateway/msf/internal/diameter"
	"github.com/msf-gateway/msf/msfc/mb2"
	"github.com/msf-gateway/msf/test/check"
	"github.com/msf-gateway/msf/test/wire"
	"github.com/msf-gateway/msf/tmgimap"
)

func TestEachPlaceThatRefusesACallReportsIt(t *testing.T) {
	withServer(t, func(r *serverRig) {
		reports := make(chan string, 10)
		r.server.refused = func(refusal Refusal) {
			reports <- fmt.Sprint(refusal.Peer, " ", refusal.Level, " ", refusal.Cause)
		}
		expectReport := func(want string) {
			r.Helper()
			check.Equal(r, "the number of reports", len(reports), 1)
			check.Equal(r, "the report", <-reports, want)
		}
		unknown := check.Must(tmgimap.Parse("ABCDEF-001-01"))
		startAndStop := wire.AVPs(check.Must((&mb2.Request{Bearers: []mb2.BearerRequest{
			{Action: mb2.Start, TMGI: unknown, SAIs: []uint16{1}, QoS: &mb2.QoS{QCI: 65, Priority: 2}},
			{Action: mb2.Stop, TMGI: unknown, Flow: new(uint16(1))},
		}}).MarshalBinary()))
		as := r.connect(asHost)

		as.Expect(diameter.Success, wire.GAR(asHost, startAndStop))
		expectReport(asHost + " 2 unknown_tmgi")

		as.Ask(wire.GAR(asHost, startAndStop, wire.VendorAVP(codeRestartCounter, wire.AVPs("?"))))
		expectReport(asHost + " 2 malformed")

		r.connect(agentHost).Expect(diameter.AuthorizationRejected, wire.GAR("stranger.example.net", startAndStop))
		expectReport(agentHost + " 2 not_authorized")

		r.reconfigure(func(_ *Options, as *Peer) { as.MaxRate = 1 })
		as.Expect(diameter.Success, wire.GAR(asHost, allocateOne))
		as.Expect(diameter.TooBusy, wire.GAR(asHost, startAndStop))
		expectReport(asHost + " 2 max_rate")

		r.reconfigure(func(_ *Options, as *Peer) { as.MaxRate = 0 })
		r.server.queue.close(drainTimeout)
		as.Expect(diameter.TooBusy, wire.GAR(asHost, startAndStop))
		expectReport(asHost + " 2 overload")

		r.resign()
		as.Expect(diameter.TooBusy, wire.GAR(asHost, startAndStop))
		expectReport(asHost + " 2 no_leader")

		r.server.leader = func() (string, []string) { return "msfc-b.example.net", nil }
		as.Expect(diameter.TooBusy, wire.GAR(asHost, startAndStop))
		check.Equal(r, "reports while another msfc leads", len(reports), 0)
	})
}
