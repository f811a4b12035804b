package forward

import "sync/atomic"

// Tally counts datagrams, and the bytes of their MB2-U payloads.
type Tally struct{ Packets, Bytes uint64 }

// Add adds another tally.
func (t *Tally) Add(other Tally) {
	t.Packets += other.Packets
	t.Bytes += other.Bytes
}

// Counters count the packets of one path since it was opened.
type Counters struct {
	// Received counts datagrams on bearers' ports, and Sent the copies that left.
	Received, Sent Tally
	Dropped        Drops
}

// AtomicTally is a [Tally] that is safe for concurrent use.
type AtomicTally struct{ packets, bytes atomic.Uint64 }

// Add adds a tally.
func (a *AtomicTally) Add(t Tally) {
	a.packets.Add(t.Packets)
	a.bytes.Add(t.Bytes)
}

// Read returns the sum so far.
func (a *AtomicTally) Read() Tally { return Tally{Packets: a.packets.Load(), Bytes: a.bytes.Load()} }

// subtract may wrap around. That brings a total to zero without a write to the part
// of it that only the XDP programs may write.
func (a *AtomicTally) subtract(t Tally) { a.Add(Tally{Packets: -t.Packets, Bytes: -t.Bytes}) }
