package socket

import (
	"slices"
	"time"

	"github.com/msf-gateway/msf/dataplane/internal/forward"
)

// Sender replicates payloads. It serves one goroutine.
type Sender struct {
	relay *Relay
	// lanes holds those in use, and then spare ones.
	lanes  []*lane
	byName map[laneName]*lane
	// arena holds the packets that differ from their payloads, until the next flush.
	arena          []byte
	mapped, marked [][]byte
	batch          batch
	// wall is the time since 1970 by which SYNC stamps packets.
	wall time.Duration
	// queued counts the copies since the last flush.
	queued int
}

// lane is the queue of packets that leave with the same headers, whatever their bearers.
type lane struct {
	laneName
	exit    Exit
	packets []packet
}

type laneName struct {
	output *Output
	port   uint16
	class  uint8
}

type packet struct {
	data   []byte
	ledger *forward.Ledger
	slot   uint8
	// counts is what its leg has sent once it is: nothing, for all but the last of
	// some fragments.
	counts forward.Tally
}

// newSender returns a sender that counts with the relay.
func (r *Relay) newSender() *Sender { return &Sender{relay: r, byName: map[laneName]*lane{}} }

// Queue makes the copies of payloads for the plan's plain legs, and leaves the other legs to their
// processor. The payloads must stay as they are until [Sender.Flush].
func (s *Sender) Queue(plan *Plan, payloads [][]byte, arrived time.Duration) {
	s.copy(plan, plan.submitProcessed(forward.AllLegs, payloads, arrived), payloads)
}

func (s *Sender) copy(plan *Plan, legs forward.LegSet, payloads [][]byte) {
	if len(payloads) == 0 || legs == 0 {
		return
	}
	var isMapped, isMarked bool
	for _, leg := range plan.legs {
		if legs&(1<<leg.slot) == 0 {
			continue
		}
		packets := payloads
		if leg.mapped {
			if !isMapped {
				s.mapAll(plan, payloads)
			}
			packets = s.mapped
			isMapped = true
			s.relay.drop(plan.account.Ledger, forward.NotIP, len(payloads)-len(packets))
		}
		if leg.multicast {
			if !isMarked {
				s.markAll(plan)
			}
			packets = s.marked
			isMarked = true
		}
		s.enqueue(plan, leg, packets)
	}
}

func (s *Sender) clone(data []byte) []byte {
	s.arena = append(s.arena, data...)
	return s.arena[len(s.arena)-len(data):]
}

func (s *Sender) mapAll(plan *Plan, payloads [][]byte) {
	s.mapped = s.mapped[:0]
	for _, payload := range payloads {
		p := s.clone(payload)
		if plan.bearer.Map(p) {
			s.mapped = append(s.mapped, p)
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

func (s *Sender) enqueue(plan *Plan, to leg, packets [][]byte) {
	ledger := plan.account.Ledger
	if to.Output == nil {
		s.relay.drop(ledger, forward.LegDown, len(packets))
		return
	}
	s.queued += len(packets)
	if to.framed {
		s.frame(plan, to, packets)
		return
	}
	l := s.laneTo(to)
	for _, data := range packets {
		p := packet{data, ledger, to.slot, forward.Tally{Packets: 1, Bytes: uint64(len(data))}}
		// The kernel fragments a tunnel's datagram by itself.
		if !to.multicast || len(data) <= int(to.MTU) {
			l.packets = append(l.packets, p)
		} else {
			s.fragment(l, p)
		}
	}
}

func (s *Sender) fragment(l *lane, whole packet) {
	start := len(s.arena)
	length := 0
	s.arena, length = forward.Fragment(s.arena, whole.data, int(l.exit.MTU), s.relay.fragmentID.Add(1))
	if length == 0 {
		s.relay.drop(whole.ledger, forward.TooBig, 1)
		return
	}
	for data := range slices.Chunk(s.arena[start:], length) {
		l.packets = append(l.packets, packet{data: data, ledger: whole.ledger, slot: whole.slot})
	}
	l.packets[len(l.packets)-1].counts = whole.counts
}

func (s *Sender) laneTo(to leg) *lane {
	n := laneName{to.Output, to.port, to.class}
	l := s.byName[n]
	if l == nil {
		if len(s.byName) == len(s.lanes) {
			s.lanes = append(s.lanes, &lane{})
		}
		l = s.lanes[len(s.byName)]
		l.laneName, s.byName[n] = n, l
	}
	l.exit = to.Exit
	return l
}
