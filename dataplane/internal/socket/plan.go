package socket

import (
	"net/netip"
	"slices"
	"time"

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
	state   forward.State
	policer forward.Policer
	bearer  *forward.Bearer // For mapped legs.
	senders []netip.Prefix
	legs    []leg
	// processed is nil if all legs are plain.
	processed *processed
	// ready is where the port waits for its worker.
	ready *readyPorts
	// handedOver takes what XDP could not send on plain legs.
	handedOver inbox

	senderRoom [1]netip.Prefix
	legRoom    [2]leg
}

type leg struct {
	Exit
	port                       uint16
	slot, class                uint8
	mapped, multicast, hasSYNC bool
}

// NewPlan returns the port's plan for a version, given the exit of each of its legs.
func (p *Port) NewPlan(v *forward.Version, exits []Exit) *Plan {
	relay := p.worker.relay
	owner := v.OwnerKey()
	var plan *Plan
	needsProcessor := slices.ContainsFunc(v.Legs, func(l forward.Leg) bool { return !l.Plain() })
	if needsProcessor {
		processor := relay.processors[int(p.number)%len(relay.processors)]
		plan = newProcessedPlan(processor.backlogOf(owner), v, exits, p.plan.Load())
	} else {
		plan = new(Plan).fill(v, exits)
	}
	plan.ready = p.worker.readyPortsOf(owner)
	plan.handedOver.backlog = relay.handovers.backlogOf(owner)
	return plan
}

// HandOver takes a payload that XDP could not send on some legs. It only copies it to the queues
// of the bearer's AS, so that no AS can keep the caller from the next record of the ring.
func (p *Plan) HandOver(legs forward.LegSet, payload []byte, arrived time.Duration) {
	payloads := [][]byte{payload}
	plain := p.submitProcessed(legs, payloads, arrived)
	if plain != 0 {
		p.handedOver.submit(p, plain, payloads, arrived)
	}
}

// submitProcessed gives payloads to the processor if any of the legs needs it, and returns the plain legs.
func (p *Plan) submitProcessed(legs forward.LegSet, payloads [][]byte, arrived time.Duration) (plain forward.LegSet) {
	if p.processed == nil || legs&p.processed.legs == 0 {
		return legs
	}
	p.processed.inbox.submit(p, p.processed.legs, payloads, arrived)
	return legs &^ p.processed.legs
}

func (p *Plan) fill(v *forward.Version, exits []Exit) *Plan {
	*p = Plan{state: v.State, policer: v.Policer, bearer: &v.Bearer}
	p.senders = append(p.senderRoom[:0], v.Senders...)
	p.legs = p.legRoom[:0]
	class, _ := v.Class()
	for i, l := range v.Legs {
		p.legs = append(p.legs, leg{
			Exit:      exits[i],
			port:      l.Tunnel.Port(),
			slot:      v.Slots[i],
			class:     class,
			mapped:    l.Mapped,
			multicast: l.Interface != "",
			hasSYNC:   !l.SYNC.IsZero(),
		})
	}
	return p
}

func (p *Plan) allows(sender netip.Addr) bool {
	return slices.ContainsFunc(p.senders, func(network netip.Prefix) bool { return network.Contains(sender) })
}
