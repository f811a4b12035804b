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

// streamEvent tells a processor that a stream begins or ends.
type streamEvent struct {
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
				next.processed.inbox.notify(streamEvent{stream: s})
			}
		}
	}
	if old != nil && old.processed != nil {
		for _, s := range old.processed.streams {
			if s.plan.Load() == old {
				old.processed.inbox.notify(streamEvent{stream: s, ends: true})
			}
		}
	}
}

// frame queues packets on a leg with SYNC. Only a processor's sender meets one.
func (s *Sender) frame(plan *Plan, to leg, packets [][]byte) {
	counters := plan.state.BearerCounters
	stream := plan.processed.stream(to.slot)
	if stream.ended {
		s.relay.dropCopies(counters, forward.DropLegDown, to.slot, packets...)
		return
	}

	framer := &stream.framer
	queue := s.queueFor(to)
	present, _ := process.Sequence(framer.SYNC, s.wall)
	s.closeUpTo(present, stream, queue, counters)
	for _, data := range packets {
		start := len(s.arena)
		var fits bool
		s.arena, fits = framer.Frame(s.arena, data)
		if !fits {
			s.relay.dropCopies(counters, forward.DropOverloaded, to.slot, data)
			continue
		}
		pdu := packet{data: s.arena[start:], counters: counters, slot: to.slot, counts: tallyOf(data)}
		queue.packets = append(queue.packets, pdu)
	}
}

// closeUpTo closes the sequences before the present one. queue is nil for a leg that is down.
func (s *Sender) closeUpTo(present int64, stream *stream, queue *sendQueue, counters *forward.BearerCounters) {
	framer := &stream.framer
	for framer.Behind(present) {
		start := len(s.arena)
		s.arena = framer.Close(s.arena, present)
		if queue != nil {
			queue.packets = append(queue.packets, packet{data: s.arena[start:], counters: counters, slot: stream.slot})
		}
	}
}

// maxSequencesPerSlice is how many streams have their sequences closed in a time slice.
const maxSequencesPerSlice = 256

// syncGroup is a backlog's streams with the same SYNC. Their sequences end together, so
// an idle one has no timer, and costs only its closing PDU's share of a system call.
type syncGroup struct {
	sync    processing.SYNC
	streams []*stream
	// The streams before next have reached the sequence present.
	present int64
	next    int
}

// applyStreamEvent adds a new stream to its group. It closes the last sequence of a stream
// that ends at once, before its port can be another's.
func (p *processor) applyStreamEvent(b *backlog, event *streamEvent) {
	if event.ends {
		open, filled := event.framer.Open()
		if filled {
			p.closeStream(event.stream, open+1)
		}
		event.ended = true
		return
	}

	if !slices.Contains(p.framing, b) {
		p.framing = append(p.framing, b)
	}
	i := slices.IndexFunc(b.syncGroups, func(group *syncGroup) bool { return group.sync == event.framer.SYNC })
	if i < 0 {
		i = len(b.syncGroups)
		b.syncGroups = append(b.syncGroups, &syncGroup{sync: event.framer.SYNC})
	}
	b.syncGroups[i].streams = append(b.syncGroups[i].streams, event.stream)
}

// untilDue returns the time until the group has sequences to close.
func (g *syncGroup) untilDue(wall time.Duration) time.Duration {
	present, left := process.Sequence(g.sync, wall)
	if g.next < len(g.streams) || g.present != present {
		return 0
	}
	return left
}

func (b *backlog) untilNextSequence(wall time.Duration) time.Duration {
	wait := process.Never
	for _, group := range b.syncGroups {
		wait = min(wait, group.untilDue(wall))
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
	p.framing = slices.DeleteFunc(p.framing, func(b *backlog) bool { return len(b.syncGroups) == 0 })
	for _, b := range p.framing {
		if b.untilNextSequence(p.sender.wall) == 0 {
			p.activateForTimer(b)
		}
	}
}

// closeSequences does a part of each group, so that packets never wait for all of it.
// It reports whether there is more to do.
func (p *processor) closeSequences(b *backlog) bool {
	for _, group := range b.syncGroups {
		p.closeSequencesOf(group)
	}
	b.syncGroups = slices.DeleteFunc(b.syncGroups, func(group *syncGroup) bool { return len(group.streams) == 0 })
	return b.untilNextSequence(p.sender.wall) == 0
}

func (p *processor) closeSequencesOf(group *syncGroup) {
	present, _ := process.Sequence(group.sync, p.sender.wall)
	roundIsDone := group.next == len(group.streams)
	if roundIsDone && group.present != present {
		group.present = present
		group.next = 0
	}

	for range maxSequencesPerSlice {
		if group.next >= len(group.streams) {
			return
		}
		stream := group.streams[group.next]
		if stream.ended {
			group.removeNext()
			continue
		}
		p.closeStream(stream, present)
		group.next++
	}
}

// removeNext puts the last stream in the place of the one at g.next.
func (g *syncGroup) removeNext() {
	last := len(g.streams) - 1
	g.streams[g.next] = g.streams[last]
	g.streams[last] = nil
	g.streams = g.streams[:last]
}

func (p *processor) closeStream(s *stream, present int64) {
	plan := s.plan.Load()
	i := slices.IndexFunc(plan.legs, func(l leg) bool { return l.slot == s.slot })
	var queue *sendQueue
	if plan.legs[i].Output != nil {
		queue = p.sender.queueFor(plan.legs[i])
	}
	p.sender.closeUpTo(present, s, queue, plan.state.BearerCounters)
}
