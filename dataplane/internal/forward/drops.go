package forward

// Reason names why a packet, or one leg's copy of it, was dropped.
type Reason uint8

// The reasons for a drop. The comment of each says where it is decided: in XDP, which is the C in
// bpf/src, and on the socket path, which is package socket. The C knows the reasons by number, up
// to DropDriverRefused.
const (
	// DropSenderNotAllowed is for a source address outside [Bearer.Senders].
	// XDP: DROP_SENDER in ingress.h. Sockets: dropReason in admit.go.
	DropSenderNotAllowed Reason = iota
	// DropNoLegs is for a bearer that has no leg yet.
	// XDP: DROP_NO_LEGS in ingress.h. Sockets: dropReason in admit.go.
	DropNoLegs
	// DropBadChecksum is for a wrong outer UDP checksum.
	// XDP: DROP_CHECKSUM in ingress.h. At a socket, the kernel drops it: see DropReceiveFailed.
	DropBadChecksum
	// DropOverRate is for a packet that the [Policer] refuses.
	// XDP: DROP_RATE in ingress.h. Sockets: dropReason in admit.go.
	DropOverRate
	// DropHandoverFull is for a payload that XDP could not hand over to user space.
	// XDP: DROP_RING_FULL in handover.h, and handover.go in package xdp if its plan had expired.
	DropHandoverFull
	// DropInternal is for a helper of the kernel or a map lookup that failed.
	// XDP: DROP_INTERNAL in ingress.h and handover.h.
	DropInternal
	// DropDriverRefused is for a copy that left XDP, and for which the driver had no room.
	// XDP: DROP_DRIVER in driver.h.
	DropDriverRefused
	// DropNotCopied is for a copy that was lost between the two XDP programs, or at an XDP_DROP in egress.h.
	// Nothing counts it there: TakeSample in package xdp compares the copies ordered with those sent.
	DropNotCopied
	// DropNotIP is for a payload on a mapped leg that is not one IP packet.
	// Sockets: replicate.go, and stages.go for a leg with ROHC.
	DropNotIP
	// DropLegDown is for a leg without a route, an interface or a carrier, or whose SYNC has ended.
	// Sockets: enqueue in replicate.go, and frame in sync.go.
	DropLegDown
	// DropTooBig is for a packet that is too long even for fragments, or for a FEC block.
	// Sockets: fragment in replicate.go, handleFailure in send.go, and process in stages.go.
	DropTooBig
	// DropSendFailed is for a copy that a socket refused, as when its buffer is full.
	// Sockets: handleFailure in send.go.
	DropSendFailed
	// DropReceiveFailed is for a datagram that the kernel dropped at a bearer's socket.
	// Sockets: CountKernelDrops in port.go reads the kernel's count.
	DropReceiveFailed
	// DropOverloaded is for a packet that found its server's backlog full, or a full SYNC sequence.
	// Sockets: submit in backlog.go, and frame in sync.go.
	DropOverloaded
	// DropTooLate is for a packet that waited too long in a socket, the ring buffer or a backlog.
	// Sockets: dropReason in admit.go, and doJob in processor.go.
	DropTooLate

	reasonCount
)

// String returns the reason's label in the metrics.
func (r Reason) String() string {
	return [reasonCount]string{
		DropSenderNotAllowed: "sender_not_allowed",
		DropNoLegs:           "no_legs",
		DropBadChecksum:      "bad_checksum",
		DropOverRate:         "over_rate",
		DropHandoverFull:     "handover_full",
		DropInternal:         "internal",
		DropDriverRefused:    "driver_refused",
		DropNotCopied:        "not_copied",
		DropNotIP:            "not_ip",
		DropLegDown:          "leg_down",
		DropTooBig:           "too_big",
		DropSendFailed:       "send_failed",
		DropReceiveFailed:    "receive_failed",
		DropOverloaded:       "overloaded",
		DropTooLate:          "too_late",
	}[r]
}

// Drops has a count for each [Reason].
type Drops [reasonCount]uint64
