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

func fecAndROHC() processing.Plan {
	stream := processing.Stream{
		Repair:     netip.MustParseAddrPort("239.1.1.1:5006"),
		Flows:      []processing.Flow{{To: voiceFlow}},
		SymbolSize: 16,
		MaxSymbols: 64,
		Window:     time.Second,
	}
	anyUDP := check.Must(processing.ParseFilters("permit out 17 from any to any"))
	return processing.Plan{
		FEC:  &processing.FEC{RepairPercent: 40, Streams: []processing.Stream{stream}},
		ROHC: &processing.ROHC{MaxCID: 15, Rules: []processing.Rule{{Filter: anyUDP[0], Profile: 1}}},
	}
}

func onlyROHC() processing.Plan { return processing.Plan{ROHC: fecAndROHC().ROHC} }

// steppedProcessor is run by the test, on a clock that moves only with the copies that it makes.
type steppedProcessor struct {
	*processor
	loop loop
	// passed is the time, but for the copies since the last flush.
	passed time.Duration
	// counted is how many copies are in passed.
	counted uint64
}

// copyTime is what each copy costs on a stepped processor's clock.
const copyTime = 10 * time.Microsecond

func (l loop) newSteppedProcessor() *steppedProcessor {
	s := &steppedProcessor{processor: newProcessor(l.Relay), loop: l}
	s.clock = func() time.Duration {
		sent := l.sent.Read().Packets
		s.passed += time.Duration(sent-s.counted) * copyTime
		s.counted = sent
		return s.passed + time.Duration(s.sender.queued)*copyTime
	}
	return s
}

// bearer returns the loop's plan for an owner, with its second leg processed.
func (s *steppedProcessor) bearer(owner string, with processing.Plan) *Plan {
	b := *s.loop.plan.bearer
	b.Processing = with
	b.Legs = slices.Clone(b.Legs)
	b.Legs[1] = forward.Leg{Tunnel: b.Legs[1].Tunnel, FEC: with.FEC != nil, ROHC: with.ROHC != nil}
	return s.planOf(owner, b)
}

func (s *steppedProcessor) planOf(owner string, b forward.Bearer) *Plan {
	v := firstVersion(b)
	exit := s.loop.plan.legs[0].Exit
	plan := newProcessedPlan(s.backlogOf(owner), v, []Exit{exit, exit}, nil)
	plan.handedOver.backlog = s.backlogOf(owner)
	passOnState(nil, plan)
	return plan
}

// submit has packets arrive now, for the processed leg.
func (s *steppedProcessor) submit(plan *Plan, packets ...[]byte) {
	plan.submitProcessed(forward.AllLegs, packets, s.clock())
}

func (s *steppedProcessor) runUntilIdle() {
	for s.runSlice() != nothingToDo {
		continue
	}
}

func processedCopies(plan *Plan) uint64 { return plan.state.TotalSent(1).Packets }

func TestAProcessedPacketAllocatesNothing(t *testing.T) {
	p := newLoop(t).newSteppedProcessor()
	b := *p.loop.plan.bearer
	b.Legs = slices.Clone(b.Legs)
	b.Processing = fecAndROHC()
	b.Legs[1].FEC = true
	b.Legs[1].ROHC = true
	plan := p.planOf("as1", b)

	var packets [][]byte
	for n := range 2000 {
		packets = append(packets, voice(n))
	}
	var sent int
	round := func() {
		for _, packet := range packets[sent : sent+20] {
			plan.HandOver(forward.AllLegs, packet, p.clock())
		}
		p.runUntilIdle()
		sent += 20
	}
	for range 20 {
		round()
	}

	check.Equal(t, "allocations for 20 packets", testing.AllocsPerRun(50, round), 0)
	check.Equal(t, "plain copies", plan.state.TotalSent(0).Packets, uint64(sent))
	check.Equal(t, "repair packets were sent", processedCopies(plan) > uint64(sent), true)
}

func TestOverloadCostsOnlyTheProcessedLegsOfItsCause(t *testing.T) {
	l := newLoop(t)
	stalled := l.newSteppedProcessor()
	s := l.newSender()
	flood := stalled.bearer("as1", onlyROHC())
	calm := stalled.bearer("as1", onlyROHC())

	for range maxJobs / 64 {
		s.Queue(flood, slices.Repeat([][]byte{voice(1)}, 64), stalled.clock())
		s.Flush()
	}
	s.Queue(calm, [][]byte{voice(1)}, stalled.clock())
	s.Flush()
	stalled.runUntilIdle()

	check.Equal(t, "on the flood's plain leg", flood.state.TotalSent(0).Packets, maxJobs)
	check.Equal(t, "dropped", l.Counters().Dropped, forward.Drops{forward.DropOverloaded: maxJobs * 3 / 4})
	check.Equal(t, "on the other bearer's plain leg", calm.state.TotalSent(0).Packets, 1)
	check.Equal(t, "on its processed leg", processedCopies(calm), 1)
}

func TestDeadlinesComeInOrder(t *testing.T) {
	var heap deadlines
	var want, got []time.Duration
	random := rand.New(rand.NewPCG(1, 2))
	for range 200 {
		fec := newFECState(fecAndROHC().FEC)
		fec.Protect(new(process.Batch), voice(1), time.Duration(random.IntN(100)))
		heap.add(fec)
		heap.add(fec)
		want = append(want, fec.Due())
	}
	for heap.next() != process.Never {
		got = append(got, heap.pop().Due())
	}
	slices.Sort(want)
	check.Equal(t, "the times", got, want)
}
