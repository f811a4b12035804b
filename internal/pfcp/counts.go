package pfcp

import (
	"encoding/binary"
	"hash/crc32"
	"slices"

	"github.com/msf-gateway/msf/internal/processing"
)

// MaxCountedLegs is how many legs, present and removed, one [Counts] may have.
const MaxCountedLegs = 4 * maxLegs

// LegKey names a leg within its session. Unlike an index, it means the same before and after a modification.
type LegKey uint32

// LegKeys returns the key of each of a session's legs. It is a checksum of what gives a leg its own
// counters in the engine, so a change of FEC, ROHC or SYNC leaves it as it is.
func LegKeys(legs []processing.Leg) []LegKey {
	keys := make([]LegKey, 0, len(legs))
	var b []byte
	for _, leg := range legs {
		b = append(b[:0], leg.Tunnel.Addr().Unmap().AsSlice()...)
		b = binary.BigEndian.AppendUint16(b, leg.Tunnel.Port())
		b = append(b, leg.Source.Unmap().AsSlice()...)
		if !leg.Tunnel.IsValid() {
			b = append(b, leg.Interface...)
		}
		if leg.Mapped {
			b = append(b, 0)
		}
		key := LegKey(crc32.ChecksumIEEE(b))
		for slices.Contains(keys, key) {
			key++
		}
		keys = append(keys, key)
	}
	return keys
}

// Counts is what a session has carried in some period. Its lists have no entry that is zero.
type Counts struct {
	Received Tally
	Dropped  []DropCount
	Sent     []LegCount
}

// DropCount counts the packets that were dropped for one reason.
type DropCount struct {
	Reason  string
	Packets uint64
}

// LegCount is what one leg has sent.
type LegCount struct {
	Key LegKey
	Tally
}

// IsZero reports whether nothing was carried or dropped.
func (c Counts) IsZero() bool { return c.Received == Tally{} && len(c.Dropped)+len(c.Sent) == 0 }

// DropReasons lists the reasons that have any drop, in alphabetical order.
func (c Counts) DropReasons() []string {
	var reasons []string
	for _, drop := range c.Dropped {
		reasons = append(reasons, drop.Reason)
	}
	slices.Sort(reasons)
	return reasons
}

// AddDropped adds drops for one reason.
func (c *Counts) AddDropped(reason string, packets uint64) {
	i := c.dropIndex(reason)
	if i >= 0 {
		c.Dropped[i].Packets += packets
	} else if packets > 0 {
		c.Dropped = append(c.Dropped, DropCount{Reason: reason, Packets: packets})
	}
}

// AddSent adds what a leg has sent. Past [MaxCountedLegs], the leg that was counted first is forgotten.
func (c *Counts) AddSent(key LegKey, sent Tally) {
	i := c.legIndex(key)
	if i >= 0 {
		c.Sent[i].add(sent)
	} else if sent != (Tally{}) {
		c.Sent = append(c.Sent, LegCount{Key: key, Tally: sent})
	}
	if len(c.Sent) > MaxCountedLegs {
		c.Sent = slices.Delete(c.Sent, 0, 1)
	}
}

// Add adds the counts of another period.
func (c *Counts) Add(other Counts) {
	c.Received.add(other.Received)
	for _, drop := range other.Dropped {
		c.AddDropped(drop.Reason, drop.Packets)
	}
	for _, leg := range other.Sent {
		c.AddSent(leg.Key, leg.Tally)
	}
}

// Since returns by how much the counters have grown since an earlier reading of them.
func (c Counts) Since(earlier Counts) Counts {
	increase := Counts{Received: c.Received.since(earlier.Received)}
	for _, drop := range c.Dropped {
		var before uint64
		i := earlier.dropIndex(drop.Reason)
		if i >= 0 {
			before = earlier.Dropped[i].Packets
		}
		increase.AddDropped(drop.Reason, growth(before, drop.Packets))
	}
	for _, leg := range c.Sent {
		var before Tally
		i := earlier.legIndex(leg.Key)
		if i >= 0 {
			before = earlier.Sent[i].Tally
		}
		increase.AddSent(leg.Key, leg.since(before))
	}
	return increase
}

// KeepLegs forgets what the other legs have sent.
func (c *Counts) KeepLegs(keys []LegKey) {
	c.Sent = slices.DeleteFunc(c.Sent, func(leg LegCount) bool { return !slices.Contains(keys, leg.Key) })
}

func (c Counts) dropIndex(reason string) int {
	return slices.IndexFunc(c.Dropped, func(drop DropCount) bool { return drop.Reason == reason })
}

func (c Counts) legIndex(key LegKey) int {
	return slices.IndexFunc(c.Sent, func(leg LegCount) bool { return leg.Key == key })
}

func (t *Tally) add(other Tally) {
	t.Packets += other.Packets
	t.Bytes += other.Bytes
}

func (t Tally) since(earlier Tally) Tally {
	return Tally{Packets: growth(earlier.Packets, t.Packets), Bytes: growth(earlier.Bytes, t.Bytes)}
}

// growth takes a counter that has fallen for one that has started again at zero.
func growth(before, now uint64) uint64 {
	if now < before {
		return now
	}
	return now - before
}

func appendCounts(b []byte, c Counts) []byte {
	b = appendTally(b, c.Received)
	b = appendLength(b, len(c.Dropped))
	for _, drop := range c.Dropped {
		b = appendText(b, drop.Reason, maxNameLength)
		b = binary.AppendUvarint(b, drop.Packets)
	}
	b = appendLength(b, len(c.Sent))
	for _, leg := range c.Sent {
		b = binary.BigEndian.AppendUint32(b, uint32(leg.Key))
		b = appendTally(b, leg.Tally)
	}
	return b
}

func (d *decoder) counts() Counts {
	c := Counts{Received: d.tally()}
	for range d.numberUpTo(maxDropReasons, "reasons for drops") {
		reason := d.name()
		c.AddDropped(reason, d.number())
	}
	for range d.numberUpTo(MaxCountedLegs, "counted legs") {
		key := LegKey(binary.BigEndian.Uint32(d.octets(4)))
		c.AddSent(key, d.tally())
	}
	return c
}

func appendTally(b []byte, t Tally) []byte {
	return binary.AppendUvarint(binary.AppendUvarint(b, t.Packets), t.Bytes)
}

func (d *decoder) tally() Tally { return Tally{Packets: d.number(), Bytes: d.number()} }

// FinalCounts is what a deleted session has carried, apart from what is in pages that have been confirmed.
type FinalCounts struct {
	// Unsent is in no page.
	Unsent Counts
	// Unconfirmed is in the page that answered Poll. That page may have arrived, be on its way, or be lost.
	Unconfirmed Counts
	Poll        PollID
}

// SetFinalCounts adds the counts to an accepting Session Deletion Response.
func (m *Message) SetFinalCounts(final FinalCounts) {
	value := appendCounts(nil, final.Unsent)
	value = appendCounts(value, final.Unconfirmed)
	value = appendPollID(value, final.Poll)
	m.elements = append(m.elements, compactElement(finalCountsElement, value))
}

// FinalCounts reads what [Message.SetFinalCounts] adds.
func (m *Message) FinalCounts() (FinalCounts, error) {
	d := m.elements.decoder(finalCountsElement)
	final := FinalCounts{Unsent: d.counts(), Unconfirmed: d.counts(), Poll: d.pollID()}
	return final, d.err
}
