package forward

import "sync/atomic"

// Reason names why a packet, or one leg's copy of it, was dropped.
type Reason uint8

// The reasons for a drop. The XDP programs know them by number, up to DriverRefused.
const (
	SenderNotAllowed Reason = iota
	NoLegs
	BadChecksum
	OverRate
	HandoverFull
	Internal
	DriverRefused
	NotCopied
	NotIP
	LegDown
	TooBig
	SendFailed
	ReceiveFailed
	Overloaded
	TooLate
	reasons
)

func (r Reason) String() string {
	return [reasons]string{
		SenderNotAllowed: "sender_not_allowed",
		NoLegs:           "no_legs",
		BadChecksum:      "bad_checksum",
		OverRate:         "over_rate",
		HandoverFull:     "handover_full",
		Internal:         "internal",
		DriverRefused:    "driver_refused",
		NotCopied:        "not_copied",
		NotIP:            "not_ip",
		LegDown:          "leg_down",
		TooBig:           "too_big",
		SendFailed:       "send_failed",
		ReceiveFailed:    "receive_failed",
		Overloaded:       "overloaded",
		TooLate:          "too_late",
	}[r]
}

// Tally counts datagrams, and the bytes of their MB2-U payloads.
type Tally struct{ Packets, Bytes uint64 }

// Add adds another tally.
func (t *Tally) Add(other Tally) {
	t.Packets = t.Packets + other.Packets
	t.Bytes = t.Bytes + other.Bytes
}

// Drops is indexed by Reason.
type Drops [reasons]uint64

// Counters count the packets of one path since it was opened.
type Counters struct {
	// Received counts datagrams on bearers' ports, and Sent the copies that left.
	Received, Sent Tally
	Dropped        Drops
}

// Meter is a [Tally] that is safe for concurrent use.
type Meter struct{ packets, bytes atomic.Uint64 }

// Add adds a tally.
func (m *Meter) Add(t Tally) {
	m.packets.Add(t.Packets)
	m.bytes.Add(t.Bytes)
}

// Read returns the sum so far.
func (m *Meter) Read() Tally { return Tally{m.packets.Load(), m.bytes.Load()} }
