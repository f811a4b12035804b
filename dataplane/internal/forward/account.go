package forward

import "sync/atomic"

// Account is what changes as a bearer runs. Under XDP its two parts are the very
// memory of the programs, so both paths share one policer and one set of counters.
type Account struct {
	*Head
	*Ledger
}

// Head is the XDP programs' struct account. Only they write its counters.
type Head struct {
	// Setting belongs to the XDP path.
	Setting   atomic.Uint64
	paidUntil atomic.Uint64
	_         uint64
	// Revision belongs to the engine. Under XDP it outlives the process.
	Revision    atomic.Uint64
	ownReceived Meter
	ownFirst    Meter // What was sent on the leg in slot 0.
}

// Ledger is their struct ledger.
type Ledger struct {
	ownSent  [MaxLegs]Meter // Only the programs write these.
	Received Meter
	Sent     [MaxLegs]Meter // By slot.
	dropped  [14]atomic.Uint64
}

// Dropped returns the counter of a reason. The pinned ledger is full, so TooLate has the place of
// NotCopied, which counts for no bearer. It must not be asked for that one.
func (l *Ledger) Dropped(reason Reason) *atomic.Uint64 {
	if reason == TooLate {
		return &l.dropped[NotCopied]
	}
	return &l.dropped[reason]
}

// Drops returns the counts of all reasons.
func (l *Ledger) Drops() (drops Drops) {
	for reason := range reasons {
		if reason != NotCopied {
			drops[reason] = l.Dropped(reason).Load()
		}
	}
	return drops
}

// NewAccount returns one that XDP has no part in.
func NewAccount() Account {
	both := &struct {
		Head
		Ledger
	}{}
	return Account{&both.Head, &both.Ledger}
}

// Reset prepares the account for a new bearer.
func (a Account) Reset() {
	a.paidUntil.Store(0)
	a.Received.subtract(a.TotalReceived())
	for i := range a.dropped {
		a.dropped[i].Store(0)
	}
}

// TotalReceived returns what has arrived on both paths.
func (a Account) TotalReceived() Tally {
	t := a.Received.Read()
	t.Add(a.ownReceived.Read())
	return t
}

// TotalSent returns what both paths have sent on the leg in a slot.
func (a Account) TotalSent(slot uint8) Tally {
	t := a.Sent[slot].Read()
	t.Add(a.ownSent[slot].Read())
	if slot == 0 {
		t.Add(a.ownFirst.Read())
	}
	return t
}

// subtract may wrap around. That brings a total to zero without a write to what the programs own.
func (m *Meter) subtract(t Tally) { m.Add(Tally{-t.Packets, -t.Bytes}) }
