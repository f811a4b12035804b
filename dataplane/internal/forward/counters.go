package forward

// Reason names why a packet, or one leg's copy of it, was dropped.
type Reason uint8

// The reasons for a drop.
const (
	SenderNotAllowed Reason = iota
	NoLegs
	BadChecksum
	NotIP
	LegDown
	TooBig
	SendFailed
	HandoverFull
	Internal
	reasons
)

func (r Reason) String() string {
	return [reasons]string{
		SenderNotAllowed: "sender_not_allowed",
		NoLegs:           "no_legs",
		BadChecksum:      "bad_checksum",
		NotIP:            "not_ip",
		LegDown:          "leg_down",
		TooBig:           "too_big",
		SendFailed:       "send_failed",
		HandoverFull:     "handover_full",
		Internal:         "internal",
	}[r]
}

// Counters count the packets of one path since it was opened.
type Counters struct {
	// Received counts datagrams on bearers' ports, and Sent the copies that left.
	Received, Sent uint64
	// Dropped is indexed by Reason.
	Dropped [reasons]uint64
}
