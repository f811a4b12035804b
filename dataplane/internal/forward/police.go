package forward

import (
	"math"
	"time"

	"golang.org/x/sys/unix"
)

// CostShift is the number of binary places in [Policer.ByteCost].
const CostShift = 10

// LeastCharge is the fewest octets that a datagram is charged for, since an empty one costs about as
// much to forward as any other. It is the IPv4, UDP and RTP headers, so no packet of voice or of
// floor control pays for more than its own length, which is what the bit rate of an AS covers.
const LeastCharge = 40

// Policer holds the parameters of the generic cell rate algorithm, in nanoseconds. The
// XDP programs run the same algorithm on the same [State].
type Policer struct {
	// ByteCost is the time of one byte at the maximum bit rate, or 0 for no limit.
	ByteCost uint64
	// Burst is how far the time paid for may run ahead of the clock.
	Burst uint64
}

func newPolicer(t Treatment) Policer {
	if t.MaxBitrate == 0 {
		return Policer{}
	}
	// The kernel's coarse clock moves in steps of up to 10 ms.
	const leastBurst = 20 * time.Millisecond
	byteCost := (8 * uint64(time.Second) << CostShift) / t.MaxBitrate
	longestDatagram := (math.MaxUint16 * byteCost) >> CostShift
	return Policer{ByteCost: byteCost, Burst: max(uint64(t.Burst), uint64(leastBurst), longestDatagram)}
}

// Admits reports whether a payload is within the rate, and if so charges for it.
func (p Policer) Admits(state State, now uint64, length int) bool {
	if p.ByteCost == 0 {
		return true
	}
	charged := uint64(max(length, LeastCharge))
	cost := (charged * p.ByteCost) >> CostShift
	debt := state.paidUntil.Load() - now // It wraps around if that time is past.
	switch {
	case debt > 2*p.Burst: // The time is past, or was computed at another rate.
		state.paidUntil.Store(now + cost)
	case debt+cost > p.Burst:
		return false
	default:
		state.paidUntil.Add(cost)
	}
	return true
}

// Clock reads CLOCK_MONOTONIC, which the XDP programs police by, without a system call.
type Clock struct {
	start time.Time
	// atStart is what CLOCK_MONOTONIC showed at start.
	atStart uint64
}

// NewClock returns a clock.
func NewClock() Clock {
	var now unix.Timespec
	start := time.Now()
	_ = unix.ClockGettime(unix.CLOCK_MONOTONIC, &now) // Linux always has it.
	return Clock{start: start, atStart: uint64(now.Nano())}
}

// Now returns nanoseconds.
func (c Clock) Now() uint64 { return c.atStart + uint64(time.Since(c.start)) }

// At returns what [Clock.Now] was at a time from [time.Now].
func (c Clock) At(t time.Time) uint64 { return c.atStart + uint64(t.Sub(c.start)) }
