package forward

import "sync/atomic"

// State is what changes as a bearer runs: its policer and its counters. Under XDP its
// parts are the memory of the BPF maps, so XDP and sockets share one policer and one set of counters.
type State struct {
	*HotState
	*BearerCounters
	// RefusedSender is the sender of the last packet that was dropped as [DropSenderNotAllowed].
	RefusedSender *AtomicAddr
}

// HotState is the one cache line of a bearer that XDP needs for each packet.
// It has the layout of struct account in bpf/src/maps.h.
type HotState struct {
	// Setting selects the bearer's plan. It belongs to package xdp.
	Setting atomic.Uint64
	// paidUntil is the policer's theoretical arrival time.
	paidUntil atomic.Uint64
	_         uint64
	// Revision belongs to the engine. Under XDP it outlives the process.
	Revision atomic.Uint64

	// Only the XDP programs write these two.
	xdpReceived    AtomicTally
	xdpSentInSlot0 AtomicTally
}

// BearerCounters has the rest of a bearer's counters. It has the layout of struct ledger in bpf/src/maps.h.
type BearerCounters struct {
	// xdpSent is indexed by slot. Only the XDP programs write it.
	xdpSent  [MaxLegs]AtomicTally
	Received AtomicTally
	// Sent is indexed by slot.
	Sent    [MaxLegs]AtomicTally
	dropped [14]atomic.Uint64
}

// Dropped returns the counter of a reason. The pinned layout has no room for DropTooLate, so that
// uses the counter of DropNotCopied, which counts for no bearer and must not be asked for.
func (c *BearerCounters) Dropped(reason Reason) *atomic.Uint64 {
	if reason == DropTooLate {
		return &c.dropped[DropNotCopied]
	}
	return &c.dropped[reason]
}

// Drops returns the counts of all reasons.
func (c *BearerCounters) Drops() (drops Drops) {
	for reason := range reasonCount {
		if reason != DropNotCopied {
			drops[reason] = c.Dropped(reason).Load()
		}
	}
	return drops
}

// NewState returns a state in ordinary memory, for the socket engine.
func NewState() State {
	both := &struct {
		hot      HotState
		counters BearerCounters
	}{}
	return State{HotState: &both.hot, BearerCounters: &both.counters, RefusedSender: &AtomicAddr{}}
}

// Reset prepares the state for a new bearer.
func (s State) Reset() {
	s.paidUntil.Store(0)
	s.Received.subtract(s.TotalReceived())
	for i := range s.dropped {
		s.dropped[i].Store(0)
	}
}

// TotalReceived returns what has arrived on both paths.
func (s State) TotalReceived() Tally {
	total := s.Received.Read()
	total.Add(s.xdpReceived.Read())
	return total
}

// TotalSent returns what both paths have sent on the leg in a slot.
func (s State) TotalSent(slot uint8) Tally {
	total := s.Sent[slot].Read()
	total.Add(s.xdpSent[slot].Read())
	if slot == 0 {
		total.Add(s.xdpSentInSlot0.Read())
	}
	return total
}
