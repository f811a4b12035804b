package e2e

import (
	"context"
	"encoding/binary"
	"math"
	"math/rand/v2"
	"slices"
	"sync"
	"testing"
	"time"

	"github.com/anishathalye/porcupine"

	"github.com/msf-gateway/msf/msfc/mb2"
	"github.com/msf-gateway/msf/test/check"
	"github.com/msf-gateway/msf/test/lab"
	"github.com/msf-gateway/msf/tmgimap"
)

const (
	callers = 6
	// groups is how many TMGIs the callers contend for.
	groups = 12
)

// signalling is callers that work on the same few TMGIs, and what they were told.
type signalling struct {
	*site
	began time.Time

	mu        sync.Mutex
	histories map[tmgimap.TMGI][]porcupine.Operation
	verdicts  map[verdict]int
	flows     map[tmgimap.TMGI]uint16
	pool      []tmgimap.TMGI
	// strays counts the allocations whose answers were lost.
	strays   int
	counters map[uint32]bool
}

func (s *site) signalling() *signalling {
	return &signalling{
		site: s, began: time.Now(), histories: map[tmgimap.TMGI][]porcupine.Operation{},
		verdicts: map[verdict]int{}, flows: map[tmgimap.TMGI]uint16{}, counters: map[uint32]bool{},
	}
}

// call makes requests until ctx is done. One in five goes to any msfc, such as a leader
// that does not know yet that it is none.
func (g *signalling) call(ctx context.Context, r *rand.Rand) {
	for ; ctx.Err() == nil; time.Sleep(25 * time.Millisecond) {
		to := g.as.Leader()
		if r.IntN(5) == 0 {
			to = g.Controls[r.IntN(len(g.Controls))]
		}
		g.try(to, g.choose(r))
	}
}

func (g *signalling) choose(r *rand.Rand) step {
	g.mu.Lock()
	defer g.mu.Unlock()
	if len(g.pool) < groups && (len(g.pool) == 0 || r.IntN(2) == 0) {
		return step{verb: allocate}
	}
	s := step{tmgi: g.pool[r.IntN(len(g.pool))]}
	n := r.IntN(20)
	switch {
	case n < 9:
		s.verb = activate
	case n < 15:
		s.verb = deactivate
		s.flow = max(g.flows[s.tmgi], 1)
	case n < 19:
		s.verb = refresh
	default:
		s.verb = release
	}
	return s
}

func (s step) request() mb2.Request {
	b := lab.VoiceBearer(1)
	b.TMGI = s.tmgi
	switch s.verb {
	case allocate:
		return mb2.Request{Allocation: &mb2.Allocation{Number: 1}}
	case refresh:
		return mb2.Request{Allocation: &mb2.Allocation{Refresh: []tmgimap.TMGI{s.tmgi}}}
	case release:
		return mb2.Request{Deallocation: &mb2.Deallocation{TMGIs: []tmgimap.TMGI{s.tmgi}}}
	case deactivate:
		b = mb2.BearerRequest{Action: mb2.Stop, TMGI: s.tmgi, Flow: &s.flow}
	case activate, audit:
	}
	return mb2.Request{Bearers: []mb2.BearerRequest{b}}
}

// read fills in a step from its answer. A result that it does not expect leaves no verdict.
func (s *step) read(a *mb2.Answer) {
	switch s.verb {
	case allocate, refresh:
		s.verdict = map[mb2.AllocationResult]verdict{mb2.AllocationSuccess: succeeded, mb2.AllocationUnknownTMGI: noSuchTMGI, mb2.AllocationSystemError: failed}[a.Allocation.Result]
		if s.verdict == succeeded {
			s.tmgi = a.Allocation.TMGIs[0]
		}
	case release:
		s.verdict = map[mb2.DeallocationResult]verdict{
			mb2.DeallocationSuccess: succeeded, mb2.DeallocationUnknownTMGI: noSuchTMGI, mb2.DeallocationSystemError: failed,
		}[a.Deallocations[0].Result]
	case activate, deactivate, audit:
		b := a.Bearers[0]
		s.verdict = map[mb2.BearerResult]verdict{
			mb2.BearerSuccess: succeeded, mb2.BearerUnknownTMGI: noSuchTMGI, mb2.BearerTMGINotInUse: noBearer,
			mb2.BearerUnknownFlow: noSuchFlow, mb2.BearerOverlappingArea: overlapping, mb2.BearerSystemError: failed,
		}[b.Result]
		if s.verb == activate && s.verdict == succeeded {
			s.flow = *b.Flow
			s.address = b.Address
		}
	}
}

