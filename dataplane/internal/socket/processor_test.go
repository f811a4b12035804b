package socket

import (
	"math/rand/v2"
	"net/netip"
	"slices"
	"testing"
	"time"

	"github.com/msf-gateway/msf/dataplane/internal/forward"
	"github.com/msf-gateway/msf/dataplane/internal/process"
	"github.com/msf-gateway/msf/internal/processing"
	"github.com/msf-gateway/msf/test/check"
	"github.com/msf-gateway/msf/test/media"
)

var voiceFlow = netip.MustParseAddrPort("239.1.1.1:5004")

func voice(n int) []byte {
	return media.Numbered(netip.MustParseAddrPort("192.0.2.1:1"), voiceFlow, n, media.Voice(n))
}

func bothKinds(window time.Duration) processing.Plan {
	stream := processing.Stream{Repair: netip.MustParseAddrPort("239.1.1.1:5006"), SymbolSize: 16, MaxSymbols: 64, Window: window, Flows: []processing.Flow{{To: voiceFlow}}}
	return processing.Plan{
		FEC:  &processing.FEC{RepairPercent: 40, Streams: []processing.Stream{stream}},
		ROHC: &processing.ROHC{MaxCID: 15, Rules: []processing.Rule{{Filter: check.Must(processing.ParseFilters("permit out 17 from any to any"))[0], Profile: 1}}},
	}
}

// processedBy returns the loop's plan with its mapped leg processed, by a processor that the test runs.
func (l loop) processedBy(p *processor) *Plan {
	b := *l.plan.bearer
	b.Legs, b.Processing = slices.Clone(b.Legs), bothKinds(time.Second)
	b.Legs[1].FEC, b.Legs[1].ROHC = true, true
	v := (&forward.Version{Account: forward.NewAccount()}).Next(b)
	plan := newProcessedPlan(p, v, []Exit{l.plan.legs[0].Exit, l.plan.legs[1].Exit}, nil)
	succeed(nil, plan)
	return plan
}

func TestAProcessedPacketAllocatesNothing(t *testing.T) {
	l := newLoop(t)
	p := newProcessor(l.Relay)
	plan, n := l.processedBy(p), 0
	var packets [][]byte
	for n := range 2000 {
		packets = append(packets, voice(n))
	}
	round := func() {
		p.submit(plan, packets[n:n+20])
		p.work(p.waiting)
		p.waiting, p.round, n = jobs{p.waiting.list[:0], p.waiting.bytes[:0]}, p.round+1, n+20
	}
	for range 20 {
		round()
	}
	check.Equal(t, "allocations for 20 packets", testing.AllocsPerRun(50, round), 0)
	check.Equal(t, "repair packets were sent", plan.account.TotalSent(1).Packets > uint64(n), true)
}

func TestOverloadCostsOnlyTheProcessedLegsOfItsCause(t *testing.T) {
	l := newLoop(t)
	stalled := newProcessor(l.Relay)
	flood, calm, s := l.processedBy(stalled), l.processedBy(stalled), l.NewSender()
	for range maxJobs / 64 {
		s.Queue(flood, forward.AllLegs, slices.Repeat([][]byte{voice(1)}, 64))
		s.Flush()
	}
	s.Queue(calm, forward.AllLegs, [][]byte{voice(1)})
	s.Flush()
	stalled.work(stalled.waiting)
	check.Equal(t, "on the flood's plain leg", flood.account.TotalSent(0).Packets, maxJobs)
	check.Equal(t, "dropped", l.Counters().Dropped, forward.Drops{forward.Overloaded: maxJobs * 3 / 4})
	check.Equal(t, "the other bearer's legs", []uint64{calm.account.TotalSent(0).Packets, calm.account.TotalSent(1).Packets}, []uint64{1, 1})
}

func TestTheAgendaKeepsItsOrder(t *testing.T) {
	var a agenda
	var want, got []time.Duration
	random := rand.New(rand.NewPCG(1, 2))
	for range 200 {
		fec := newProtection(bothKinds(time.Second).FEC)
		fec.Protect(new(process.Batch), voice(1), time.Duration(random.IntN(100)))
		a.add(fec)
		a.add(fec)
		want = append(want, fec.Due())
	}
	for a.next() != process.Never {
		got = append(got, a.pop().Due())
	}
	slices.Sort(want)
	check.Equal(t, "the times", got, want)
}
