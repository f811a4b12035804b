package socket

import (
	"slices"
	"time"

	"github.com/msf-gateway/msf/dataplane/internal/forward"
)

// Sender replicates payloads. It serves one goroutine.
type Sender struct {
	relay *Relay
	// queues holds those in use, and then spare ones.
	queues []*sendQueue
	byKey  map[queueKey]*sendQueue
	// arena holds the packets that differ from their payloads, until the next flush.
	arena []byte
	// mapped and marked are the current payloads as mapped legs and as multicast legs get them.
	mapped, marked [][]byte
	// notIP are those that cannot be mapped.
	notIP [][]byte
	batch batch
	// wall is the time since 1970 by which SYNC stamps packets.
	wall time.Duration
	// queued counts the copies since the last flush.
	queued int
}

// sendQueue has the packets that leave with the same headers, whatever their bearers.
type sendQueue struct {
	queueKey
	exit    Exit
	packets []packet
}

type queueKey struct {
	output *Output
	port   uint16
	class  uint8
}

type packet struct {
	data     []byte
	counters *forward.BearerCounters
	slot     uint8
	// counts is added to its leg's counters once it is sent. Of some fragments, only the last counts.
	counts forward.Tally
}

// newSender returns a sender that counts with the relay.
func (r *Relay) newSender() *Sender { return &Sender{relay: r, byKey: map[queueKey]*sendQueue{}} }

// Queue makes the copies of payloads for the plan's plain legs, and leaves the other legs to their
// processor. The payloads must stay as they are until [Sender.Flush].
func (s *Sender) Queue(plan *Plan, payloads [][]byte, arrived time.Duration) {
	plainLegs := plan.submitProcessed(forward.AllLegs, payloads, arrived)
	s.replicate(plan, plainLegs, payloads)
}

// replicate queues payloads on some legs. It maps and marks them once, however many legs need that.
func (s *Sender) replicate(plan *Plan, legs forward.LegSet, payloads [][]byte) {
	if len(payloads) == 0 || legs == 0 {
		return
	}
	var isMapped, isMarked bool
	for _, leg := range plan.legs {
		if !legs.Has(leg.slot) {
			continue
		}
		if !leg.mapped {
			s.enqueue(plan, leg, payloads)
			continue
		}

		if !isMapped {
			s.mapAll(plan, payloads)
			isMapped = true
		}
		s.relay.dropPayloads(plan.state.BearerCounters, forward.DropNotIP, leg.slot, s.notIP...)
		if !leg.multicast {
			s.enqueue(plan, leg, s.mapped)
			continue
		}

		// A multicast leg is always mapped.
		if !isMarked {
			s.markAll(plan)
			isMarked = true
		}
		s.enqueue(plan, leg, s.marked)
	}
}

func (s *Sender) clone(data []byte) []byte {
	s.arena = append(s.arena, data...)
	return s.arena[len(s.arena)-len(data):]
}

func (s *Sender) mapAll(plan *Plan, payloads [][]byte) {
	s.mapped = s.mapped[:0]
	s.notIP = s.notIP[:0]
	for _, payload := range payloads {
		p := s.clone(payload)
		if plan.bearer.Map(p) {
			s.mapped = append(s.mapped, p)
		} else {
			s.notIP = append(s.notIP, payload)
		}
	}
}

func (s *Sender) markAll(plan *Plan) {
	s.marked = s.marked[:0]
	for _, mapped := range s.mapped {
		p := s.clone(mapped)
		plan.bearer.Mark(p)
		s.marked = append(s.marked, p)
	}
}

// enqueue queues finished packets on one leg.
func (s *Sender) enqueue(plan *Plan, to leg, packets [][]byte) {
	counters := plan.state.BearerCounters
	if to.Output == nil {
		s.relay.dropCopies(counters, forward.DropLegDown, to.slot, packets...)
		return
	}
	s.queued += len(packets)
	if to.hasSYNC {
		s.frame(plan, to, packets)
		return
	}

	queue := s.queueFor(to)
	for _, data := range packets {
		whole := packet{data: data, counters: counters, slot: to.slot, counts: tallyOf(data)}
		// The kernel fragments a tunnel's datagram by itself.
		if to.multicast && len(data) > int(to.MTU) {
			s.fragment(queue, whole)
		} else {
			queue.packets = append(queue.packets, whole)
		}
	}
}

func tallyOf(payload []byte) forward.Tally {
	return forward.Tally{Packets: 1, Bytes: uint64(len(payload))}
}

func (s *Sender) fragment(queue *sendQueue, whole packet) {
	start := len(s.arena)
	id := s.relay.fragmentID.Add(1)
	var length int
	s.arena, length = forward.Fragment(s.arena, whole.data, int(queue.exit.MTU), id)
	if length == 0 {
		s.relay.dropCopies(whole.counters, forward.DropTooBig, whole.slot, whole.data)
		return
	}
	for data := range slices.Chunk(s.arena[start:], length) {
		queue.packets = append(queue.packets, packet{data: data, counters: whole.counters, slot: whole.slot})
	}
	queue.packets[len(queue.packets)-1].counts = whole.counts
}

func (s *Sender) queueFor(to leg) *sendQueue {
	key := queueKey{output: to.Output, port: to.port, class: to.class}
	queue := s.byKey[key]
	if queue == nil {
		inUse := len(s.byKey)
		if inUse == len(s.queues) {
			s.queues = append(s.queues, &sendQueue{})
		}
		queue = s.queues[inUse]
		queue.queueKey = key
		s.byKey[key] = queue
	}
	queue.exit = to.Exit
	return queue
}
