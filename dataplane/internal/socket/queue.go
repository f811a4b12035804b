package socket

import (
	"net/netip"
	"slices"

	"github.com/msf-gateway/msf/dataplane/internal/forward"
)

// Plan is one version of a bearer, with a way out for each leg. It never changes.
type Plan struct {
	*forward.Version
	Exits []Exit
}

// Exit is the way out for one leg.
type Exit struct {
	Output *Output // nil while the leg is down.
	Index  int     // Of the interface.
	MTU    int
}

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
}

// lane is the queue of packets that leave with the same headers, whatever their bearers.
type lane struct {
	laneName
	exit    Exit
	to      netip.AddrPort // Of a tunnel.
	packets []packet
}

type laneName struct {
	output *Output
	port   uint16
	class  uint8
}

type packet struct {
	data    []byte
	account *forward.Account
	slot    uint8
	// counts is what its leg has sent once it is: nothing, for all but the last of
	// some fragments.
	counts forward.Tally
}

// NewSender returns a sender that counts with the relay.
func (r *Relay) NewSender() *Sender { return &Sender{relay: r, byName: map[laneName]*lane{}} }

// Queue makes the copies of payloads for some of the plan's legs. The payloads must
// stay as they are until [Sender.Flush].
func (s *Sender) Queue(plan *Plan, legs forward.LegSet, payloads [][]byte) {
	if len(payloads) == 0 {
		return
	}
	var isMapped, isMarked bool
	for i, leg := range plan.Legs {
		if legs&(1<<plan.Slots[i]) == 0 {
			continue
		}
		packets := payloads
		if leg.Mapped {
			if !isMapped {
				s.mapAll(plan, payloads)
			}
			packets, isMapped = s.mapped, true
			s.relay.drop(plan.Account, forward.NotIP, len(payloads)-len(packets))
		}
		if leg.Interface != "" {
			if !isMarked {
				s.markAll(plan)
			}
			packets, isMarked = s.marked, true
		}
		s.enqueue(plan, i, packets)
	}
}

func (s *Sender) clone(data []byte) []byte {
	s.arena = append(s.arena, data...)
	return s.arena[len(s.arena)-len(data):]
}

func (s *Sender) mapAll(plan *Plan, payloads [][]byte) {
	s.mapped = s.mapped[:0]
	for _, payload := range payloads {
		if p := s.clone(payload); plan.Map(p) {
			s.mapped = append(s.mapped, p)
		}
	}
}

func (s *Sender) markAll(plan *Plan) {
	s.marked = s.marked[:0]
	for _, mapped := range s.mapped {
		p := s.clone(mapped)
		plan.Mark(p)
		s.marked = append(s.marked, p)
	}
}

func (s *Sender) enqueue(plan *Plan, leg int, packets [][]byte) {
	exit := plan.Exits[leg]
	if exit.Output == nil {
		s.relay.drop(plan.Account, forward.LegDown, len(packets))
		return
	}
	to := plan.Legs[leg].Tunnel
	class, _ := plan.Class()
	l := s.lane(laneName{exit.Output, to.Port(), class})
	l.exit, l.to = exit, to
	for _, data := range packets {
		p := packet{data, plan.Account, plan.Slots[leg], forward.Tally{Packets: 1, Bytes: uint64(len(data))}}
		// The kernel fragments a tunnel's datagram by itself.
		if to.IsValid() || len(data) <= exit.MTU {
			l.packets = append(l.packets, p)
		} else {
			s.fragment(l, p)
		}
	}
}

func (s *Sender) fragment(l *lane, whole packet) {
	start, length := len(s.arena), 0
	if s.arena, length = forward.Fragment(s.arena, whole.data, l.exit.MTU, s.relay.fragmentID.Add(1)); length == 0 {
		s.relay.drop(whole.account, forward.TooBig, 1)
		return
	}
	for data := range slices.Chunk(s.arena[start:], length) {
		l.packets = append(l.packets, packet{data: data, account: whole.account, slot: whole.slot})
	}
	l.packets[len(l.packets)-1].counts = whole.counts
}

func (s *Sender) lane(n laneName) *lane {
	l := s.byName[n]
	if l == nil {
		if len(s.byName) == len(s.lanes) {
			s.lanes = append(s.lanes, &lane{})
		}
		l = s.lanes[len(s.byName)]
		l.laneName, s.byName[n] = n, l
	}
	return l
}
