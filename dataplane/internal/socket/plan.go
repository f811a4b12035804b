package socket

import (
	"net/netip"
	"slices"

	"github.com/msf-gateway/msf/dataplane/internal/forward"
)

// Exit is the way out for one leg.
type Exit struct {
	Output *Output // nil while the leg is down.
	Index  int32   // Of the interface.
	MTU    int32
	// InVRF holds a tunnel to the interface. When a VRF loses its route, the kernel would
	// otherwise send by the main table until the leg is known to be down.
	InVRF bool
}

// Plan is one version of a bearer, with a way out for each leg. It never changes.
//
// With thousands of bearers each pointer followed is a cache miss, so a plan holds its
// own copy of what a packet needs, and has room for the usual amount of it.
type Plan struct {
	account forward.Account
	policer forward.Policer
	bearer  *forward.Bearer // For mapped legs.
	senders []netip.Prefix
	legs    []leg
	// processed is nil if all legs are plain.
	processed *processed

	senderRoom [1]netip.Prefix
	legRoom    [2]leg
}

type leg struct {
	Exit
	port                      uint16
	slot, class               uint8
	mapped, multicast, framed bool
}

// NewPlan returns the port's plan for a version, given the exit of each of its legs.
func (p *Port) NewPlan(v *forward.Version, exits []Exit) *Plan {
	if processors := p.worker.relay.processors; slices.ContainsFunc(v.Legs, func(l forward.Leg) bool { return !l.Plain() }) {
		return newProcessedPlan(processors[int(p.number)%len(processors)], v, exits, p.plan.Load())
	}
	return new(Plan).fill(v, exits)
}

func (p *Plan) fill(v *forward.Version, exits []Exit) *Plan {
	*p = Plan{account: v.Account, policer: v.Policer, bearer: &v.Bearer}
	p.senders, p.legs = append(p.senderRoom[:0], v.Senders...), p.legRoom[:0]
	class, _ := v.Class()
	for i, l := range v.Legs {
		p.legs = append(p.legs, leg{exits[i], l.Tunnel.Port(), v.Slots[i], class, l.Mapped, l.Interface != "", !l.SYNC.IsZero()})
	}
	return p
}

func (p *Plan) allows(sender netip.Addr) bool {
	return slices.ContainsFunc(p.senders, func(network netip.Prefix) bool { return network.Contains(sender) })
}
