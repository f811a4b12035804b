// Package tap collects copies of one bearer's packets, from both paths, for the captures of that bearer.
//
// Start with [Tap]. queue.go holds the packets until a capture reads them, and datagram.go rebuilds the
// headers that a socket does not show.
package tap

import (
	"net/netip"
	"slices"
	"sync"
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

// Tap gives the packets of one bearer to its queues. It is safe for concurrent use, and never waits for a reader.
type Tap struct {
	mu sync.Mutex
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

// SetIngress says where the bearer receives.
func (t *Tap) SetIngress(addr, addr6 netip.Addr, port uint16) {
	t.mu.Lock()
	defer t.mu.Unlock()
	t.addr = addr
	t.addr6 = addr6
	t.port = port
}

// SetLegs says which legs the bearer has, and where each of its tunnels leaves from.
func (t *Tap) SetLegs(v *forward.Version, sources []netip.AddrPort) {
	t.mu.Lock()
	defer t.mu.Unlock()
	class, _ := v.Class()
	for i := range v.Legs {
		t.legs[v.Slots[i]] = leg{Leg: &v.Legs[i], from: sources[i], class: class}
	}
}

// Attach returns a queue that gets the packets from now on.
func (t *Tap) Attach() *Queue {
	t.mu.Lock()
	defer t.mu.Unlock()
	q := &Queue{tap: t}
	t.queues = append(t.queues, q)
	return q
}

// Detach gives a queue no more packets. It keeps those that it has.
func (t *Tap) Detach(q *Queue) {
	t.mu.Lock()
	defer t.mu.Unlock()
	t.queues = slices.DeleteFunc(t.queues, func(each *Queue) bool { return each == q })
}

// Room returns how many more bytes the emptiest queue can take.
func (t *Tap) Room() int {
	t.mu.Lock()
	defer t.mu.Unlock()
	return t.room()
}

func (t *Tap) room() (most int) {
	for _, q := range t.queues {
		most = max(most, q.room())
	}
	return most
}

// Miss counts packets of which no copy can be had.
func (t *Tap) Miss(packets uint64) {
	t.mu.Lock()
	defer t.mu.Unlock()
	for _, q := range t.queues {
		q.missed += packets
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
	t.add(e, func() []byte { return slices.Clone(packet) })
}

// AddIncoming copies a payload, as a datagram to the bearer's port. The sender is zero if it is not known.
func (t *Tap) AddIncoming(e Event, sender netip.AddrPort, payload []byte) {
	t.add(e, func() []byte {
		local := t.addr
		if sender.Addr().Is6() && t.addr.Is4() {
			local = t.addr6
		}
		return datagram(sender, netip.AddrPortFrom(local, t.port), 0, payload)
	})
}

// AddOutgoing copies what was given to a leg's socket, with the headers that the kernel gives it.
func (t *Tap) AddOutgoing(e Event, data []byte) {
	t.add(e, func() []byte {
		l := t.legs[e.Slot]
		if l.Leg == nil || !l.Tunnel.IsValid() {
			return slices.Clone(data)
		}
		return datagram(l.from, l.Tunnel, l.class, data)
	})
}

// add makes the copy only if some queue has room for it, so a flood costs little.
func (t *Tap) add(e Event, makeCopy func() []byte) {
	t.mu.Lock()
	defer t.mu.Unlock()
	p := Packet{Kind: e.Kind, Time: e.Time, Leg: t.legs[e.Slot].Leg, Reason: e.Reason}
	// A leg that ended just before the tap began may still send a packet. It belongs to no leg that is known.
	if e.Kind == Sent && p.Leg == nil {
		return
	}
	if t.room() > 0 {
		p.Data = makeCopy()
	}
	for _, q := range t.queues {
		q.add(p)
	}
}