func (g *signalling) try(to *lab.Machine, s step) {
	ctx, cancel := context.WithTimeout(g.Context(), 4*time.Second)
	defer cancel()
	called := time.Since(g.began)
	answer, err := g.as.At(ctx, to, s.request())
	if lab.Untouched(err) {
		return
	}
	s.verdict = lost
	if err == nil {
		s.read(answer)
		if s.verdict == "" {
			g.Errorf("%s of %s was answered with %+v %+v %+v", s.verb, s.tmgi, answer.Allocation, answer.Deallocations, answer.Bearers)
			return
		}
		g.mu.Lock()
		g.counters[*answer.RestartCounter] = true
		g.mu.Unlock()
	}
	g.record(s, called)
}

func (g *signalling) record(s step, called time.Duration) {
	g.mu.Lock()
	defer g.mu.Unlock()
	g.verdicts[s.verdict]++
	returned := int64(time.Since(g.began))
	if s.verdict == lost {
		returned = math.MaxInt64
	}
	switch {
	case s.verb == allocate && s.verdict == succeeded:
		g.pool = append(g.pool, s.tmgi)
	case s.verb == allocate:
		if s.verdict == lost {
			g.strays++
		}
		return
	case s.verb == activate && s.verdict == succeeded:
		g.flows[s.tmgi] = s.flow
	case s.verdict == noSuchTMGI:
		g.pool = slices.DeleteFunc(g.pool, func(t tmgimap.TMGI) bool { return t == s.tmgi })
	}
	g.histories[s.tmgi] = append(g.histories[s.tmgi], porcupine.Operation{Input: s, Call: int64(called), Return: returned})
}

// voices is some bearers that are talked on all the time. Each packet has a number of its own.
type voices struct {
	bearers  []mb2.BearerResponse
	receiver *lab.Receiver

	mu    sync.Mutex
	sent  []time.Time
	heard map[uint32]bool
}

func (s *site) voices(n int) *voices {
	v := &voices{heard: map[uint32]bool{}}
	for range n {
		v.bearers = append(v.bearers, s.up(1))
	}
	v.receiver = check.Close(s, lab.Receive(check.Must(s.SiteA.ListenUDP(s.SiteA.At(lab.TunnelPort))), func(packet []byte) (int, bool) {
		v.mu.Lock()
		defer v.mu.Unlock()
		v.heard[binary.BigEndian.Uint32(packet)] = true
		return 0, false
	}))
	return v
}

func (v *voices) talk(ctx context.Context, s *site) {
	conn := check.Must(s.AS.ListenUDP(s.AS.At(0)))
	defer conn.Close()
	for ; ctx.Err() == nil; time.Sleep(20 * time.Millisecond) {
		for _, b := range v.bearers {
			v.mu.Lock()
			packet := binary.BigEndian.AppendUint32(nil, uint32(len(v.sent)))
			v.sent = append(v.sent, time.Now())
			v.mu.Unlock()
			_, _ = conn.WriteToUDPAddrPort(append(packet, make([]byte, 68)...), b.Address) // Then it counts as lost.
		}
	}
}

// missing returns when each packet was sent that has not arrived.
func (v *voices) missing() (at []time.Time) {
	v.mu.Lock()
	defer v.mu.Unlock()
	for n, sent := range v.sent {
		if !v.heard[uint32(n)] {
			at = append(at, sent)
		}
	}
	return at
}

// await waits until packets are sent and none of them is lost, and returns how many were lost before.
func (v *voices) await(tb testing.TB) (lost int) {
	tb.Helper()
	check.Eventually(tb, "the voices are heard", func() bool {
		from := time.Now()
		time.Sleep(200 * time.Millisecond)
		v.mu.Lock()
		last := from
		if len(v.sent) > 0 {
			last = v.sent[len(v.sent)-1]
		}
		v.mu.Unlock()
		time.Sleep(100 * time.Millisecond)
		missing := slices.DeleteFunc(v.missing(), func(at time.Time) bool { return at.After(last) })
		lost = len(missing)
		return last.After(from) && (lost == 0 || missing[lost-1].Before(from))
	})
	return lost
}
