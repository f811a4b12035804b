package socket

import (
	"slices"
	"sync/atomic"
	"time"

	"github.com/msf-gateway/msf/dataplane/internal/forward"
	"github.com/msf-gateway/msf/dataplane/internal/process"
	"github.com/msf-gateway/msf/internal/processing"
)

// stream is the SYNC of one leg. It lasts through the plans that have that leg.
type stream struct {
	// plan is the latest that has the leg.
	plan atomic.Pointer[Plan]
	slot uint8
	// The rest belongs to the processor's goroutine.
	ended  bool
	framer process.Framer
}

// notice tells a processor that a stream begins or ends.
type notice struct {
	*stream
	ends bool
}

// streamOf returns the stream for a leg of a new plan.
func streamOf(l forward.Leg, slot uint8, before *Plan) *stream {
	if before != nil && before.processed != nil {
		for i, was := range before.legs {
			old := before.bearer.Legs[i]
			if was.slot == slot && old.Tunnel == l.Tunnel && old.SYNC == l.SYNC {
				return before.processed.stream(slot)
			}
		}
	}
	return &stream{slot: slot, framer: process.Framer{SYNC: l.SYNC}}
}

func (p *processed) stream(slot uint8) *stream {
	return p.streams[slices.IndexFunc(p.streams, func(s *stream) bool { return s.slot == slot })]
}

// passStreams tells the streams of two plans, either of which may be nil, that one follows the other.
func passStreams(old, next *Plan) {
	if next != nil && next.processed != nil {
		for _, s := range next.processed.streams {
			if s.plan.Swap(next) == nil {
				next.processed.inbox.notify(notice{s, false})
			}
		}
	}
	if old != nil && old.processed != nil {
		for _, s := range old.processed.streams {
			if s.plan.Load() == old {
				old.processed.inbox.notify(notice{s, true})
			}
		}
	}
}

// frame queues packets on a leg with SYNC. Only a processor's sender meets one.
func (s *Sender) frame(plan *Plan, to leg, packets [][]byte) {
	own := plan.processed.stream(to.slot)
	if own.ended {
		s.relay.drop(plan.account.Ledger, forward.LegDown, len(packets))
		return
	}
	f := &own.framer
	l := s.laneTo(to)
	present, _ := process.Sequence(f.SYNC, s.wall)
	s.closeUpTo(present, f, l, plan.account.Ledger)
	for _, data := range packets {
		start := len(s.arena)
		ok := false
		if s.arena, ok = f.Frame(s.arena, data); ok {
			l.packets = append(l.packets, packet{s.arena[start:], plan.account.Ledger, to.slot, forward.Tally{Packets: 1, Bytes: uint64(len(data))}})
		} else {
			s.relay.drop(plan.account.Ledger, forward.Overloaded, 1)
		}
	}
}

// closeUpTo closes the sequences before the present one. l is nil for a leg that is down.
func (s *Sender) closeUpTo(present int64, f *process.Framer, l *lane, ledger *forward.Ledger) {
	for f.Behind(present) {
		start := len(s.arena)
		s.arena = f.Close(s.arena, present)
		if l != nil {
			l.packets = append(l.packets, packet{data: s.arena[start:], ledger: ledger})
		}
	}
}

// turnSequences is how many streams have their sequences closed in a turn.
const turnSequences = 256

// cadence is a backlog's streams with the same SYNC. Their sequences end together, so
// an idle one has no timer, and costs only its closing PDU's share of a system call.
type cadence struct {
	sync    processing.SYNC
	streams []*stream
	// The streams before next have reached the sequence present.
	present int64
	next    int
}

// heed closes the last sequence of a stream that ends at once, before its port can be another's.
func (p *processor) heed(b *backlog, n *notice) {
	if n.ends {
		open, filled := n.framer.Open()
		if filled {
			p.closeStream(n.stream, open+1)
		}
		n.ended = true
		return
	}
	if !slices.Contains(p.framing, b) {
		p.framing = append(p.framing, b)
	}
	i := slices.IndexFunc(b.cadences, func(c *cadence) bool { return c.sync == n.framer.SYNC })
	if i < 0 {
		i = len(b.cadences)
		b.cadences = append(b.cadences, &cadence{sync: n.framer.SYNC})
	}
	b.cadences[i].streams = append(b.cadences[i].streams, n.stream)
}

// untilDue returns the time until the cadence has sequences to close.
func (c *cadence) untilDue(wall time.Duration) time.Duration {
	present, left := process.Sequence(c.sync, wall)
	if c.next < len(c.streams) || c.present != present {
		return 0
	}
	return left
}

func (b *backlog) untilNextSequence(wall time.Duration) time.Duration {
	wait := process.Never
	for _, c := range b.cadences {
		wait = min(wait, c.untilDue(wall))
	}
	return wait
}

func (p *processor) untilNextSequence() time.Duration {
	wait := process.Never
	for _, b := range p.framing {
		wait = min(wait, b.untilNextSequence(p.sender.wall))
	}
	return wait
}

// findDueSequences makes the sequences that have ended the work of their servers.
func (p *processor) findDueSequences() {
	p.framing = slices.DeleteFunc(p.framing, func(b *backlog) bool { return len(b.cadences) == 0 })
	for _, b := range p.framing {
		if b.untilNextSequence(p.sender.wall) == 0 {
			p.activateForTimer(b)
		}
	}
}

// closeSequences does a batch of each cadence, so that packets never wait for all of it.
// It reports whether there is more to do.
func (p *processor) closeSequences(b *backlog) bool {
	for _, c := range b.cadences {
		present, _ := process.Sequence(c.sync, p.sender.wall)
		if c.next == len(c.streams) && c.present != present {
			c.present = present
			c.next = 0
		}
		for n := 0; n < turnSequences && c.next < len(c.streams); n++ {
			s := c.streams[c.next]
			if !s.ended {
				p.closeStream(s, present)
				c.next++
				continue
			}
			last := len(c.streams) - 1
			c.streams[c.next], c.streams[last], c.streams = c.streams[last], nil, c.streams[:last]
		}
	}
	b.cadences = slices.DeleteFunc(b.cadences, func(c *cadence) bool { return len(c.streams) == 0 })
	return b.untilNextSequence(p.sender.wall) == 0
}

func (p *processor) closeStream(s *stream, present int64) {
	plan := s.plan.Load()
	var l *lane
	to := plan.legs[slices.IndexFunc(plan.legs, func(l leg) bool { return l.slot == s.slot })]
	if to.Output != nil {
		l = p.sender.laneTo(to)
	}
	p.sender.closeUpTo(present, &s.framer, l, plan.account.Ledger)
}
