package forward

import (
	"fmt"
	"math/bits"
	"slices"
)

// Version is a bearer between two changes. It is never changed itself.
type Version struct {
	Bearer
	State   State
	Policer Policer
	// Slots holds, for each leg, the index of its counters in State, which is also its bit in a [LegSet].
	Slots [MaxLegs]uint8
}

// Next returns the version that follows v. A leg that both have keeps its
// counters, and a new one starts at zero.
func (v *Version) Next(b Bearer) *Version {
	b.Senders = slices.Clone(b.Senders)
	b.Legs = slices.Clone(b.Legs)
	next := &Version{Bearer: b, State: v.State, Policer: newPolicer(b.Treatment)}

	var usedBefore, usedNext LegSet
	var hasSlot [MaxLegs]bool
	for i, old := range v.Legs {
		slot := v.Slots[i]
		usedBefore.Add(slot)
		for j, leg := range next.Legs {
			if !hasSlot[j] && isSameLeg(leg, old) {
				next.Slots[j] = slot
				hasSlot[j] = true
				usedNext.Add(slot)
				break
			}
		}
	}

	for j := range next.Legs {
		if hasSlot[j] {
			continue
		}
		slot := freeSlot(usedBefore, usedNext)
		next.Slots[j] = slot
		usedNext.Add(slot)
		v.State.Sent[slot].subtract(v.State.TotalSent(slot))
	}
	return next
}

// freeSlot returns a slot for a new leg. A packet may still be on its way to a leg that has
// just ended, so the slot of such a leg is the last choice.
func freeSlot(usedBefore, usedNext LegSet) uint8 {
	free := ^(usedBefore | usedNext)
	if free == 0 {
		free = ^usedNext
	}
	return uint8(bits.TrailingZeros16(uint16(free)))
}

// OwnerKey is the same for all bearers of one AS.
func (v *Version) OwnerKey() string {
	if v.Owner != "" {
		return v.Owner
	}
	return fmt.Sprint(v.Senders)
}

// isSameLeg ignores FEC, ROHC and SYNC, so a leg keeps its counters when those change.
func isSameLeg(a, b Leg) bool {
	return a.Tunnel == b.Tunnel && a.Source == b.Source && a.Interface == b.Interface && a.Mapped == b.Mapped
}
