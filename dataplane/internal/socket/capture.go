package socket

import (
	"maps"
	"net/netip"
	"time"

	"github.com/msf-gateway/msf/dataplane/internal/forward"
	"github.com/msf-gateway/msf/dataplane/internal/tap"
)

// taps has the bearers that are being captured. They go by their counters, which every packet has at hand,
// so that a bearer needs no memory for a tap that it lacks. The map is never changed in place.
type taps map[*forward.BearerCounters]*tap.Tap

// SetTap gives a bearer's packets to a tap, or with nil to none. It serves one caller at a time.
func (r *Relay) SetTap(counters *forward.BearerCounters, t *tap.Tap) {
	next := taps{}
	maps.Copy(next, r.currentTaps())
	delete(next, counters)
	if t != nil {
		next[counters] = t
	}
	if len(next) == 0 {
		r.taps.Store(nil)
		return
	}
	r.taps.Store(&next)
}

// currentTaps returns nil while nothing is captured. That is all that a packet then pays for.
func (r *Relay) currentTaps() taps {
	current := r.taps.Load()
	if current == nil {
		return nil
	}
	return *current
}

// tapOf returns nil for a bearer that is not being captured.
func (r *Relay) tapOf(counters *forward.BearerCounters) *tap.Tap {
	current := r.currentTaps()
	if current == nil {
		return nil
	}
	return current[counters]
}

// capture copies a datagram of the slot's message. Whether it is dropped, and why, is what dropReason has said.
func (s *slot) capture(t *tap.Tap, payload []byte, reason forward.Reason, isDropped bool) {
	event := tap.Event{Kind: tap.Received, Time: time.Unix(0, int64(s.stamp)), Slot: tap.NoSlot}
	if s.stamp == 0 {
		event.Time = time.Now()
	}
	sender := netip.AddrPortFrom(s.from.addr(), networkOrder(s.from.raw.Port))
	t.AddIncoming(event, sender, payload)
	if isDropped {
		event.Kind = tap.Dropped
		event.Reason = reason
		t.AddIncoming(event, sender, payload)
	}
}

// captureSent copies those of some packets whose bearers have a tap.
func (current taps) captureSent(packets []packet) {
	for i := range packets {
		p := &packets[i]
		t := current[p.counters]
		if t != nil {
			t.AddOutgoing(tap.Event{Kind: tap.Sent, Time: time.Now(), Slot: p.slot}, p.data)
		}
	}
}

// dropPayloads counts and captures payloads that were admitted, but are no leg's packets yet. The slot may
// be [tap.NoSlot].
func (r *Relay) dropPayloads(counters *forward.BearerCounters, reason forward.Reason, slot uint8, payloads ...[]byte) {
	r.countDrop(counters, reason, len(payloads))
	t := r.tapOf(counters)
	if t == nil {
		return
	}
	event := tap.Event{Kind: tap.Dropped, Time: time.Now(), Slot: slot, Reason: reason}
	for _, payload := range payloads {
		t.AddIncoming(event, netip.AddrPort{}, payload)
	}
}

// dropCopies counts and captures packets that were to leave on the leg in a slot.
func (r *Relay) dropCopies(counters *forward.BearerCounters, reason forward.Reason, slot uint8, packets ...[]byte) {
	r.countDrop(counters, reason, len(packets))
	t := r.tapOf(counters)
	if t == nil {
		return
	}
	for _, data := range packets {
		t.AddOutgoing(tap.Event{Kind: tap.Dropped, Time: time.Now(), Slot: slot, Reason: reason}, data)
	}
}

// dropUnseen counts datagrams that the kernel has dropped at a socket. A capture misses them.
func (r *Relay) dropUnseen(counters *forward.BearerCounters, packets int) {
	r.countDrop(counters, forward.DropReceiveFailed, packets)
	t := r.tapOf(counters)
	if t != nil {
		t.Miss(uint64(packets))
	}
}
