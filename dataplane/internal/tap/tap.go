// Package tap collects copies of one bearer's packets, from both paths, for the captures of that bearer.
//
// Start with [Tap]. queue.go holds the packets until a capture reads them, and datagram.go rebuilds the
// headers that a socket does not show.
package tap

import (
	"net/netip"
	"slices"
	"sync/atomic"
	"time"

	"github.com/msf-gateway/msf/dataplane/internal/forward"
)

// Kind says where a packet was seen.
type Kind uint8

// The kinds. A packet that is dropped has been received too.
const (
	Received Kind = iota
	Sent
	Dropped
)

// NoSlot stands for the slot of a leg, in a drop that concerns no single leg.
const NoSlot = forward.MaxLegs

// Packet is a copy of one IP packet.
type Packet struct {
	Kind Kind
	Time time.Time
	// Leg is the one that sent it, or whose copy was dropped. Otherwise it is nil.
	Leg *forward.Leg
	// Reason is that of a drop.
	Reason forward.Reason
	Data   []byte
}

// Tap gives the packets of one bearer to its queues. It takes no lock, so that forwarding never waits for a
// reader, even one that the kernel has preempted. The methods that change its settings serve one caller at a
// time. All others are safe for concurrent use.
type Tap struct{ current atomic.Pointer[settings] }

// settings are never changed in place.
type settings struct {
	// port is the bearer's, at addr, and at addr6 if that is set.
	port        uint16
	addr, addr6 netip.Addr
	// legs is indexed by slot. A leg that has ended stays until its slot is used again, since
	// a packet may still be on its way there.
	legs   [forward.MaxLegs + 1]leg
	queues []*Queue
}

type leg struct {
	*forward.Leg
	// from is where a tunnel's datagrams leave from. It may be zero while the leg is down.
	from  netip.AddrPort
	class uint8
}

// New returns a tap without queues.
func New() *Tap {
	t := &Tap{}
	t.current.Store(&settings{})
	return t
}

// SetIngress says where the bearer receives.
func (t *Tap) SetIngress(addr, addr6 netip.Addr, port uint16) {
	next := *t.current.Load()
	next.addr = addr
	next.addr6 = addr6
	next.port = port
	t.current.Store(&next)
}

// SetLegs says which legs the bearer has, and where each of its tunnels leaves from.
func (t *Tap) SetLegs(v *forward.Version, sources []netip.AddrPort) {
	next := *t.current.Load()
	class, _ := v.Class()
	for i := range v.Legs {
		next.legs[v.Slots[i]] = leg{Leg: &v.Legs[i], from: sources[i], class: class}
	}
	t.current.Store(&next)
}

// Attach returns a queue that gets the packets from now on.
func (t *Tap) Attach() *Queue {
	q := &Queue{}
	next := *t.current.Load()
	next.queues = append(slices.Clone(next.queues), q)
	t.current.Store(&next)
	return q
}

// Detach gives a queue no more packets. It keeps those that it has.
func (t *Tap) Detach(q *Queue) {
	next := *t.current.Load()
	next.queues = slices.DeleteFunc(slices.Clone(next.queues), func(each *Queue) bool { return each == q })
	t.current.Store(&next)
}

// Room returns how many more bytes the emptiest queue can take.
func (t *Tap) Room() (most int) {
	for _, q := range t.current.Load().queues {
		most = max(most, q.room())
	}
	return most
}

// Miss counts packets of which no copy can be had.
func (t *Tap) Miss(packets uint64) {
	for _, q := range t.current.Load().queues {
		q.missed.Add(packets)
	}
}

// Event says what has become of a packet.
type Event struct {
	Kind Kind
	Time time.Time
	// Slot is that of the leg concerned, or [NoSlot].
	Slot   uint8
	Reason forward.Reason
}

// AddPacket copies a whole IP packet.
func (t *Tap) AddPacket(e Event, packet []byte) {
	t.current.Load().add(e, func() []byte { return slices.Clone(packet) })
}

// AddIncoming copies a payload, as a datagram to the bearer's port. The sender is zero if it is not known.
func (t *Tap) AddIncoming(e Event, sender netip.AddrPort, payload []byte) {
	s := t.current.Load()
	local := s.addr
	if sender.Addr().Is6() && s.addr.Is4() {
		local = s.addr6
	}
	s.add(e, func() []byte { return datagram(sender, netip.AddrPortFrom(local, s.port), 0, payload) })
}

// AddOutgoing copies what was given to a leg's socket, with the headers that the kernel gives it.
func (t *Tap) AddOutgoing(e Event, data []byte) {
	s := t.current.Load()
	l := s.legs[e.Slot]
	s.add(e, func() []byte {
		if !l.Tunnel.IsValid() {
			return slices.Clone(data)
		}
		return datagram(l.from, l.Tunnel, l.class, data)
	})
}

// add makes the copy only if some queue has room for it, so a flood costs little.
func (s *settings) add(e Event, makeCopy func() []byte) {
	p := Packet{Kind: e.Kind, Time: e.Time, Leg: s.legs[e.Slot].Leg, Reason: e.Reason}
	// A leg that ended just before the tap began may still have a packet on its way.
	isOfEarlierLeg := e.Slot != NoSlot && p.Leg == nil
	if isOfEarlierLeg {
		return
	}
	for _, q := range s.queues {
		if q.room() <= 0 {
			q.missed.Add(1)
			continue
		}
		if p.Data == nil {
			p.Data = makeCopy()
		}
		q.push(p)
	}
}
